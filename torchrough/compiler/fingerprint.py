"""Whether a trace still belongs to the field, as far as the key of its recording leaves that open."""

import hashlib
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..equation.recording import Recording, Source, value_bytes


def wiring(recording: Recording, inputs: Sequence[object]) -> tuple[int | bytes, ...]:
    """For each tensor that the field reads, its place among a trace's inputs.

    One that is no input has been folded into the trace, so a digest of its values stands for it.
    """
    places = {id(x): place for place, x in enumerate(inputs)}
    return tuple(places[id(x)] if id(x) in places else _by_memory(x, inputs) for x in recording.sources)


def _by_memory(source: Source, inputs: Sequence[object]) -> int | bytes:
    """Dynamo makes a tensor of its own from a NumPy array."""
    if (memory := _memory_of(source)) is not None:
        for place, x in enumerate(inputs):
            if isinstance(x, Tensor) and _memory_of(x) == memory:
                return place
    return hashlib.sha256(value_bytes(source)).digest()


def _memory_of(x: Source) -> Hashable:
    if isinstance(x, np.ndarray):
        return x.ctypes.data, x.shape, x.strides
    if x.requires_grad or x.layout is not torch.strided:
        return None
    return x.data_ptr(), tuple(x.shape), tuple(stride * x.itemsize for stride in x.stride())


class Replay(NamedTuple):
    """What a function does at the time `t`, if Python gets `reads` from its tensors.

    After `t.item()` or `float(weight)` the constants of its calls change with those values. Given the same values
    again, it must make the same calls.
    """

    place: int  # in the recording
    t: float
    reads: list[object]
    program: Hashable

    def holds_for(self, recording: Recording) -> bool:
        return recording.evaluations[self.place].repeated(self.t, self.reads).program == self.program


def replays_of(recording: Recording, times: Sequence[float]) -> list[Replay]:
    reading = [(place, each) for place, each in enumerate(recording.evaluations) if each.reads]
    repeats = ((place, t, evaluation.repeated(t)) for place, evaluation in reading for t in times)
    return [Replay(place, t, again.reads, again.program) for place, t, again in repeats]
