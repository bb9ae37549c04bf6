"""The eager loop over a block of steps, and `integrate`, which feeds any loop with the blocks of a path."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..drivers.discrete_path import DiscretePath
from ..schemes.base import FieldFunction, Scheme, StepInterval
from ..times import Array

# loop(y, intervals, controls, keep) steps through a block, and returns the state after each count of steps in
# `keep`, which rises and ends with len(controls).
Loop = Callable[[Tensor, Tensor, Tensor, list[int]], list[Tensor]]
# In a solve that may end early. A small batch takes more steps, or each block would cost more than its work.
_FIRST_VALUES, _FIRST_STEPS = 2**18, (32, 128)


@dataclass(frozen=True)
class EagerLoop:
    """A `Loop` in plain PyTorch, against which the compiled ones are tested."""

    scheme: Scheme
    field: FieldFunction

    @property
    def stops(self) -> bool:
        """Whether the state's last column tells which paths have stopped."""
        return False

    def step(self, times: tuple[Tensor, ...], y: Tensor, control: Tensor) -> Tensor:
        """One step, which is also what the compiler traces. `times` is a row of the intervals."""
        return self.scheme.step(self.field, StepInterval(*times), y, control)

    def __call__(self, y: Tensor, intervals: Tensor, controls: Tensor, keep: list[int]) -> list[Tensor]:
        step, wanted, states = self.step, set(keep), []
        rows, y = zip(*intervals.unbind(1), strict=True), y.contiguous()
        is_kept = True
        for count, (times, control) in enumerate(zip(rows, own_copy(controls), strict=True), start=1):
            y = step(times, y.clone() if is_kept else y, control)
            if is_kept := count in wanted:
                states.append(y)
        return states


def own_copy(tensor: Tensor) -> Tensor:
    """For a field, which may write into its arguments, and call `view` on them."""
    return tensor.clone(memory_format=torch.contiguous_format)


@dataclass(frozen=True)
class Plan:
    """A solve that is ready to run."""

    loop: Loop
    eager: EagerLoop  # the same steps, not compiled
    path: DiscretePath
    outputs: Array  # the counts of steps at which outputs are due; the first is 0
    start: Tensor  # the scheme's state before the first step
    has_ended: Callable[[Tensor], bool] | None = None  # whether no further step can change this state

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
) -> list[Tensor]:
    """From the state `y` after `start` steps, the states after each of the rising counts `stops`."""
    states: list[Tensor] = []
    last = int(stops[-1])
    for low, high in path.blocks(start, last) if has_ended is None else _growing_blocks(path, start, last, y.numel()):
        if has_ended is not None and has_ended(y):
            return states + [y] * (len(stops) - len(states))
        wanted = (stops[len(states) : np.searchsorted(stops, high, "right")] - low).tolist()
        keep = wanted if wanted[-1:] == [high - low] else [*wanted, high - low]
        reached = loop(y, path.intervals(low, high, y), path.read(low, high), keep)
        y = reached[-1]
        states += reached[: len(wanted)]
    return states


def _growing_blocks(path: DiscretePath, low: int, stop: int, values: int) -> Iterator[tuple[int, int]]:
    """Powers of two. Later ones are at most a quarter of the steps so far, which bounds the work after the end."""
    first = min(max(_FIRST_VALUES // values, _FIRST_STEPS[0]), _FIRST_STEPS[1])
    while low < stop:
        high = min(stop, low + min(path.block, 1 << (max(first, low // 4).bit_length() - 1)))
        yield low, high
        low = high
