"""Whether a trace still belongs to the field, as far as the key of its recording leaves that open."""

import hashlib
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import shares_memory_with_numpy
from ..equation.recording import Recording, Source, value_bytes


def wiring(recording: Recording, inputs: Sequence[object]) -> tuple[int | bytes | None, ...]:
    """For each tensor that the field reads, its place among a trace's inputs.

    One that is no input has been folded into the trace, so a digest of its values stands for it. But the trace may
    compute one that comes from NumPy, as in `data[0]`, from an array that is an input. Such a tensor gets None.
    """
    places = {id(x): place for place, x in enumerate(inputs)}
    return tuple([places[id(x)] if id(x) in places else _by_memory(x, inputs) for x in recording.sources])


def _by_memory(source: Source, inputs: Sequence[object]) -> int | bytes | None:
    """Dynamo makes a tensor of its own from a NumPy array."""
    if (memory := _memory_of(source)) is not None:
        for place, x in enumerate(inputs):
            if isinstance(x, Tensor) and _memory_of(x) == memory:
                return place
    if not isinstance(source, Tensor) or shares_memory_with_numpy(source):
        return None
    return hashlib.sha256(value_bytes(source)).digest()


def _memory_of(x: Source) -> Hashable:
    if isinstance(x, np.ndarray):
        return x.ctypes.data, x.shape, x.strides
    if x.requires_grad or x.layout is not torch.strided:
        return None
    return x.data_ptr(), tuple(x.shape), tuple(stride * x.itemsize for stride in x.stride())


class Replay(NamedTuple):
    """What a function does at one of the trial times, if Python gets `reads` from its tensors.

    After `t.item()` or `float(weight)` the constants of its calls change with those values. Given the same values
    again, it must make the same calls.
    """

    place: int  # in the recording
    trial: int
    reads: list[object]
    program: Hashable

    def holds_for(self, recording: Recording, times: Sequence[float]) -> bool | None:
        """None if that cannot be told, because an old value does not fit, as an index may not."""
        evaluation = recording.evaluations[self.place]
        # Python sees no other trace of the time, so after the same reads it does the same at any time.
        is_repeated = _are_same_numbers(evaluation.reads, self.reads)
        again = evaluation if is_repeated else evaluation.repeated(times[self.trial], self.reads)
        return None if again is None or self.program is None else again.program == self.program


def _are_same_numbers(first: list[object], second: list[object]) -> bool:
    return all(isinstance(x, int | float) for x in (*first, *second)) and repr(first) == repr(second)


def replays_of(recording: Recording, times: Sequence[float]) -> list[Replay]:
    reading = [(place, each) for place, each in enumerate(recording.evaluations) if each.reads]
    repeats = ((place, trial, each.repeated(t)) for place, each in reading for trial, t in enumerate(times))
    return [
        Replay(place, trial, again.reads if again else [], again and again.program) for place, trial, again in repeats
    ]
