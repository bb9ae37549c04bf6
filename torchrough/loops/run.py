"""A solve that is ready to run, and `integrate`, which feeds any loop with the blocks of a path."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import is_unrecorded
from ..drivers.discrete_path import DiscretePath
from ..drivers.undrawn import Controls
from ..native.pages import LARGE_BYTES, on_huge_pages
from ..times import Array
from .eager import EagerLoop, Loop
from .restarts import Restarts

# In a solve that may end early. A small batch takes more steps, or each block would cost more than its work.
_FIRST_VALUES, _FIRST_STEPS = 2**18, (32, 128)
_Controls = TypeVar("_Controls", bound=Controls)


@runtime_checkable
class Compiled(Protocol):
    """A compiled loop, with what it offers to the gradient modes and to adaptive steps."""

    def __call__(self, y: Tensor, intervals: Tensor, controls: Controls, keep: Array) -> Tensor:
        """As any `Loop`, but the controls may be undrawn."""

    def compiles(self, y: Tensor, controls: Tensor) -> bool:
        """Whether steps from `y` with such controls run compiled. The first call builds them."""

    def steps_within(self, values: int, y: Tensor) -> float:
        """How many steps from `y` keep at most so many values for their gradient; 0 if that is not known."""

    def restarting(self, restarts: Restarts) -> Loop:
        """The loop for one block of steps with these restarts."""


@dataclass(frozen=True)
class Run:
    """A plan, together with the field, the start and the path of one call."""

    loop: Loop
    eager: EagerLoop  # the same steps, not compiled
    path: DiscretePath
    outputs: Array  # the counts of steps at which outputs are due; the first is 0
    start: Tensor  # the state before the first step
    has_ended: Callable[[Tensor], bool] | None = None  # whether no further step can change this state
    compiled: Compiled | None = None  # `loop` without any progress bar, if it was asked to compile

    @property
    def loop_name(self) -> str:
        """How the steps so far have run."""
        return getattr(self.loop, "name", "eager")

    def first_step(self, y: Tensor) -> Tensor:
        """The state after one eager step from `y`, detached."""
        return integrate(self.eager, self.path, y, 0, np.array([1]))[0].detach()


def integrate(
    loop: Loop,
    path: DiscretePath,
    y: Tensor,
    start: int,
    stops: Array,
    has_ended: Callable[[Tensor], bool] | None = None,
) -> Tensor:
    """From the state `y` after `start` steps, the states after each of the rising counts `stops`, stacked."""

    def read(low: int, high: int, y: Tensor) -> tuple[Tensor, Any]:
        return path.intervals(low, high, y), path.read(low, high) if undrawn is None else undrawn[low:high]

    last, undrawn = stops.item(-1), path.undrawn if path.undrawn is not None and isinstance(loop, Compiled) else None
    path = path if undrawn is None else path.in_long_blocks()
    blocks = path.blocks(start, last) if has_ended is None else _growing_blocks(path, start, last, y.numel())
    return in_blocks(loop, read, blocks, y, stops, has_ended)


def in_blocks(
    loop: Callable[[Tensor, Tensor, _Controls, Array], Tensor],
    read: Callable[[int, int, Tensor], tuple[Tensor, _Controls]],
    blocks: Iterable[tuple[int, int]],
    y: Tensor,
    stops: Array,
    has_ended: Callable[[Tensor], bool] | None = None,
) -> Tensor:
    """As `integrate`, over the ranges of steps `blocks`, whose intervals and controls `read` gives."""
    parts, done, last = [], 0, stops.item(-1)
    for low, high in blocks:
        if has_ended is not None and has_ended(y):
            parts.append(y.expand(len(stops) - done, *y.shape))
            break
        due = len(stops) if high == last else int(stops.searchsorted(high, "right"))
        keep = stops[done:due] - low if low else stops[:due]
        if has_extra_state := due == done or stops.item(due - 1) < high:
            keep = np.append(keep, high - low)
        reached = loop(y, *read(low, high, y), keep)
        if due > done:
            parts.append(reached[:-1] if has_extra_state else reached)
        y, done = (reached[-1] if high < last else y), due
    return _joined(parts)


def _joined(parts: list[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    if sum([part.nbytes for part in parts]) < LARGE_BYTES or not all(map(is_unrecorded, parts)):
        return torch.cat(parts)
    return torch.cat(parts, out=on_huge_pages(parts[0].new_empty(sum(map(len, parts)), *parts[0].shape[1:])))


def _growing_blocks(path: DiscretePath, low: int, stop: int, values: int) -> Iterator[tuple[int, int]]:
    """Powers of two. Later ones are at most a quarter of the steps so far, which bounds the work after the end."""
    first = min(max(_FIRST_VALUES // values, _FIRST_STEPS[0]), _FIRST_STEPS[1])
    while low < stop:
        high = min(stop, low + min(path.block, 1 << (max(first, low // 4).bit_length() - 1)))
        yield low, high
        low = high
