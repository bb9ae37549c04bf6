"""A step as a program for one path: a list of instructions, each of which computes a run of numbered values."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from ..times import Array

ZERO, ONE = 0, 1  # the value numbers of the constants 0 and 1
_MOST_INSTRUCTIONS = 5000  # beyond this, the C++ compiler takes too long
_NOT_POINTWISE = {"constant", "input", "fold", "dot", "dense", "inverse", "uniform", "iterate", "root"}
_NOT_POINTWISE |= {"add_to", "add_outer"}

Options = dict[str, Any]  # the keyword arguments of an ATen operation


class UnsupportedByKernel(Exception):
    """The step is too large for the C++ kernel, or uses an operation that the kernel does not support."""


class Input(NamedTuple):
    """How the kernel reads one input of the step."""

    shape: tuple[int, ...]
    batch_axis: int | None  # None if all paths share the input
    per_step: bool

    @property
    def entries(self) -> int:
        return math.prod([length for axis, length in enumerate(self.shape) if axis != self.batch_axis])


@dataclass(eq=False)
class Instruction:
    """The values `first`, ..., `first + count - 1`. An array among `args` holds the numbers of earlier values.

    `name` is a pointwise ATen operation, with an entry of each array for each value, or one of these:

    - "constant" (number), and "input" (which input, first entry).
    - "fold" (operation, terms) and "dot" (left, right), with a row of each array for each value.
    - "dense" (vector, which input, first entry, stride of the results, stride of the vector): a matrix product.
    - "inverse" (matrix).
    - "uniform" (key, first counter): random numbers.
    - "iterate" (guess) and "root" (iterate, update), between which Newton's method loops.
    - "add_to" (which input, entries, values) and "add_outer" (which input, left, right), which have no values, and
      add to that input's gradient.
    """

    name: str
    args: tuple[Any, ...]
    dtype: torch.dtype
    first: int
    count: int
    options: Options = field(default_factory=dict)
    sources: list["Instruction"] = field(default_factory=list)
    varies: bool = False  # whether the values differ between paths

    @property
    def operations(self) -> int:
        """The number of arithmetic operations for one path."""
        if self.name in ("dense", "add_outer"):
            return self.count * len(self.args[0]) if self.count else len(self.args[1]) * len(self.args[2])
        return max((arg.size for arg in self.args if isinstance(arg, np.ndarray)), default=0)

    @property
    def is_pointwise(self) -> bool:
        return self.name not in _NOT_POINTWISE

    @property
    def values(self) -> Array:
        return np.arange(self.first, self.first + self.count)


class Program:
    """The instructions of a step. Input 0 is carried from step to step, and `results` are its next values.

    An operation on up to `unrolled` values becomes one instruction for each, which can stay in registers.
    """

    def __init__(self, inputs: list[Input], dtype: torch.dtype, unrolled: int) -> None:
        self.inputs, self.dtype, self.unrolled = inputs, dtype, unrolled
        self.instructions: list[Instruction] = []
        self.results: Array = np.empty(0, int)
        self.gradients: list[int] = []  # the indices of the inputs that get a gradient
        self._firsts: list[int] = []
        self._size = 0
        self._by_key: dict[tuple[object, ...], Instruction] = {}
        for number in (0.0, 1.0):
            self.constant(number)

    def constant(self, number: float) -> int:
        return self.add("constant", (float(number),), self.dtype, 1).first

    def read(self, place: int) -> Array:
        """The value numbers of an input's entries. Inputs that all paths share are read in place, without a copy."""
        entries, varies = self.inputs[place].entries, self.inputs[place].batch_axis is not None
        runs = [(entry, 1) for entry in range(entries)] if varies and entries <= self.unrolled else [(0, entries)]
        made = [self.add("input", (place, first), self.dtype, count) for first, count in runs]
        for instruction in made:
            instruction.varies = varies
        return np.concatenate([instruction.values for instruction in made])

    def pointwise(self, name: str, args: tuple[Any, ...], dtype: torch.dtype, options: Options) -> Array:
        values = _simplify_identities(name, args, options)
        (left,) = np.nonzero(values < 0)
        for part in [left] if len(left) > self.unrolled else left[:, None]:
            chosen = tuple(arg[part] if isinstance(arg, np.ndarray) else arg for arg in args)
            values[part] = self.add(name, chosen, dtype, len(part), options).values
        return values

    def fold(self, name: str, terms: Array, dtype: torch.dtype) -> Array:
        """Each row of `terms`, combined by the pointwise operation `name`."""
        if not self._is_small(terms) and dtype == self.dtype:
            return self.add("fold", (name, terms), dtype, len(terms)).values
        total = terms[:, 0]
        for column in terms.T[1:]:
            total = self.pointwise(name, (total, column), dtype, {})
        return total

    def dot(self, left: Array, right: Array, dtype: torch.dtype) -> Array:
        if not self._is_small(left) and dtype == self.dtype:
            return self.add("dot", (left, right), dtype, len(left)).values
        products = [self.pointwise("mul", pair, dtype, {}) for pair in zip(left.T, right.T, strict=True)]
        return self.fold("add", np.stack(products, axis=1), dtype)

    def add_gradient(self, place: int, entries: Array, values: Array, idle: Array | None) -> None:
        """Add `values` to these entries of an input's gradient. A weight's gradient is never stored per path.

        A path adds nothing if its one value in `idle` is true.
        """

        def unless_idle(terms: Array) -> Array:
            if idle is None:
                return terms
            return self.pointwise("where", (idle.repeat(len(terms)), np.full_like(terms, ZERO), terms), self.dtype, {})

        entries, values = entries[values != ZERO], values[values != ZERO]
        is_weight = self.inputs[place].batch_axis is None and not self.inputs[place].per_step
        last = (1, *self.inputs[place].shape)[-1]
        for source, chosen in self.by_source(values):
            operands = [
                x[values[chosen] - source.first]
                for x in source.args
                if source.name in ("add", "mul") and isinstance(x, np.ndarray)
            ]
            is_large = is_weight and len(chosen) > 4 * self.unrolled and len(operands) == 2 and not source.options
            if is_large and source.name == "add":
                for operand in operands:
                    self.add_gradient(place, entries[chosen], operand, idle)
            elif is_large and any((operand == ZERO).all() for operand in operands):
                continue  # autograd's own zeros, as in the second derivative of a ReLU
            elif (
                is_large and len(chosen) == self.inputs[place].entries and (factors := _outer_factors(last, *operands))
            ):
                self._append("add_outer", (place, *map(unless_idle, factors)), self.dtype, 0, {}).varies = True
            else:
                addition = place, tuple(entries[chosen]), unless_idle(values[chosen])
                self._append("add_to", addition, self.dtype, 0, {}).varies = True

    def add(
        self, name: str, args: tuple[Any, ...], dtype: torch.dtype, count: int, options: Options | None = None
    ) -> Instruction:
        described = tuple((arg.shape, arg.tobytes()) if isinstance(arg, np.ndarray) else repr(arg) for arg in args)
        key = name, described, dtype, count, repr(options or {})
        if key not in self._by_key or name == "iterate":  # two systems may start from one guess
            self._by_key[key] = self._append(name, args, dtype, count, options or {})
        return self._by_key[key]

    def by_source(self, values: Array) -> list[tuple[Instruction, Array]]:
        """The instructions that compute `values`, each with the positions in `values` that it computes."""
        owners = np.searchsorted(self._firsts, values.reshape(-1), "right") - 1
        return [(self.instructions[owner], np.flatnonzero(owners == owner)) for owner in np.unique(owners)]

    def needed(self) -> list[Instruction]:
        """The live instructions, in order. Each addition to a gradient comes as soon as its operands are known."""
        wanted = {source for source, _ in self.by_source(self.results)}
        for instruction in reversed(self.instructions):
            if instruction in wanted or not instruction.count:
                wanted.update((instruction, *instruction.sources))
        return sorted(wanted, key=lambda x: (x.first if x.count else x.sources[-1].first, x.first))

    def _is_small(self, terms: Array) -> bool:
        return terms.shape[1] == 1 or (len(terms) <= self.unrolled and terms.size <= self.unrolled**2)

    def _append(
        self, name: str, args: tuple[Any, ...], dtype: torch.dtype, count: int, options: Options
    ) -> Instruction:
        if len(self.instructions) >= _MOST_INSTRUCTIONS:
            raise UnsupportedByKernel("it has too many operations")
        arrays = [arg.reshape(-1) for arg in args if isinstance(arg, np.ndarray)]
        sources = [source for source, _ in self.by_source(np.concatenate(arrays))] if arrays else []
        varies = name == "iterate" or any(source.varies for source in sources)
        self.instructions.append(Instruction(name, args, dtype, self._size, count, options, sources, varies))
        self._firsts.append(self._size)
        self._size += max(count, 1)
        return self.instructions[-1]


def _simplify_identities(name: str, args: tuple[Any, ...], options: Options) -> Array:
    """Simplify x + 0 and x * 1: the operand that each result equals, or -1. x * 0 is kept, as it may be NaN."""
    values = np.full(len(next(arg for arg in args if isinstance(arg, np.ndarray))), -1)
    if name in ("add", "mul"):
        neutral = ONE if name == "mul" else ZERO
        for kept, dropped in (args, args[::-1])[: 1 if options else 2]:
            if isinstance(kept, np.ndarray):
                values = np.where(dropped == neutral, kept, values)
    return values


def _outer_factors(likely_columns: int, first: Array, second: Array) -> tuple[Array, Array] | None:
    """The two vectors whose outer product, row by row, has these factors."""
    for left, right in ((first, second), (second, first)):
        for columns in (likely_columns, int(np.argmax(left != left[0])) or len(left)):
            if len(left) % columns == 0 and 1 < columns < len(left):
                rows, repeats = left.reshape(-1, columns), right.reshape(-1, columns)
                if (rows == rows[:, :1]).all() and (repeats == repeats[0]).all():
                    return rows[:, 0], repeats[0]
    return None
