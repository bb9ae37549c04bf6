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
from ..times import Array, as_tensor_like
from ..torch_compat.autograd import next_node
from .boundary import Boundary
from .eager import EagerLoop, own_copy, own_rows
from .state import BEFORE_STATUS, RUNNING, STATUS, with_status


@dataclass(frozen=True)
class BoundaryPath(DiscretePath):
    """A path whose intervals have three more columns: the times for `stop` and `project`, and the step's number."""

    boundary_times: Array = field(kw_only=True)  # (steps, 2)
    steps_before: int = 0  # if it is a section of another

    def section(self, start: int, stop: int) -> DiscretePath:
        section = cast(BoundaryPath, super().section(start, stop))
        return replace(section, boundary_times=self.boundary_times[start:stop], steps_before=self.steps_before + start)

    def intervals(self, start: int, stop: int, like: Tensor) -> Tensor:
        numbers = self.steps_before + np.arange(start + 1, stop + 1)
        columns = np.column_stack([self.boundary_times[start:stop], numbers])
        extra = as_tensor_like(columns, like)
        return torch.cat([super().intervals(start, stop, like), extra], dim=1)


@dataclass(frozen=True)
class BoundaryLoop(EagerLoop):
    """A `Loop` on a `BoundaryPath`. With `stop`, its state ends with each path's status."""

    boundary: Boundary
    columns: int  # those of a scheme's state that the field reads
    keeps_nan: bool = False  # through a projection, since a compiled step may report a fault that way

    @property
    def stops(self) -> bool:
        return self.boundary.stops

    def __call__(self, y: Tensor, intervals: Tensor, controls: Tensor, keep: Array) -> Tensor:
        if not self.stops:
            return super().__call__(y, intervals, controls, keep)
        wanted, states, any_stopped = set(keep.tolist()), [y] if keep[0] == 0 else [], False
        y, status = own_copy(y[:, BEFORE_STATUS]), y[:, STATUS].detach()
        first_node = next_node()
        for count, (row, control) in enumerate(zip(intervals, own_rows(controls), strict=True), start=1):
            # The step in which the last path stops is still taken, so that every weight has a gradient, if only 0.
            if any_stopped and not holds_anywhere(status == RUNNING):
                states += [with_status(y, status)] * (len(keep) - len(states))
                break
            times = row.unbind()
            status, stopped = self._checked(times, y, status)
            # A path that the last step lost may be stopped later, and then left out of the loss.
            if not any_stopped and (any_stopped := holds_anywhere(stopped | ~y.isfinite() if y.grad_fn else stopped)):
                use_strong_zeros([y], first_node)
            first_node = next_node()
            y = self._advance(times, y, stopped if any_stopped else None, control)
            if y.grad_fn and (any_stopped or (count == len(controls) and holds_anywhere(~y.isfinite()))):
                use_strong_zeros([y], first_node)
            if count in wanted:
                states.append(with_status(y, status))
        return torch.stack(states)

    def step(self, times: tuple[Tensor, ...], y: Tensor, control: Tensor) -> Tensor:
        if not self.stops:
            return self._advance(times, y, None, control)
        y, status = y[:, BEFORE_STATUS].contiguous(), y[:, STATUS].detach()
        status, stopped = self._checked(times, y, status)
        return with_status(self._advance(times, y, stopped, control), status)

    def _checked(self, times: tuple[Tensor, ...], y: Tensor, status: Tensor) -> tuple[Tensor, Tensor]:
        """The status at the start of this step, and which paths have stopped by then."""
        time, _, number = times[3:6]
        status = torch.where(self.boundary.stop(time, y) & (status == RUNNING), number, status)
        return status, status != RUNNING

    def _advance(self, times: tuple[Tensor, ...], y: Tensor, stopped: Tensor | None, control: Tensor) -> Tensor:
        start, end, h, _, exact_end, _, *stages = times
        before = y
        if stopped is None:
            interval = StepInterval(start, end, h, *stages)
        else:
            y = y.clone()  # the field may write into it, which must not move a stopped path
            held = y if y.shape[1] == self.columns else y[:, : self.columns]
            interval = cast(StepInterval, HeldInterval(start, end, h, stopped, held, *stages))
            if not isinstance(self.scheme, Holding):  # the Itô fitting around it may predict a state by itself
                control = torch.where(stopped, 0, control)
        moved = self.scheme.step(self.field, interval, y, control)
        if self.boundary.projects:
            lost = moved.isnan() if self.keeps_nan else None
            moved = self.boundary.project(exact_end, moved)
            moved = moved if lost is None else torch.where(lost, torch.nan, moved)
        return moved if stopped is None else torch.where(stopped, before, moved)


def all_stopped(state: Tensor) -> bool:
    return not holds_anywhere(state[:, STATUS] == RUNNING)
