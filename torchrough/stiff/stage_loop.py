"""The loop of a Chebyshev solve, which gives each step its number of stages."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from ..equation.buffers import Buffers
from ..loops.boundary_loop import BoundaryLoop
from ..loops.eager import EagerLoop, Loop
from ..loops.run import Compiled
from ..random_state import undoable_draws
from ..times import Array, as_tensor_like
from .stage_control import Attempt, StageControl
from .stage_groups import in_groups, with_registers

# A compiled loop takes a block of steps before they are checked. The block grows while all stand.
_FIRST_STEPS, _GROWTH, _MOST_STEPS, _MOST_VALUES = 16, 4, 1024, 2**18


class _Named(Compiled, Protocol):
    name: str


class CompiledStages(NamedTuple):
    """The compiled loops of a `GroupLoop` and of a `PowerMethod`."""

    groups: _Named
    power_method: Compiled


@dataclass(frozen=True)
class StageLoop(EagerLoop):
    """A `Loop` on a `BoundaryPath`. `steps` takes the steps, unless they are `compiled`."""

    steps: EagerLoop
    columns: int  # of the equation's state
    control: StageControl
    modules: tuple[nn.Module, ...]
    compiled: CompiledStages | None = None
    _block: list[int] = field(default_factory=lambda: [_FIRST_STEPS])

    @property
    def stops(self) -> bool:
        return self.steps.stops

    @property
    def name(self) -> str:
        return "eager" if self.compiled is None else self.compiled.groups.name

    def __call__(self, y: Tensor, intervals: Tensor, controls: Tensor, keep: Array) -> Tensor:
        first, done, parts = int(intervals[0, -1]) - 1, 0, [y[None]] if keep[0] == 0 else []
        while done < len(controls):
            choices = self.control.choices[first + done : first + len(controls)]
            ahead = keep[keep.searchsorted(done, "right") :] - done
            if choices[0, 0]:
                choices = choices[: np.append(choices[:, 0], 0).argmin()]
                due, taken = ahead[ahead <= len(choices)], len(choices)
                states = self._taken(y, intervals[done:], controls[done:], np.union1d(due, [taken]), choices)
                kept = states[: len(due)]
            else:
                states = self._accepted(first + done, y, intervals[done:], controls[done:])
                due, taken = ahead[: ahead.searchsorted(len(states), "right")], len(states)
                kept = states if len(due) == taken else states[due - 1]
            parts += [kept] if len(due) else []
            y, done = states[-1], done + taken
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _accepted(self, step: int, y: Tensor, intervals: Tensor, controls: Tensor) -> Tensor:
        """The states after one or more new steps."""
        is_compiled, accepted = self._groups(y, controls) is not None, 0
        while not accepted:
            most = min(self._block[0], max(1, _MOST_VALUES // y.numel())) if is_compiled else 1
            choices, buffers = self.control.proposed(step, y.detach(), intervals[:most]), Buffers(self.modules)
            keep = np.arange(1, len(choices) + 1)
            with undoable_draws(y.device) as generators:
                states = self._taken(y, intervals, controls, keep, choices)
                rows = intervals[: len(keep)], controls[: len(keep)].detach()
                attempt = Attempt(step, y.detach(), *rows, choices, states.detach())
                accepted = self.control.accept(attempt, self._probe)
                if not accepted:  # a compiled step has no such effects, and any other is taken alone
                    generators.restore()
                    buffers.restore()
            self._block[0] = min(_GROWTH * most, _MOST_STEPS) if accepted == len(keep) else 1
        if accepted < len(keep) and states.requires_grad:  # or 0 × NaN from the rejected steps would spoil the gradient
            return self._taken(y, intervals, controls, keep[:accepted], choices[:accepted])
        return states[:accepted]

    def _taken(self, y: Tensor, intervals: Tensor, controls: Tensor, keep: Array, choices: Array) -> Tensor:
        intervals, controls = intervals[: len(choices)], controls[: len(choices)]
        if (groups := self._groups(y, controls)) is not None:
            return in_groups(groups, self.columns, y, intervals, controls, keep, choices)
        times = intervals if isinstance(self.steps, BoundaryLoop) else intervals[:, :3]
        return self.steps(y, torch.cat([times, as_tensor_like(choices, times)], dim=1), controls, keep)

    def _groups(self, y: Tensor, controls: Tensor) -> Loop | None:
        if self.compiled is None or not self.compiled.groups.compiles(with_registers(y, self.columns), controls):
            return None
        return self.compiled.groups

    @property
    def _probe(self) -> Compiled | None:
        """Beside Inductor's blocks, compiling the power method would cost more than it saves."""
        return self.compiled.power_method if self.compiled is not None and self.name == "kernel" else None
