"""The range of the values in a tensor that depends on neither time nor the state, such as `parameter.exp()`."""

from collections.abc import Hashable, Iterable

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import shares_memory_with_numpy, storage_of, unwrapped
from ..torch_compat.autograd import version_of
from ..torch_compat.functorch import outside_transforms
from .intervals import Interval


class Ranges:
    """Reads ranges on the CPU, where that is free."""

    def start_evaluation(self) -> None:
        pass

    def number_of_call(self, *call: object) -> int:
        return 0

    def note_results(self, call: int, results: Iterable[Tensor]) -> None:
        pass

    def of(self, tensor: Tensor) -> Interval:
        with outside_transforms():
            low, high = unwrapped(tensor).detach().aminmax()
            return Interval(float(low), float(high))


class RememberedRanges(Ranges):
    """Reads each range once in a solve, since the host must wait for a device to answer.

    Each evaluation computes its constants anew. By value numbering, equal calls on equal operands get one number.
    """

    def __init__(self) -> None:
        self._calls: dict[Hashable, int] = {}
        self._results: dict[Hashable, tuple[int, int]] = {}  # of this evaluation: the call, and which of its results
        self._ranges: dict[Hashable, Interval] = {}

    def start_evaluation(self) -> None:
        self._results.clear()

    def number_of_call(self, *call: object) -> int:
        return self._calls.setdefault(self._described(call), len(self._calls))

    def note_results(self, call: int, results: Iterable[Tensor]) -> None:
        self._results |= {_contents(result): (call, place) for place, result in enumerate(results)}

    def of(self, tensor: Tensor) -> Interval:
        if (key := self._described(tensor)) not in self._ranges:
            self._ranges[key] = super().of(tensor)
        return self._ranges[key]

    def _described(self, value: object) -> Hashable:
        if isinstance(value, Tensor):
            return self._results.get(contents := _contents(value), contents)
        if isinstance(value, slice):
            return slice, self._described((value.start, value.stop, value.step))
        if isinstance(value, tuple | list | dict):
            return type(value), tuple(map(self._described, value.items() if isinstance(value, dict) else value))
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        return (type(value), value) if isinstance(value, Hashable) else object()


def _contents(tensor: Tensor) -> Hashable:
    """Equal for two tensors only if they read the same memory, which torch has not written in between."""
    if tensor.layout is not torch.strided or shares_memory_with_numpy(tensor):
        return object()
    layout = tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype
    return storage_of(tensor), layout, version_of(tensor)
