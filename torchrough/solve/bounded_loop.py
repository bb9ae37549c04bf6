"""The eager loop of a solve with `stop` or `project`."""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..derivatives.strong_zeros import use_strong_zeros
from ..derivatives.transforms import holds_anywhere
from ..drivers.discrete_path import DiscretePath
from ..schemes.base import StepInterval
from ..schemes.holding import HeldInterval, Holding
from ..times import Array
from ..torch_compat.autograd import next_node
from .boundary import Boundary
from .loop import EagerLoop, own_copy


@dataclass(frozen=True)
class BoundedPath(DiscretePath):
    """A path whose intervals have two more columns: the times that `stop` and `project` get, whatever the inset."""

    watched_at: Array = field(kw_only=True)  # the start of each step, as `stop` gets it

    def section(self, start: int, stop: int) -> DiscretePath:
        return replace(cast(BoundedPath, super().section(start, stop)), watched_at=self.watched_at[start:stop])

    def intervals(self, start: int, stop: int, like: Tensor) -> Tensor:
        times = np.stack([self.watched_at[start:stop], self.times[start + 1 : stop + 1]], axis=1)
        extra = torch.from_numpy(times).to(like.dtype).to(like.device)
        return torch.cat([super().intervals(start, stop, like), extra], dim=1)


@dataclass(frozen=True)
class BoundedLoop(EagerLoop):
    """A `Loop` on a `BoundedPath`. With `stop`, its state has one more column, which is 1 on a path that has stopped.

    So the state alone says how to go on, as checkpoints and the kernel need.
    """

    boundary: Boundary
    columns: int  # those of a scheme's state that the field reads
    keeps_nan: bool = False  # through a projection, since a compiled step may report a fault that way

    @property
    def stops(self) -> bool:
        return self.boundary.stops

    def __call__(self, y: Tensor, intervals: Tensor, controls: Tensor, keep: list[int]) -> list[Tensor]:
        if not self.stops:
            return super().__call__(y, intervals, controls, keep)
        return self._until_stopped(own_copy(y[:, :-1]), y[:, -1:] != 0, intervals, own_copy(controls), keep)

    def step(self, times: tuple[Tensor, ...], y: Tensor, control: Tensor) -> Tensor:
        if not self.stops:
            return self._advance(times, y, None, control)
        y, stopped = y[:, :-1].contiguous(), y[:, -1:] != 0
        stopped = stopped | self.boundary.stop(times[3], y)
        return flagged(self._advance(times, y, stopped, control), stopped)

    def _until_stopped(
        self, y: Tensor, stopped: Tensor, intervals: Tensor, controls: Tensor, keep: list[int]
    ) -> list[Tensor]:
        wanted, states, any_stopped = set(keep), list[Tensor](), False
        for count, (row, control) in enumerate(zip(intervals, controls, strict=True), start=1):
            # The step in which the last path stops is still taken, so that every weight has a gradient, if only 0.
            if any_stopped and not holds_anywhere(~stopped):
                return states + [flagged(y, stopped)] * (len(keep) - len(states))
            times = row.unbind()
            stopped = stopped | self.boundary.stop(times[3], y)
            first_node, any_stopped = next_node(), any_stopped or holds_anywhere(stopped)
            y = self._advance(times, y, stopped if any_stopped else None, control)
            # A path that this step loses may be stopped by the next, and then left out of the loss.
            if y.grad_fn is not None and (any_stopped or holds_anywhere(~y.isfinite())):
                use_strong_zeros([y], first_node)
            if count in wanted:
                states.append(flagged(y, stopped))
        return states

    def _advance(self, times: tuple[Tensor, ...], y: Tensor, stopped: Tensor | None, control: Tensor) -> Tensor:
        start, end, h, _, exact_end = times
        before = y
        if stopped is None:
            interval = StepInterval(start, end, h)
        else:
            y = y.clone()  # the field may write into it, which must not move a stopped path
            held = y if y.shape[1] == self.columns else y[:, : self.columns]
            interval = cast(StepInterval, HeldInterval(start, end, h, stopped, held))
            if not isinstance(self.scheme, Holding):  # the Itô fitting around it may predict a state by itself
                control = torch.where(stopped, 0, control)
        moved = self.scheme.step(self.field, interval, y, control)
        if self.boundary.projects:
            lost = moved.isnan() if self.keeps_nan else None
            moved = self.boundary.project(exact_end, moved)
            moved = moved if lost is None else torch.where(lost, torch.nan, moved)
        return moved if stopped is None else torch.where(stopped, before, moved)


def flagged(y: Tensor, stopped: Tensor) -> Tensor:
    return torch.cat([y, stopped.to(y.dtype)], dim=1)


def all_stopped(state: Tensor) -> bool:
    return not holds_anywhere(state[:, -1] == 0)
