"""The eager loop, and the walk along a course that all loops share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..schemes.base import Clock, FieldFunction, Scheme
from ..times import Array
from .course import Course

# loop(y, clocks, moves, keep) steps through a block, and returns the state after each count of steps in
# `keep`, which rises and ends with len(moves).
Loop = Callable[[Tensor, Tensor, Tensor, list[int]], list[Tensor]]


@dataclass(frozen=True)
class PlainLoop:
    scheme: Scheme
    field: FieldFunction

    def __call__(self, y: Tensor, clocks: Tensor, moves: Tensor, keep: list[int]) -> list[Tensor]:
        step, field, wanted, states = self.scheme.step, self.field, set(keep), []
        # Plain layouts, so that a field may call `view` on its arguments.
        y, moves = y.contiguous(), moves.contiguous()
        for count, (start, end, h, move) in enumerate(zip(*clocks.unbind(1), moves, strict=True), start=1):
            y = step(field, Clock(start, end, h), y, move)
            if count in wanted:
                states.append(y)
        return states


def walk(loop: Loop, course: Course, y: Tensor, start: int, stops: Array) -> list[Tensor]:
    """From the state `y` after `start` steps, the states after each of the rising counts `stops`."""
    states: list[Tensor] = []
    for low, high in course.blocks(start, int(stops[-1])):
        wanted = (stops[len(states) : np.searchsorted(stops, high, "right")] - low).tolist()
        keep = wanted if wanted[-1:] == [high - low] else [*wanted, high - low]
        reached = loop(y, course.clocks(low, high, y), course.read(low, high), keep)
        y = reached[-1]
        states += reached[: len(wanted)]
    return states
