"""The steps of one solve, and what the driver does over each, read a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..drivers.base import Driver
from ..drivers.foreign import read_moves
from ..drivers.polygon import Polygon, space_time_integral
from ..lifts.backends import pysiglib_lift
from ..lifts.windows import lift_polygon
from ..lifts.words import count_words, reverse_path
from ..limits import MAX_VALUES, check_limit
from ..times import Array, Times

_BLOCK_VALUES = 2**23
_BLOCK_STEPS = 2**13


@dataclass(frozen=True)
class Course:
    """Step i goes from times[i] to times[i + 1]. Its move has shape (batch, width)."""

    times: Array
    read: Callable[[int, int], Tensor]  # the moves of a range of steps
    reverse: Callable[[Tensor], Tensor]  # moves along the same windows run backwards
    block: int  # the most steps to read at once
    held: Tensor | None = None  # all moves, if they are kept in one tensor

    @classmethod
    def along(cls, bm: Any, times: Array, depth: int, space_time: bool = False) -> "Course":
        """`times` are rising, and located on the driver. `depth` and `space_time` are the scheme's."""
        batch, channels = bm.shape[0], math.prod(bm.shape[1:])
        size = batch * (channels if depth == 1 else count_words(channels + 1, depth))
        check_limit("values in one step's lift", size, MAX_VALUES, "Use a smaller batch or fewer channels.")

        def reverse(moves: Tensor) -> Tensor:
            return -moves if depth == 1 else reverse_path(moves, channels + 1, depth)

        if not isinstance(bm, Driver):
            block = _steps_in_block(size)
            course = cls(
                times, lambda low, high: read_moves(bm, times[low : high + 1], depth, space_time), reverse, block
            )
            # torchsde draws new areas when it splits an interval, so they are read once.
            return course if depth == 1 else course.holding(course.read_all())
        polygon = bm._polygon(Times(times))
        block = _steps_in_block(size + len(polygon.cells) * batch * channels // (len(times) - 1))
        course = cls(times, lambda low, high: _moves_of(polygon.windows(low, high), depth, space_time), reverse, block)
        return course.holding(course.read_all()) if polygon.cells.requires_grad else course

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def blocks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        return ((low, min(low + self.block, stop)) for low in range(start, stop, self.block))

    def read_all(self) -> Tensor:
        return torch.cat([self.read(low, high) for low, high in self.blocks(0, self.steps)])

    def holding(self, moves: Tensor) -> "Course":
        return replace(self, read=lambda start, stop: moves[start:stop], held=moves)

    def section(self, start: int, stop: int) -> "Course":
        def read(low: int, high: int) -> Tensor:
            return self.read(start + low, start + high)

        held = None if self.held is None else self.held[start:stop]
        return replace(self, times=self.times[start : stop + 1], read=read, held=held)

    def backwards(self) -> "Course":
        def read(start: int, stop: int) -> Tensor:
            return self.reverse(self.read(self.steps - stop, self.steps - start).flip(0))

        course = replace(self, times=self.times[::-1], read=read)
        return course if self.held is None else course.holding(read(0, self.steps))

    def clocks(self, start: int, stop: int, like: Tensor) -> Tensor:
        """Shape (steps, 3): the fields of each step's `Clock`."""
        times = self.times[start : stop + 1]
        rows = np.stack([times[:-1], times[1:], np.diff(times)], axis=1)
        return torch.from_numpy(rows).to(like.dtype).to(like.device)


def _steps_in_block(values_per_step: int) -> int:
    """A power of two, so that the compiled loop's own blocks fit in whole."""
    return min(_BLOCK_STEPS, 1 << max(0, (_BLOCK_VALUES // values_per_step).bit_length() - 1))


def _moves_of(polygon: Polygon, depth: int, space_time: bool) -> Tensor:
    if depth > 1:
        return lift_polygon(polygon, lambda points, _: pysiglib_lift(points, depth, log=False), with_time=True)
    parts = [polygon.increments(), *([polygon.map_segments(space_time_integral)] if space_time else [])]
    parts = [part.reshape(*part.shape[:2], -1) for part in parts]
    return torch.cat(parts, dim=2) if space_time else parts[0]
