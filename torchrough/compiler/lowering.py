"""Lowers a graph of ATen operations to a program, by running the graph on labels in place of numbers."""

import heapq
import itertools
import operator
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, fx
from torch._ops import OpOverload
from torch.utils._pytree import tree_leaves, tree_map

from ..native.expressions import expression
from ..times import Array
from .labels import Arithmetic, Labels, MixesPaths
from .program import Input, Instruction, Options, Program, UnsupportedByKernel

_MOVES = "alias clone detach lift_fresh_copy expand permute t transpose squeeze unsqueeze diagonal diag_embed tril triu"
_MOVES += " cat stack flip roll repeat select slice split split_with_sizes unbind broadcast_in_dim select_scatter"
_MOVES += " slice_scatter diagonal_scatter select_backward slice_backward diagonal_backward unfold"
_MOVES_DATA = frozenset(_MOVES.split())
_RESHAPES = frozenset({"view", "_unsafe_view", "reshape"})
_FOLDS = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum", "any": "maximum"}
_SCANS = {"cumsum": "add", "cumprod": "mul"}
_UNTAGGED_POINTWISE = {"add", "sub", "mul", "div", "sqrt", "floor_divide", "gelu", "leaky_relu", "elu", "hardtanh"}
_UNTAGGED_POINTWISE |= {"softplus", "silu", "lerp"}
_ZERO_FACTORIES = {"_efficientzerotensor", "_new_zeros_with_same_feature_meta"}  # forward mode creates these
KNOWN_OPERATIONS = _MOVES_DATA | _RESHAPES | _UNTAGGED_POINTWISE | {"sum", "index_select"}

_UNROLLED = 8
_SHORT_PROGRAM = 600  # a program with at most this many operations is unrolled
_LARGEST_INVERSE = 16
_MOST_LABELS = 2**23  # in one tensor
_MOST_GUESSES = 48

_Arguments = tuple[Any, ...]  # their types depend on the operator's schema
_Value = TypeVar("_Value", bound=Labels | Tensor)


def lower(
    graph: fx.GraphModule, examples: Sequence[Tensor], batched: int, per_step: range, wanted: Sequence[int]
) -> Program:
    """The program of a graph whose first output replaces its first input, and whose others are gradients.

    An input with an axis as long as the batch may hold a value for each path, or be a weight that happens to have that
    size. So the batch axes are guessed. If a guess mixes paths, it is changed for the inputs involved and tried again.

    Args:
        batched: How many inputs, from the first on, are known to have the batch first.
        per_step: The inputs that have a row for each step.
        wanted: The inputs whose gradients are the further outputs. An optional last output marks paths to leave out.
    """
    batch, dtype = len(examples[0]), examples[0].dtype
    choices = [[0] if place < batched else _batch_axes(x, batch, place in per_step) for place, x in enumerate(examples)]
    guesses, seen = [(0, 0, (0,) * len(examples))], set()
    for attempt in range(_MOST_GUESSES):
        guess = heapq.heappop(guesses)[2]
        inputs = [Input(tuple(x.shape), choices[i][guess[i]], i in per_step) for i, x in enumerate(examples)]
        lowering = _Lowering(graph, Program(inputs, dtype, _UNROLLED), batch)
        try:
            needed = lowering.finish(wanted).needed()
            sizes = [x.operations for x in needed]
            if max(sizes) > 1 and sum(sizes) <= _SHORT_PROGRAM:
                return _Lowering(graph, Program(inputs, dtype, _SHORT_PROGRAM // 8), batch).finish(wanted)
            return lowering.program
        except MixesPaths as error:
            for place in _inputs_behind(lowering.program, error.values, batched) | lowering.suspect_inputs:
                other = (*guess[:place], guess[place] + 1, *guess[place + 1 :])
                if other[place] < len(choices[place]) and other not in seen:
                    seen.add(other)
                    heapq.heappush(guesses, (-lowering.progress, attempt, other))
        if not guesses:
            break
    raise UnsupportedByKernel("it mixes paths")


def is_pointwise(op: OpOverload) -> bool:
    return torch.Tag.pointwise in op.tags or op.overloadpacket.__name__ in _UNTAGGED_POINTWISE


def _batch_axes(example: Tensor, batch: int, per_step: bool) -> list[int | None]:
    if batch == 1:  # any guess is valid, and this one is likely to reuse the kernel of a larger batch
        return [0 if per_step and example.ndim > 1 and len(example) == 1 else None]
    axes: list[int | None] = [axis for axis, length in enumerate(example.shape) if length == batch]
    is_weight = isinstance(example, torch.nn.Parameter) or axes[:1] != [0]
    return [None, *axes] if is_weight else [axes[0], None, *axes[1:]]


def _inputs_behind(program: Program, values: Array, batched: int) -> set[int]:
    """The inputs that feed those of `values` that depend on neither the state nor the control."""
    inputs: dict[Instruction, set[int]] = {}
    for instruction in program.instructions:
        own = {instruction.args[0]} if instruction.name == "input" else set()
        inputs[instruction] = own.union(*(inputs[source] for source in instruction.sources))
    behind = (inputs[source] for source, _ in program.by_source(values))
    return set().union(*(places for places in behind if min(places, default=0) >= batched))


class _Lowering(fx.Interpreter):
    def __init__(self, graph: fx.GraphModule, program: Program, batch: int) -> None:
        super().__init__(graph)
        self.extra_traceback = False
        self.program, self._labels = program, Arithmetic(program, batch)
        self.progress, self.suspect_inputs = 0, set[int]()

    def finish(self, wanted: Sequence[int]) -> Program:
        program = self.program
        if any(np.prod(x.shape) > _MOST_LABELS for x in program.inputs):
            raise UnsupportedByKernel("its tensors are large")
        result, *gradients = self.run(*map(self._labels.read, range(len(program.inputs))), enable_io_processing=False)
        program.results = (
            np.zeros(program.inputs[0].entries, int) if result is None else self._labels.entries_of(result, 0)
        )
        idle = self._labels.entries_of(gradients.pop(), 0) if len(gradients) > len(wanted) else None
        for place, gradient in zip(wanted, gradients, strict=True):
            if gradient is not None:
                self.suspect_inputs = {place}
                values = self._labels.entries_of(gradient, program.inputs[place].batch_axis)
                program.add_gradient(place, np.arange(len(values)), values, idle)
                program.gradients.append(place)
        return program

    def run_node(self, node: fx.Node) -> Any:
        self.progress += 1
        if node.op != "call_function" or node.target is operator.getitem:
            return super().run_node(node)
        op, result = node.target, node.meta.get("val")
        if not isinstance(op, OpOverload) or op._schema.is_mutable:
            raise UnsupportedByKernel(f"it calls `{getattr(op, '__name__', op)}`")
        if torch.Tag.nondeterministic_seeded in op.tags:
            raise UnsupportedByKernel("it draws random numbers in a part that is computed again")
        if any(not isinstance(x.numel(), int) for x in _tensors(result)):
            raise UnsupportedByKernel("a tensor's values decide a shape")
        if any(x.numel() > _MOST_LABELS for x in _tensors(result)):
            raise UnsupportedByKernel("its tensors are large")
        name, (args, kwargs) = op.overloadpacket.__name__, self.fetch_args_kwargs_from_env(node)
        if "empty" in name or name in _ZERO_FACTORIES:
            return torch.zeros(_tensors(result)[0].shape, dtype=_tensors(result)[0].dtype, device="cpu")
        if not any(isinstance(leaf, Labels) for leaf in tree_leaves((args, kwargs))):
            value = op(*args, **(kwargs | {"device": "cpu"} if "device" in kwargs else kwargs))
            return value.contiguous() if isinstance(value, Tensor) else value
        if any(x.is_complex() for x in _tensors(result)):
            raise UnsupportedByKernel("it computes complex numbers")
        examples = fx.node.map_arg(node.args, lambda operand: operand.meta["val"])
        return self._apply(name, op, args, kwargs, examples, result)

    def _apply(
        self, name: str, op: OpOverload, args: _Arguments, kwargs: Options, examples: _Arguments, result: Any
    ) -> object:
        labels = self._labels
        if name in _RESHAPES:
            if result.dtype != examples[0].dtype:
                raise UnsupportedByKernel("it reads a tensor's bits as another dtype")
            return Labels(args[0].codes.reshape(result.shape))
        if name == "as_strided" and _fills_its_storage(examples[0]):
            return Labels(op(args[0].codes.clone(memory_format=torch.contiguous_format), *args[1:]))
        if name in ("index", "index_select", "gather", "index_put"):
            return self._index(name, op, args, result)
        if name == "constant_pad_nd":
            filling = labels.of(torch.tensor(args[2] if args[2:] else 0, dtype=result.dtype, device="cpu")).codes
            return Labels(op(args[0].codes, args[1], int(filling)))
        if name in _MOVES_DATA:
            codes = tree_map(lambda x: labels.of(x).codes if isinstance(x, Labels | Tensor) else x, args)
            return tree_map(Labels, op(*codes, **kwargs))
        if name in ("copy", "fill", "_to_copy"):
            source, example = (x[0 if name == "_to_copy" else 1] for x in (args, examples))
            if not isinstance(source, Labels | Tensor):
                source = example = torch.tensor(source, dtype=result.dtype, device="cpu")
            return Labels(labels.of(self._converted(source, example.dtype, result.dtype)).codes.expand(result.shape))
        if name in ("mm", "bmm"):
            return labels.matrix_product(args[0], args[1], self._supported(result.dtype))
        if name in _FOLDS:
            dims = args[1] if len(args) > 1 else None
            dims = [dims] if isinstance(dims, int) else dims or list(range(examples[0].ndim))
            counts = examples[0].dtype == torch.bool and result.dtype == torch.int64  # few enough to be exact
            dtype = self.program.dtype if counts else self._supported(result.dtype)
            terms = self._converted(args[0], examples[0].dtype, dtype).codes
            terms = terms.movedim(dims, list(range(len(dims)))).reshape(-1, *result.shape)
            return labels.fold(_FOLDS[name], Labels(terms), dtype)
        if name in _SCANS and result.ndim:
            terms = map(Labels, self._converted(args[0], examples[0].dtype, result.dtype).codes.unbind(args[1]))
            totals = itertools.accumulate(
                terms, lambda *pair: labels.pointwise(_SCANS[name], pair, self._supported(result.dtype))
            )
            return Labels(torch.stack([total.codes for total in totals], args[1]))
        if name == "linalg_inv_ex" and examples[0].ndim == 3:
            if (unknowns := examples[0].shape[-1]) > _LARGEST_INVERSE:
                raise UnsupportedByKernel(
                    f"it solves for {unknowns} unknowns at once (in an implicit method, the state's size times the "
                    f"coupled stages), and the kernel takes at most {_LARGEST_INVERSE}"
                )
            return labels.for_each_path("inverse", args[0]), None
        if op.namespace == "torchrough":
            return labels.uniform(*args) if name == "uniform" else labels.for_each_path(name, *args)
        if is_pointwise(op) and isinstance(result, Tensor):
            return self._pointwise(name, args, kwargs, examples, result.dtype)
        raise UnsupportedByKernel(f"it calls `{name}`")

    def _pointwise(
        self, name: str, args: _Arguments, kwargs: Options, examples: _Arguments, dtype: torch.dtype
    ) -> Labels:
        common = dtype
        if dtype == torch.bool and name != "where":  # a comparison, or a test such as `isnan`, reads real numbers
            common = examples[0].dtype if len(args) == 1 else torch.result_type(*examples[:2])
        if name == "where" and not dtype.is_floating_point and dtype != torch.bool:
            dtype = common = self.program.dtype  # this rounds an integer as its later conversion to a float would
        operands = []
        for arg, example in zip(args, examples, strict=True):
            if isinstance(example, Tensor) and example.dtype != torch.bool:
                arg = self._converted(arg, example.dtype, common)
            elif isinstance(arg, float) and common == torch.float32:
                arg = torch.tensor(arg, dtype=common, device="cpu").item()
            operands.append(arg)
        self._supported(common)
        placeholders = tuple("x" if isinstance(arg, Labels | Tensor) else arg for arg in args)
        if expression(name, dtype, placeholders, kwargs) is None:
            raise UnsupportedByKernel(f"it calls `{name}`")
        return self._labels.pointwise(name, tuple(operands), dtype, kwargs)

    def _converted(self, value: _Value, source: torch.dtype, target: torch.dtype) -> _Value | Labels:
        """Every value is held in the state's dtype, so most conversions change nothing."""
        if source == target or (source == torch.bool and target.itemsize > 2):
            return value
        if target != torch.bool and not target.is_floating_point:
            raise UnsupportedByKernel("it computes with integers")
        if target.itemsize >= self.program.dtype.itemsize:
            return value
        return self._labels.pointwise("_to_copy", (value,), self._supported(target), {"dtype": target})

    def _supported(self, dtype: torch.dtype) -> torch.dtype:
        if dtype not in (self.program.dtype, torch.float32, torch.bool):
            raise UnsupportedByKernel(f"it computes in {dtype}")
        return dtype

    def _index(self, name: str, op: OpOverload, args: _Arguments, result: Tensor) -> Labels:
        if any(isinstance(leaf, Labels) for leaf in tree_leaves(args[1] if name == "index_put" else args[1:])):
            raise UnsupportedByKernel("it indexes with a tensor that may change")
        codes = self._labels.of(args[0]).codes
        if name != "index_put":
            return Labels(op(codes, *args[1:]))
        if not any(args[3:]):
            return Labels(
                op(codes.clone(memory_format=torch.contiguous_format), args[1], self._labels.of(args[2]).codes)
            )
        # With accumulate=True, as in the gradient of indexing, each round adds to an entry at most once.
        places = torch.ops.aten.index(torch.arange(codes.numel(), device="cpu").reshape(codes.shape), args[1])
        terms, places = self._labels.of(args[2]).codes.expand(places.shape).reshape(-1), places.reshape(-1)
        total = Labels(codes.reshape(-1))
        for round_ in itertools.count():
            if not len(places):
                break
            if round_ == 64:
                raise UnsupportedByKernel("it adds to one entry many times")
            first = torch.from_numpy(np.unique(places.numpy(), return_index=True)[1])
            spread = torch.zeros_like(total.codes).index_put_((places[first],), terms[first])
            total = self._labels.pointwise("add", (total, Labels(spread)), self._supported(result.dtype))
            left = torch.ones_like(places, dtype=torch.bool).index_fill_(0, first, False)
            terms, places = terms[left], places[left]
        return Labels(total.codes.reshape(result.shape))


def _fills_its_storage(example: Tensor) -> bool:
    return example.is_contiguous() and example.untyped_storage().nbytes() == example.nbytes


def _tensors(value: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
