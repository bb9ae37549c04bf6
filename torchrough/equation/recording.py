"""A record of the torch calls that the user's functions make in one evaluation.

A field that can be compiled has no branch on `t` or `y`, so the record is its whole program. Two fields with equal
records compute the same function of the tensors that they read.
"""

import copy
import sys
import traceback
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import is_library
from ..derivatives.interception import Interception, TorchFunction, tensors_in
from ..derivatives.transforms import StorageKey, storage_of, unwrapped
from ..torch_compat.dispatch import HAS_DISPATCH_MODES, Operator
from .operations import Kind, operation_of

Source = Tensor | np.ndarray
_PLAIN = (int, str, type(None), type(...), torch.dtype, torch.device, torch.layout, torch.memory_format, range)
_PYTHON_VALUES = (int, float, complex, np.ndarray, list)
_ZEROS = (0, (float, (0.0).hex()))


class Slot(NamedTuple):
    """Stands for a tensor in a record. Tensors are numbered as they first appear."""

    number: int
    dtype: torch.dtype


_slot = lru_cache(maxsize=4096)(Slot)


class Call(NamedTuple):
    """One torch call. Its tensors are slots, its floats are bits, and a value that Python reads is only its type."""

    func: TorchFunction
    args: tuple[Hashable, ...]
    kwargs: tuple[tuple[str, Hashable], ...]
    result: Hashable
    grad_enabled: bool


@dataclass
class Evaluation:
    """One call of a function of the user's, and what it did."""

    name: str  # such as "f" or "stop"
    function: Callable[..., Any]
    args: tuple[Tensor, ...]
    grad_enabled: bool
    calls: list[Call] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)  # what it read besides its arguments
    layouts: list[Hashable] = field(default_factory=list)  # of the arguments and the sources
    code: dict[int, CodeType] = field(default_factory=dict)  # of the Python functions that led to a torch call
    result: Hashable = None
    reads: list[object] = field(default_factory=list)  # the values that Python took out of tensors, as by `item`
    first_read: int | None = None  # its place in `calls`
    written: set[StorageKey] = field(default_factory=set)
    made: list[weakref.ref[Tensor]] = field(default_factory=list)  # all its tensors, some of which Python may keep
    has_unseen_calls: bool = False  # which bypassed Python, as those of TorchScript do
    is_complete: bool = HAS_DISPATCH_MODES  # whether `calls` tell all that it computes

    @property
    def program(self) -> Hashable:
        return tuple(self.calls), tuple(self.layouts), self.result

    @property
    def key(self) -> Hashable:
        """What holds for any values. The constants that follow a read may have been computed from it."""
        if self.first_read is None:
            return self.program, tuple(self.code.values())
        later = tuple(call.func for call in self.calls[self.first_read :])
        return tuple(self.calls[: self.first_read]), later, tuple(self.layouts), tuple(self.code.values())

    @property
    def constants(self) -> list[float]:
        """The Python floats among the arguments of its calls."""
        parts = (arg for call in self.calls for arg in call.args if type(arg) is tuple and arg[:1] == (float,))
        return [float.fromhex(bits) for _, bits in parts]

    def calls_on(self, argument: int) -> list[Call]:
        """Those that read the values of that argument itself."""
        return [x for x in self.calls if argument in _slots_in((x.args[operation_of(x.func).read], x.kwargs))]

    def depends_on(self, argument: int) -> bool:
        """Whether the values of that argument may reach the result, or its last part if it is a pair."""
        reached = {argument}
        for call in self.calls:
            operation = operation_of(call.func)
            if reached.isdisjoint(_slots_in((call.args[operation.read], call.kwargs))):
                continue
            # A view, or a Python number, may carry them to a tensor that no call names.
            if self.written or (self.reads and not [*_slots_in((call.result,))]):
                return True
            if not (operation.name == "mul" and any(x in _ZEROS for x in call.args)):  # a way to get a shape
                reached.update(_slots_in((call.result,)))
        return not reached.isdisjoint(_slots_in((self.result[-1] if type(self.result) is tuple else self.result,)))

    def repeated(self, t: float, reads: Sequence[object] = ()) -> "Evaluation | None":
        """At another time, with `reads` in place of the values that Python takes out of tensors; None if it raises."""
        first, *others = (x.detach().requires_grad_(x.requires_grad).clone() for x in self.args)
        args = (torch.full_like(first, t) if first.ndim == 0 else first, *others)
        recorder = _Recorder(Evaluation(self.name, self.function, args, self.grad_enabled), iter(reads))
        with torch.set_grad_enabled(self.grad_enabled), suppress(Exception):  # whatever the user's code raises
            recorder.evaluate()
            return recorder.evaluation
        return None


def _slots_in(values: Iterable[object]) -> Iterator[int]:
    for value in values:
        if isinstance(value, Slot):
            yield value.number
        elif isinstance(value, tuple):
            yield from _slots_in(value)


class _Key:
    """A large tuple whose hash is computed once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._parts == other._parts


@lru_cache(maxsize=128)
def _interned(key: _Key) -> _Key:
    """The first of equal keys, so that the tables of plans and traces compare them by identity."""
    return key


def value_bytes(source: Source) -> bytes:
    if isinstance(source, Tensor):
        values = source.detach().to_dense().cpu().resolve_conj().resolve_neg()
        source = (values.float() if values.is_floating_point() and values.itemsize < 4 else values).numpy()
    return source.tobytes()


class Recording:
    """The evaluations of all the user's functions that the steps of one solve call."""

    def __init__(self) -> None:
        self.evaluations: list[Evaluation] = []
        self._key: _Key | None = None

    def evaluate(self, name: str, function: Callable[..., Any], *args: Tensor) -> Any:
        evaluation, self._key = Evaluation(name, function, args, torch.is_grad_enabled()), None
        self.evaluations.append(evaluation)
        try:
            return _Recorder(evaluation, iter(())).evaluate()
        except Exception as error:
            # Some parts of torch cannot run under a mode. A real fault in a torch call is raised again.
            if not is_library(traceback.extract_tb(error.__traceback__)[-1].filename):
                raise
        evaluation.is_complete = False
        return function(*args)

    def of(self, *names: str) -> list[Evaluation]:
        return [each for each in self.evaluations if each.name in names]

    def without(self, *names: str) -> "Recording":
        part = Recording()
        part.evaluations = [each for each in self.evaluations if each.name not in names]
        return part

    @property
    def key(self) -> Hashable:
        if self._key is None:
            self._key = _interned(_Key(tuple([(each.name, each.key) for each in self.evaluations])))
        return self._key

    @property
    def sources(self) -> list[Source]:
        return [source for evaluation in self.evaluations for source in evaluation.sources]

    @property
    def is_complete(self) -> bool:
        return all(evaluation.is_complete for evaluation in self.evaluations)

    @property
    def is_whole_program(self) -> bool:
        """Whether the same calls follow at any time and state, since Python reads no value that it could branch on."""
        return all(each.is_complete and not each.reads and not each.has_unseen_calls for each in self.evaluations)

    @property
    def is_pure(self) -> bool:
        """Whether the functions draw no random numbers, and hand no tensor to each other."""
        made: set[StorageKey] = set()
        for each in self.evaluations:
            read = {storage_of(source) for source in each.sources if isinstance(source, Tensor)}
            if read & made or any(operation_of(call.func).may_draw for call in each.calls):
                return False
            made |= each.written | {storage_of(x) for made_one in each.made if (x := made_one()) is not None} - read
        return True

    @property
    def calls_autograd(self) -> bool:
        return any(call.func is torch.autograd.grad for each in self.evaluations for call in each.calls)

    @property
    def writes_into_sources(self) -> bool:
        """Whether a function writes into a floating-point tensor that it did not make, such as a scratch buffer."""
        tensors = (x for x in self.sources if isinstance(x, Tensor) and (x.is_floating_point() or x.is_complex()))
        return any(map(self.writes_into, tensors))

    def writes_into(self, tensor: Tensor) -> bool:
        return any(storage_of(tensor) in each.written for each in self.evaluations if each.written)


class _Recorder(Interception):
    def __init__(self, evaluation: Evaluation, given_reads: Iterator[object]) -> None:
        super().__init__()
        self.evaluation, self._given_reads = evaluation, given_reads
        self._slots: dict[int, Slot] = {}
        self._alive: list[Tensor] = []  # so that no `id` is used twice
        self._root: FrameType | None = None

    def evaluate(self) -> Any:
        evaluation = self.evaluation
        for tensor in evaluation.args:
            evaluation.layouts.append((self._output(tensor), tensor.shape, tensor.device))
        self._root = sys._getframe()
        try:
            result = self.run(evaluation.function, *evaluation.args)
        finally:
            self._root = None
        evaluation.result = self._input(result)
        evaluation.made = list(map(weakref.ref, self._alive))
        return result

    def call(self, func: TorchFunction, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        operation, evaluation = operation_of(func), self.evaluation
        if operation.kind is Kind.METADATA and not operation.in_place:  # what follows from it shows in later calls
            return func(*args, **kwargs)
        frame: FrameType | None = sys._getframe(1)
        while frame is not self._root and frame is not None:
            evaluation.code[id(frame.f_code)], frame = frame.f_code, frame.f_back
        result = func(*args, **kwargs)
        if isinstance(result, _PYTHON_VALUES) and not [*tensors_in((result,))]:
            result = next(self._given_reads, result)
            evaluation.first_read = evaluation.first_read if evaluation.reads else len(evaluation.calls)
            evaluation.reads.append(copy.deepcopy(result))
        elif (operation.in_place and operation.kind is not Kind.METADATA) or kwargs.get("inplace") or "out" in kwargs:
            evaluation.written.update(map(storage_of, tensors_in((args[:1] if result is None else result,))))
        self._note(func, args, kwargs, result)
        return result

    def note_unseen(self, operator: Operator, args: tuple[Any, ...], kwargs: dict[str, Any], result: object) -> None:
        self.evaluation.has_unseen_calls = True
        self._note(operator, args, kwargs, result)

    def _note(self, func: TorchFunction, args: tuple[Any, ...], kwargs: dict[str, Any], result: object) -> None:
        named = tuple([(name, self._input(value)) for name, value in kwargs.items()]) if kwargs else ()
        parts = func, tuple(map(self._input, args)), named, self._output(result), torch.is_grad_enabled()
        self.evaluation.calls.append(tuple.__new__(Call, parts))  # twice as quick as the constructor

    def _input(self, value: object) -> Hashable:
        if isinstance(value, Tensor):
            return self._slots.get(id(value)) or self._slots.get(id(unwrapped(value))) or self._source(unwrapped(value))
        if type(value) in _PLAIN:
            return value
        if isinstance(value, float):  # by its bits, which tell -0 from 0, and make NaN equal to itself
            return float, value.hex()
        if isinstance(value, tuple | list):
            return isinstance(value, list), *map(self._input, value)
        if isinstance(value, slice):
            return slice, self._input(value.start), self._input(value.stop), self._input(value.step)
        if isinstance(value, np.ndarray):
            self.evaluation.sources.append(value)
            return np.ndarray, value.shape, value.dtype
        if isinstance(value, int | complex | str | np.generic):
            return type(value).__name__, repr(value)
        self.evaluation.is_complete = False  # such as a branch of `torch.cond`
        return object, type(value).__qualname__

    def _source(self, tensor: Tensor) -> Hashable:
        self.evaluation.sources.append(tensor)
        shape = None if tensor.is_nested else tensor.shape
        self.evaluation.layouts.append((shape, tensor.device, tensor.layout, tensor.requires_grad))
        return self._output(tensor)

    def _output(self, value: object) -> Any:
        if not isinstance(value, Tensor):
            return tuple(map(self._output, value)) if isinstance(value, tuple | list) else type(value)
        if (slot := self._slots.get(id(value := unwrapped(value)))) is None:
            slot = self._slots[id(value)] = _slot(len(self._slots), value.dtype)
            self._alive.append(value)
        return slot
