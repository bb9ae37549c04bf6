"""Chebyshev steps as rows of a few stages each, so that one compiled row serves every number of stages."""

import functools
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..loops.boundary_loop import BoundaryLoop, BoundaryPath
from ..loops.eager import EagerLoop, Loop
from ..loops.run import in_blocks
from ..loops.state import RUNNING, STATUS
from ..schemes.chebyshev import DAMPINGS, STAGES_IN_GROUP, Registers, StageGroup, Weights, weights_of
from ..times import Array, as_tensor_like

_TIMES, _WEIGHTS = 6, len(Weights._fields)  # columns: of a `BoundaryPath`, and of each stage
_CONTROL_VALUES = 2**20  # in one call, since each row has a copy of its step's control


@dataclass(frozen=True)
class GroupLoop(EagerLoop):
    """A loop over groups of stages. Its state is the `Registers`, each of so many `columns`, and then that of `steps`.

    Its intervals are those of a `BoundaryPath`, then each stage's `Weights`, and whether it is the first and the last.
    """

    steps: EagerLoop
    columns: int

    @property
    def stops(self) -> bool:
        return self.steps.stops

    def step(self, times: tuple[Tensor, ...], y: Tensor, control: Tensor) -> Tensor:
        n, has_boundary = self.columns, isinstance(self.steps, BoundaryLoop)
        before, state = Registers(y[:, :n], y[:, n : 2 * n], y[:, 2 * n : 3 * n]), y[:, 3 * n :].contiguous()
        weights = [Weights(*times[start : start + _WEIGHTS]) for start in range(_TIMES, len(times) - 2, _WEIGHTS)]
        group = StageGroup(weights, before, times[-2] > 0, times[-1] > 0)
        moved = self.steps.step((*times[: _TIMES if has_boundary else 3], cast(Any, group)), state, control)
        reached = torch.where(group.is_last, moved[:, :n], state[:, :n])  # so `project` acts after the last alone
        after = list(group.registers)
        if self.stops:
            after = [torch.where(moved[:, STATUS] == RUNNING, new, old) for new, old in zip(after, before, strict=True)]
        return torch.cat([*after, reached, moved[:, n:]], dim=1)


@dataclass(frozen=True)
class GroupPath(BoundaryPath):
    """A path with one typical group for each step, on which the compiler can try a `GroupLoop`."""

    def intervals(self, start: int, stop: int, like: Tensor) -> Tensor:
        groups = _groups_of(2 * STAGES_IN_GROUP, DAMPINGS[0])[np.arange(start, stop) % 2]
        return torch.cat([super().intervals(start, stop, like), as_tensor_like(groups, like)], dim=1)


def with_registers(y: Tensor, columns: int) -> Tensor:
    return torch.nn.functional.pad(y, (3 * columns, 0))


def in_groups(
    loop: Loop, columns: int, y: Tensor, intervals: Tensor, controls: Tensor, keep: Array, choices: Array
) -> Tensor:
    """Steps by a loop over their groups. `choices` has the number of stages and the damping of each."""
    groups = choices[:, 0] // STAGES_IN_GROUP
    step_of = torch.from_numpy(np.repeat(np.arange(len(groups)), groups)).to(y.device)
    table = as_tensor_like(np.concatenate([_groups_of(*choice) for choice in choices.tolist()]), y)

    def read(low: int, high: int, _: Tensor) -> tuple[Tensor, Tensor]:
        steps = step_of[low:high]
        return torch.cat([intervals.index_select(0, steps), table[low:high]], dim=1), controls.index_select(0, steps)

    most = max(4, _CONTROL_VALUES // controls[0].numel())
    blocks = ((low, min(low + most, len(table))) for low in range(0, len(table), most))
    stops = np.append(0, groups.cumsum())[keep]
    return in_blocks(loop, read, blocks, with_registers(y, columns), stops)[..., 3 * columns :].contiguous()


@functools.lru_cache(maxsize=64)
def _groups_of(stages: int, damping: int) -> Array:
    weights = weights_of(stages, damping).reshape(-1, STAGES_IN_GROUP * _WEIGHTS)
    places = np.arange(len(weights))
    return np.column_stack([weights, places == 0, places == len(weights) - 1])
