"""How a result depends on the state, read from the operations that compute it.

Values cannot show this, because a kink may lie anywhere. Nor can the autograd graph, which omits comparisons.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..derivatives.interception import Interception, TorchFunction, tensors_in
from ..derivatives.transforms import StorageKey, shares_memory_with_numpy, storage_of
from ..torch_compat.autograd import version_of
from ..torch_compat.functorch import count_transforms
from .intervals import ANYTHING, Interval, avoids_singularity, interval_of
from .operations import SHAPED_BY_VALUES, SINGULAR, Kind, Operation, operation_of
from .ranges import Ranges

# Marks propagate from operands to results. They are bits of a plain integer, because `enum.Flag` is slow.
TIME, STATE, NOISE = 1, 2, 4  # it depends on that argument
NOT_SMOOTH = 8  # it is not smooth in the state, or autograd cannot see its derivative
RANDOM = 16
MIXED = 32  # entry i may read more than entry i of the state and the noise
SWITCHED = 64  # which entries it reads may change with time


class _Call(NamedTuple):
    operation: Operation
    operands: tuple[Any, ...]
    options: dict[str, Any]


class DependenceTracker(Interception):
    """Taint tracking through one evaluation of a function. Anything that it cannot follow counts as not smooth.

    Without `ranges` it reads no value, and a constant may be anything.
    """

    def __init__(self, state_size: int, span: Interval = ANYTHING, ranges: Ranges | None = None) -> None:
        super().__init__()
        self._span, self._size, self._ranges = span, state_size, ranges
        self._level = count_transforms()
        self._marks: dict[int, int] = {}
        self._alive: list[Tensor] = []  # keeps tensors alive, so that no `id` is reused
        self._constants: dict[int, Tensor] = {}
        self.sources: dict[tuple[int, object], Tensor] = {}  # the tensors from outside, by identity and version
        self.python_inputs: list[object] = []  # the operations, with their numbers, arrays and external tensors
        self._calls: dict[int, _Call] = {}
        self._written: dict[StorageKey, int] = {}  # marks of storages
        self._intervals: dict[int, Interval] = {}
        self.read_values = False  # whether a mark depends on the values in a tensor, and not on operations alone
        self._escaped = 0  # the marks of values that have been converted to Python objects

    def start(self, t: Tensor, y: Tensor, dx: Tensor | None = None) -> None:
        self._level = count_transforms()
        self._intervals[id(t)] = self._span
        if self._ranges is not None:
            self._ranges.start_evaluation()
        for tensor, mark in ((t, TIME), (y, STATE), (dx, NOISE)):
            if tensor is not None:
                self._marks[id(tensor)] = mark
                self._alive.append(tensor)

    def marks_of_result(self, result: Tensor) -> int:
        self._note_sources([result])
        marks = self._marks_of([result]) | (self._escaped & RANDOM)
        if self.unseen or self._escaped & (STATE | NOISE):
            marks |= STATE | NOT_SMOOTH | MIXED
        if any(torch.Tag.nondeterministic_seeded in operation.tags for operation in self.unseen):
            marks |= RANDOM
        return marks

    def outline(self) -> Hashable:
        """A hashable summary of the operations on the state and their connections, which fix the Jacobian's pattern."""
        places = {key: place for place, key in enumerate(self._marks)}

        def described(value: object) -> Hashable:
            if isinstance(value, Tensor):
                return places.get(id(value)), value.shape
            if isinstance(value, tuple | list):
                return tuple(map(described, value))
            return None if isinstance(value, float) else repr(value)

        calls = (call for key, call in self._calls.items() if self._marks[key] & STATE)
        return tuple((call.operation.name, described((call.operands, *call.options.items()))) for call in calls)

    def call(self, func: TorchFunction, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        operation = operation_of(func)
        if operation.kind is Kind.METADATA:
            return func(*args, **kwargs)
        if self._marks and count_transforms() != self._level:
            self._escaped |= STATE  # a `torch.func` transform inside the field hides tensors in wrappers
        call = _Call(operation, args[::-1] if operation.reflected else args, kwargs)
        self.python_inputs += (func, *_numbers_in((*args, *kwargs.values())))
        inputs = list(tensors_in((*args[operation.read], *kwargs.values())))
        marks = self._marks_of(inputs)
        self._note_sources(inputs[operation.in_place :])
        if operation.may_draw and operation.draws(args, kwargs):
            marks |= RANDOM
        if marks & (STATE | NOISE):
            marks = self._marks_after(call, inputs, marks)
        number = 0
        if not marks and self._ranges is not None:
            # An unmarked result has only the shape and dtype of a marked operand, as in `ones_like(y)`.
            operands = [(x.shape, x.dtype) if id(x) in self._marks else x for x in args]
            number = self._ranges.number_of_call(func, operands, kwargs)
        result = super().call(func, args, kwargs)
        if marks:
            self._record(call, result, marks)
        else:
            for output in tensors_in((result,)):
                self._constants[id(output)] = output
            if self._ranges is not None:
                self._ranges.note_results(number, tensors_in((result,)))
        return result

    def note_constant(self, tensor: Tensor) -> None:
        self._constants[id(tensor)] = tensor
        self.python_inputs.append(object())  # never compares equal, because the values are not recorded

    def _note_sources(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            if id(tensor) not in self._marks and id(tensor) not in self._constants:
                self._constants[id(tensor)] = tensor
                self.python_inputs.append(object() if shares_memory_with_numpy(tensor) else id(tensor))
                self.sources[id(tensor), version_of(tensor)] = tensor

    def _marks_of(self, tensors: Iterable[Tensor]) -> int:
        marks = 0
        for tensor in tensors:
            marks |= self._marks.get(id(tensor), 0)
            if self._written:
                marks |= self._written.get(storage_of(tensor), 0)
        return marks

    def _marks_after(self, call: _Call, inputs: list[Tensor], marks: int) -> int:
        operation, operands, _ = call
        by_zero = operation.name == "mul" and any(isinstance(x, int | float) and x == 0 for x in operands)
        if by_zero and not self._escaped & TIME:
            return 0  # `0 * y` is a common way to get a shape
        if operation.kind is not Kind.POINTWISE:
            marks |= MIXED
        selectors = [tensor for tensor in inputs if not (tensor.is_floating_point() or tensor.is_complex())]
        self.read_values |= bool(selectors)
        if selectors and (self._marks_of(selectors) | self._escaped) & TIME:
            marks |= SWITCHED
        is_masked = operation.name == "getitem" and self._marks_of(selectors) & STATE
        if is_masked or operation.name in SHAPED_BY_VALUES or (operation.name == "where" and len(inputs) == 1):
            self._escaped |= self._marks_of(selectors if operation.name == "where" else inputs)
        return marks if marks & NOT_SMOOTH or not marks & STATE or self._is_smooth(call) else marks | NOT_SMOOTH

    def _is_smooth(self, call: _Call) -> bool:
        operation, operands, options = call
        if operation.kind is Kind.OTHER or not operands or not operation.is_smooth_with(operands, options):
            return False
        if operation.name not in SINGULAR:
            return True
        if any(isinstance(x, complex) or (isinstance(x, Tensor) and x.is_complex()) for x in operands):
            return _is_entire(operation.name, operands, self._reads_state)
        return not options and avoids_singularity(operation.name, operands, self._bound, self._reads_state)

    def _record(self, call: _Call, result: object, marks: int) -> None:
        outputs = list(tensors_in((result,)))
        if call.operation.in_place or call.options.get("inplace") or call.options.get("out") is not None:
            outputs = outputs or list(tensors_in(call.operands[:1]))
            marks |= MIXED if marks & (STATE | NOISE) else 0
            for output in outputs:
                hidden = NOT_SMOOTH if marks & STATE and not output.requires_grad else 0
                self._written[storage_of(output)] = marks | hidden | self._marks_of([output])
        elif not outputs:
            self._escaped |= marks
        for output in outputs:
            own = marks
            if marks & STATE and not output.requires_grad:
                own |= NOT_SMOOTH
            if marks & (STATE | NOISE) and output.numel() != self._size:
                own |= MIXED
            if id(output) not in self._marks:  # some operations return their operand
                self._calls[id(output)] = call
            self._marks[id(output)] = own | self._marks.get(id(output), 0)
            self._alive.append(output)

    def _reads_state(self, value: object) -> bool:
        return isinstance(value, Tensor) and bool(self._marks_of([value]) & STATE)

    def _bound(self, value: Tensor | complex) -> Interval:
        """The range of `value` over all states and times."""
        if self._escaped & TIME or (isinstance(value, Tensor) and storage_of(value) in self._written):
            return ANYTHING
        if isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex()):
            return ANYTHING
        if not isinstance(value, Tensor):
            return Interval(float(value), float(value))
        if id(value) not in self._intervals:
            self._alive.append(value)
            self._intervals[id(value)] = self._bound_of_tensor(value)
        return self._intervals[id(value)]

    def _bound_of_tensor(self, tensor: Tensor) -> Interval:
        if id(tensor) not in self._marks:
            self.read_values |= bool(self.sources)
            return ANYTHING if self._ranges is None else self._ranges.of(tensor)
        call = self._calls.get(id(tensor))
        if call is None or not call.operands or {"alpha", "rounding_mode"} & call.options.keys():
            return ANYTHING
        return interval_of(call.operation.name, call.operands, self._bound)


def _is_entire(name: str, operands: tuple[Any, ...], reads_state: Callable[[object], bool]) -> bool:
    """Whether a complex operation has no singularity: a division by a constant, or a non-negative integer power."""
    if name == "pow":
        return len(operands) == 2 and isinstance(operands[1], int) and operands[1] >= 0
    return name == "div" and len(operands) == 2 and not reads_state(operands[1])


def _numbers_in(values: Iterable[object]) -> Iterator[object]:
    for value in values:
        if isinstance(value, int | float):
            yield value
        elif isinstance(value, tuple | list):
            yield from _numbers_in(value)
        elif isinstance(value, slice):
            yield from _numbers_in((value.start, value.stop))
        elif isinstance(value, np.ndarray | np.generic):
            yield value.tobytes()
