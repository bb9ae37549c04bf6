"""A driver over the steps of one solve: the control of each step, read a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..limits import MAX_VALUES, check_limit
from ..signatures.words import count_words, reverse_path
from ..times import Array, as_tensor_like
from .undrawn import Undrawn

_BLOCK_VALUES = 2**23
_BLOCK_STEPS = 2**13
_PAST_ZERO = 1e-36  # which float32 can still tell from 0


class ControlType(NamedTuple):
    """What a scheme reads of the path over one step, which is that step's control."""

    depth: int = 1  # 1 is the increment; more is the flat signature, with time as the last channel
    space_time: bool = False  # whether the increment is followed by its integral over the step, torchsde's U

    def count_values(self, batch: int, channels: int) -> int:
        """The size of one step's increment or lift, or an error if that is too large."""
        values = batch * (channels if self.depth == 1 else count_words(channels + 1, self.depth))
        check_limit("values in one step's lift", values, MAX_VALUES, "Use a smaller batch or fewer channels.")
        return values


class Inset(NamedTuple):
    """A margin of rounding's size at both ends of each step. The two cancel in a method of order 2 or more."""

    relative: float  # to the size of the times
    drift: float  # relative to their distance from `origin`
    origin: float
    exact: tuple[float, ...] = ()  # times that get no margin

    def margins(self, times: Array) -> Array:
        scale, distance = np.maximum(np.abs(times), abs(self.origin)), np.abs(times - self.origin)
        return self.relative * scale + self.drift * distance + _PAST_ZERO

    def ends(self, times: Array) -> tuple[Array, Array]:
        """The start and the end of each step between the rising or falling `times`."""
        margins, lengths = self.margins(times), np.diff(times)
        for time in self.exact:
            margins[times == time] = 0
        late, early = (np.copysign(np.minimum(m, np.abs(lengths) / 4), lengths) for m in (margins[:-1], margins[1:]))
        return times[:-1] + late, times[1:] - early


@dataclass(frozen=True)
class DiscretePath:
    """A sequence of steps, from times[i] to times[i + 1], each with a control of shape (batch, width)."""

    times: Array
    read: Callable[[int, int], Tensor]  # the controls of a range of steps
    reverse: Callable[[Tensor], Tensor]  # the controls of the same steps run backwards
    block: int  # the most steps to read at once
    held: Tensor | None = None  # all controls, if they are kept in one tensor
    inset: Inset | None = None  # for a field that may jump where two steps meet
    undrawn: Undrawn | None = None  # all controls, if the kernel may draw them

    @classmethod
    def reading(
        cls, read: Callable[[int, int], Tensor], times: Array, control_type: ControlType, channels: int, values: int
    ) -> "DiscretePath":
        """`values` is how many numbers `read` handles for each step."""

        def reverse(controls: Tensor) -> Tensor:
            return -controls if control_type.depth == 1 else reverse_path(controls, channels + 1, control_type.depth)

        # A power of two, so that the compiled loop's own blocks fit in whole.
        return cls(times, read, reverse, min(_BLOCK_STEPS, 1 << max(0, (_BLOCK_VALUES // values).bit_length() - 1)))

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def blocks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        return ((low, min(low + self.block, stop)) for low in range(start, stop, self.block))

    def in_long_blocks(self) -> "DiscretePath":
        """For a loop that takes the controls undrawn, when their size sets no limit."""
        return replace(self, block=_BLOCK_STEPS)

    def read_all(self) -> Tensor:
        return torch.cat([self.read(low, high) for low, high in self.blocks(0, self.steps)])

    def holding(self, controls: Tensor) -> "DiscretePath":
        return replace(self, read=lambda start, stop: controls[start:stop], held=controls, undrawn=None)

    def section(self, start: int, stop: int) -> "DiscretePath":
        def read(low: int, high: int) -> Tensor:
            return self.read(start + low, start + high)

        held = None if self.held is None else self.held[start:stop]
        undrawn = None if self.undrawn is None else self.undrawn[start:stop]
        return replace(self, times=self.times[start : stop + 1], read=read, held=held, undrawn=undrawn)

    def backwards(self) -> "DiscretePath":
        def read(start: int, stop: int) -> Tensor:
            return self.reverse(self.read(self.steps - stop, self.steps - start).flip(0))

        path = replace(self, times=self.times[::-1], read=read, undrawn=None)
        return path if self.held is None else path.holding(read(0, self.steps))

    def intervals(self, start: int, stop: int, like: Tensor) -> Tensor:
        """Shape (steps, 3): the fields of each step's `StepInterval`."""
        times = self.times[start : stop + 1]
        rows = np.empty((len(times) - 1, 3))
        rows[:, 0], rows[:, 1] = (times[:-1], times[1:]) if self.inset is None else self.inset.ends(times)
        np.subtract(times[1:], times[:-1], out=rows[:, 2])
        return as_tensor_like(rows, like)
