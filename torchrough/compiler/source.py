"""Generates C++ from a program, to fill in the template kernel.cpp."""

from collections.abc import Callable
from importlib.resources import files
from string import Template

import numpy as np
import torch

from ..native.expressions import expression
from ..schemes.newton import MOST_ITERATIONS, PATIENCE, STALL_EXPONENT
from ..times import Array
from .activations import Activations
from .program import Instruction, Program, UnsupportedByKernel
from .workspace import Workspace

_MOST_WORK = 2**16  # the largest workspace, in vectors
_MOST_IN_A_GROUP = 800  # instructions. Larger groups are no faster, and take longer to build


class Source:
    """`text` is the kernel's source. `offsets` has the index of each shared input's gradient among the totals.

    The kernel wants the paths last in memory. But it can read the inputs `strided` by their strides, and it
    writes the gradients `writes_rows` with a row for each path.
    """

    def __init__(self, program: Program, backward: bool, saved: Activations) -> None:
        self._program, self._saved, self._workspace = program, saved, Workspace()
        self.control = 2 if backward else 1  # its place among the inputs
        self._starts: dict[Instruction, int] = {}  # of the values that are in the workspace
        self._temporaries: list[int] = []
        self._tables: dict[str, str] = {}
        self._sincos_pairs: dict[int, Instruction] = {}  # one call computes the sine and the cosine of an angle
        self._fused: dict[Instruction, bool] = {}  # those of the loop being written, and whether each is stored
        self._loop_body: list[str] = []
        # By name, the types of the packed matrices that all threads share, and of the layers' parts that they do not.
        self._weights, self._layers = dict[str, str](), dict[str, str]()
        self._packing = list[str]()
        self._for_all_steps, self._after_a_task, self._moves = list[str](), list[str](), list[str]()
        self.offsets: dict[int, int] = {}
        self.sums = {False: 0, True: 0}  # the number of entries, keyed by whether they are per step
        for place in program.gradients:
            if (given := program.inputs[place]).batch_axis is None:
                self.offsets[place] = self.sums[given.per_step]
                self.sums[given.per_step] += given.entries

        needed = program.needed()
        # Input 0 is left out, as it is carried from step to step. A "dense" instruction names its input in args[1].
        self.inputs_read = {x.args[x.name == "dense"] for x in needed if x.name in ("input", "dense")} - {0}
        self.strided = {x.args[0] for x in needed if x.name == "input" and x.varies and x.count > 1} - {0}
        additions = [x.args for x in needed if x.name == "add_to" and program.inputs[x.args[0]].batch_axis is not None]
        scattered = {place for place, entries, _ in additions if len(entries) < 8 or (np.diff(entries) != 1).any()}
        self.writes_rows = {place for place, *_ in additions} - scattered
        self._in_place = _read_in_place(program, needed)
        self._lines = self._for_all_paths = self._addresses()
        for instruction in needed:
            if not instruction.varies:
                self._write(instruction, needed)
        self._lines, self._temporaries = [], []
        self._write_in_order(_hoist_loop_invariants([x for x in needed if x.varies]))
        self._copy("carried + k * STATE", program.results, "EACH ")
        if self._workspace.size > _MOST_WORK:
            raise UnsupportedByKernel("its tensors are large")
        epsilon = torch.finfo(program.dtype).eps
        newton = _template(
            "newton.h",
            most_iterations=MOST_ITERATIONS,
            patience=PATIENCE,
            epsilon=epsilon,
            stall=epsilon**STALL_EXPONENT,
        )
        self.text = _template(
            "kernel.cpp",
            backward=int(backward),
            group=1 if self._workspace.size or self._in_place else max(1, min(4, _MOST_IN_A_GROUP // len(needed))),
            state=program.inputs[0].entries,
            work=self._workspace.size,
            saved=saved.size,
            sums=self.sums[False],
            step_sums=self.sums[True],
            weights="\n".join(f"{kind} {name};" for name, kind in self._weights.items()),
            packing="\n".join(self._packing),
            layers="\n".join(f"{kind} {name};" for name, kind in self._layers.items()),
            declarations="\n".join(
                [newton, *(f"static const int {name}[] = {{{x}}};" for x, name in self._tables.items())]
            ),
            for_all_steps="\n".join(self._for_all_steps),
            after_a_task="\n".join(self._after_a_task),
            for_all_paths="\n".join(self._for_all_paths),
            for_each_path="\n".join(self._lines),
            move_gradients="\n".join(dict.fromkeys(self._moves)),
        )

    def _addresses(self) -> list[str]:
        lines = []
        for place, given in enumerate(self._program.inputs):
            row = f" + step * {given.entries}{'' if given.batch_axis is None else ' * batch'}" if given.per_step else ""
            if place in self.inputs_read:
                drawn = "drawn ? drawn : " if place == self.control else ""
                lines.append(f"const T* const input{place} = {drawn}inputs[{place}]{row};")
            if place in self._program.gradients and given.batch_axis is not None:
                lines.append(f"T* const gradient{place} = gradients[{place}]{row};")
        return lines

    def _write_in_order(self, instructions: list[Instruction]) -> None:
        last_use = {source: x for x in instructions for source in x.sources}
        for source, _ in self._program.by_source(self._program.results):
            last_use.pop(source, None)
        depth, unused = 0, list[Instruction]()
        for loop in _fused_loops(instructions):
            self._fused = {x: last_use.get(x) not in loop for x in loop} if len(loop) > 1 else {}
            for instruction in loop:
                self._write(instruction, instructions)
                depth += (instruction.name == "iterate") - (instruction.name == "root")
                unused += [x for x in instruction.sources if last_use.get(x) is instruction and x.varies]
            if self._fused:
                self._loop(loop[0].count, f"{{ {' '.join(self._loop_body)} }}")
                self._fused, self._loop_body = {}, []
            if not depth:  # Newton's next iteration reads the values again
                for start in (*self._temporaries, *(self._starts[x] for x in unused if x in self._starts)):
                    self._workspace.release(start)
                self._temporaries, unused = [], []

    def _write(self, instruction: Instruction, others: list[Instruction]) -> None:
        name, args, count = instruction.name, instruction.args, instruction.count
        if name == "input" and args[0] in self.strided:
            rows = f"inputs[{args[0]}], {count}, strides[{args[0]}]"
            if args[0] == self.control:
                rows = (
                    f"drawn ? drawn : inputs[{args[0]}], {count}, drawn ? Strides{{0, 1, paths}} : strides[{args[0]}]"
                )
            source = f"{rows}, step, path, lanes"
            self._lines.append(f"load_all({self._allocate(instruction)}, {source});")
        elif name == "input":
            if instruction.varies and instruction not in self._in_place:
                place, first = args
                given, stride = self._program.inputs[place], "control_stride" if place == self.control else "batch"
                address = f"input{place} + ({first} + {{}}) * {stride} + path + k * LANES"
                ahead = f"{given.entries} * {stride}"
                load = f"load_row({address}, lanes, {ahead})" if given.per_step else f"load({address}, lanes)"
                self._assign(instruction, (load if place else f"carried[k * STATE + {first} + {{}}]").format)
        elif name in ("sin", "cos") and count == 1 and any(_is_sincos_pair(instruction, x) for x in others):
            if self._sincos_pairs.setdefault(angle := int(args[0][0]), instruction) is instruction:
                self._declare(instruction, "math::SinCos", f"sincos{angle}", f"math::sincos({self._read(args[0])})")
            pair = _variable(instruction, f"sincos{angle}")
            self._assign(instruction, lambda _: self._rounded(instruction, f"{pair}.{name}"))
        elif name in ("fold", "dot"):
            self._write_sum(instruction)
        elif name == "dense":
            self._write_dense(instruction)
        elif name == "uniform":
            key, paths = self._contiguous(args[0]), "path, false" if instruction.varies else "0, true"
            self._lines.append(f"threefry::uniform({self._allocate(instruction)}, {count}, {key}, {args[1]}, {paths});")
        elif name == "inverse":
            matrix = self._contiguous(args[0])
            self._lines.append(f"matrices::invert<{round(count**0.5)}>({self._allocate(instruction)}, {matrix});")
        elif name == "iterate":
            self._copy(start := self._allocate(instruction), args[0])
            self._lines.append(f"Newton<{count}> newton{instruction.first}({start}, is_path);\nfor (;;) {{")
        elif name == "root":
            newton, update = f"newton{args[0][0]}", self._contiguous(args[1])
            self._lines.append(f"if (!{newton}.iterate({self._contiguous(args[0])}, {update})) break;\n}}")
            self._lines.append(f"if ({newton}.failed()) return false;")
            self._copy(self._allocate(instruction), args[0])
        elif name == "add_to":
            self._write_addition(args[0], np.array(args[1]), args[2])
        elif name == "add_outer":
            self._write_outer(*args)
        else:
            operands = tuple(self._read(arg) if isinstance(arg, np.ndarray) else arg for arg in args)
            self._assign(instruction, lambda _: self._expression(instruction, name, operands))

    def _expression(self, instruction: Instruction, name: str, args: tuple[object, ...]) -> str:
        if (found := expression(name, instruction.dtype, args, instruction.options)) is None:
            raise UnsupportedByKernel(f"it calls `{name}`")
        return self._rounded(instruction, found)

    def _rounded(self, instruction: Instruction, value: str) -> str:
        return f"to_single({value})" if instruction.dtype == torch.float32 != self._program.dtype else value

    def _assign(self, instruction: Instruction, value_at: Callable[[str], str]) -> None:
        if instruction.count == 1:
            self._declare(instruction, "V", f"s{instruction.first}", value_at("0"))
        elif instruction in self._fused:
            self._loop_body.append(f"const V v{instruction.first} = {value_at('i')};")
            if self._fused[instruction]:
                self._loop_body.append(f"({self._allocate(instruction)})[i] = v{instruction.first};")
        else:
            self._loop(instruction.count, f"{{ ({self._allocate(instruction)})[i] = {value_at('i')}; }}")

    def _declare(self, instruction: Instruction, kind: str, name: str, value: str) -> None:
        declared = f"{kind} {name}[VECTORS]; EACH {name}[k]" if instruction.varies else f"const {kind} {name}"
        self._lines.append(f"{declared} = {value};")

    def _write_sum(self, instruction: Instruction) -> None:
        first, terms = instruction.args
        if instruction.name == "dot":
            start, term = "V()", f"math::fma({self._read(first)}, {self._read(terms)}, total)"
        else:
            start, terms = self._read(terms[:, 0]), terms[:, 1:]
            term = self._expression(instruction, first, ("total", self._read(terms)))
        inner = f"V total = {start}; for (int64_t j = 0; j < {terms.shape[1]}; ++j) total = {term};"
        self._loop(instruction.count, f"{{ {inner} ({self._allocate(instruction)})[i] = total; }}")

    def _write_addition(self, place: int, entries: Array, values: Array) -> None:
        given, offset = self._program.inputs[place], self.offsets.get(place)
        if place in self.writes_rows:
            row, x = f"gradient{place} + path * {given.entries} + {entries[0]}", self._contiguous(values)
            self._lines.append(f"add_all({row}, {x}, {len(values)}, {given.entries}, lanes);")
            return
        if given.batch_axis is not None:
            addition = f"add_to(gradient{place} + ({{}}) * batch + path + k * LANES, {{}}, lanes);"
        else:
            addition = f"{'step_sums' if given.per_step else 'sums'}[{offset} + {{}}] += select(is_path, {{}}, V());"
        statement = addition.format(self._index(entries), self._read(values))
        self._loop(len(values), f"{{ EACH {statement} }}")
        if given.batch_axis is None and not given.per_step:
            self._moves.append(f"move_sums(totals + {offset}, sums + {offset}, {given.entries});")

    def _write_dense(self, instruction: Instruction) -> None:
        vector, place, first, row_stride, stride = instruction.args
        layout = place, first, row_stride, stride, instruction.count, len(vector)
        name, x = "_".join(map(str, ("matrix", *layout))).replace("-", "m"), self._contiguous(vector)
        per_step = self._program.inputs[place].per_step
        kinds, layer = (self._layers, f"layers.{name}") if per_step else (self._weights, f"weights->{name}")
        if name not in kinds:
            kinds[name] = f"dense::Weights<{instruction.count}, {len(vector)}>"
            matrix = f"input{place}" if per_step else f"inputs[{place}]"
            packing = f"{layer}.pack({matrix} + {first}, {row_stride}, {stride});"
            (self._for_all_paths if per_step else self._packing).append(packing)
        out = self._allocate(instruction)
        if (offset := self._saved.offsets.get(instruction)) is None:
            self._lines.append(f"{layer}.multiply({out}, {x});")
        else:
            self._lines.append(f"multiply_once({layer}, {out}, {instruction.count}, {x}, saved, {offset});")

    def _write_outer(self, place: int, left: Array, right: Array) -> None:
        strides = len(right), 1
        if len(right) < min(len(left), 16):  # the longer vector fills the lanes
            left, right, strides = right, left, strides[::-1]
        name, totals = f"products_{place}_{len(left)}_{strides[0]}", f"totals + {self.offsets[place]}"
        if name not in self._layers:
            self._layers[name] = f"dense::OuterProducts<{len(left)}, {len(right)}, {strides[0]}, {strides[1]}>"
            self._for_all_steps.append(f"layers.{name}.terms = 0;")
            self._after_a_task.append(f"layers.{name}.flush({totals});")
        self._lines.append(f"layers.{name}.add({totals}, {self._contiguous(left)}, {self._contiguous(right)}, lanes);")

    def _loop(self, count: int, statement: str) -> None:
        self._lines.append(f"for (int64_t i = 0; i < {count}; ++i) {statement}")

    def _allocate(self, instruction: Instruction) -> str:
        self._starts[instruction] = self._workspace.take(instruction.count)
        return f"work + {self._starts[instruction]}"

    def _read(self, values: Array) -> str:
        """An expression for values[i], or values[i, j]."""
        (source, _), *others = self._program.by_source(values)
        if others:
            distinct = np.unique(values)
            return f"({self._contiguous(distinct)})[{self._index(np.searchsorted(distinct, values))}]"
        if source in self._fused:
            return f"v{source.first}"
        if source in self._starts:
            return f"work[{self._index(values - source.first + self._starts[source])}]"
        if source in self._in_place:
            return f"carried[{self._index(values - source.first + source.args[1])}]"
        if source.name == "input" and not source.varies:
            return f"splat(input{source.args[0]}[{self._index(values - source.first)}])"
        return _variable(source, f"s{source.first}")

    def _contiguous(self, values: Array) -> str:
        """The address of `values` as a contiguous array. They are copied unless they are already contiguous."""
        (source, _), *others = self._program.by_source(values)
        if not others and (np.diff(values) == 1).all():
            if source in self._starts:
                return f"work + {self._starts[source] + values[0] - source.first}"
            if source in self._in_place:
                return f"carried + {source.args[1] + values[0] - source.first}"
        self._temporaries.append(start := self._workspace.take(len(values)))
        self._copy(f"work + {start}", values)
        return f"work + {start}"

    def _copy(self, target: str, values: Array, each: str = "") -> None:
        for _, places in self._program.by_source(values):
            statement = f"{{ {each}({target})[{self._index(places)}] = {self._read(values[places])}; }}"
            self._loop(len(places), statement) if len(places) > 1 else self._lines.append(statement)

    def _index(self, places: Array) -> str:
        """An expression for places[i], or places[i, j]: affine in i and j if possible, otherwise a table."""
        variables = ["i", "j"][: places.ndim]
        if (
            places.ndim == 1
            and (breaks := np.flatnonzero(np.diff(places, 2))).size
            and len(places) % (breaks[0] + 2) == 0
        ):
            width = breaks[0] + 2
            places, variables = (
                places.reshape(-1, width),
                [f"int64_t(uint64_t(i) / {width})", f"int64_t(uint64_t(i) % {width})"],
            )
        first = int(places.flat[0])
        strides = [int(places.take(1 % length, axis).flat[0]) - first for axis, length in enumerate(places.shape)]
        if (places == first + np.tensordot(strides, np.indices(places.shape), 1)).all():
            return " + ".join([str(first), *(f"{n} * {name}" for n, name in zip(strides, variables, strict=True) if n)])
        table = self._tables.setdefault(", ".join(map(str, places.flat)), f"table{len(self._tables)}")
        return f"{table}[i * {places.shape[1]} + j]" if "j" in variables else f"{table}[i]"


def _template(file: str, **values: object) -> str:
    return Template(files(__package__).joinpath(file).read_text()).substitute(values)


def _variable(instruction: Instruction, name: str) -> str:
    return f"{name}[k]" if instruction.varies else name


def _read_in_place(program: Program, needed: list[Instruction]) -> set[Instruction]:
    """The state needs no copy, unless a result is one of its entries, which an earlier result may overwrite."""
    state = {x for x in needed if x.name == "input" and x.args[0] == 0 and x.count > 1}
    return state - {source for source, _ in program.by_source(program.results)}


def _fused_loops(instructions: list[Instruction]) -> list[list[Instruction]]:
    """Loop fusion: runs of pointwise instructions of one length, which read each other's values at their own index."""
    loops: list[list[Instruction]] = []
    for instruction in instructions:
        if loops and _can_join(loops[-1], instruction):
            loops[-1].append(instruction)
        else:
            loops.append([instruction])
    return loops


def _can_join(loop: list[Instruction], later: Instruction) -> bool:
    if not (loop[0].is_pointwise and later.is_pointwise and loop[0].count == later.count > 1):
        return False
    arrays = [x for x in later.args if isinstance(x, np.ndarray)]
    read = (source.values for source in later.sources if source in loop)
    return all(np.array_equal(x, values) for values in read for x in arrays if np.isin(x, values).any())


def _is_sincos_pair(one: Instruction, other: Instruction) -> bool:
    return {one.name, other.name} == {"sin", "cos"} and np.array_equal(one.args[0], other.args[0])


def _hoist_loop_invariants(instructions: list[Instruction]) -> list[Instruction]:
    """Loop-invariant code motion: move what does not change in Newton's loop to before it."""
    ordered: list[Instruction] = []
    loop: dict[Instruction, None] = {}
    for instruction in instructions:
        if instruction.name == "iterate" or any(source in loop for source in instruction.sources):
            loop[instruction] = None
        else:
            ordered.append(instruction)
        if instruction.name == "root":
            ordered, loop = [*ordered, *loop], {}
    return ordered
