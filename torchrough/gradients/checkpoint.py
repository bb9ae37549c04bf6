"""gradient="checkpoint": memory that grows as the root of the number of steps."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..random_state import RandomState
from ..solve.loop import Plan
from ..times import Array
from .recompute import Recompute


class Checkpoint(Recompute):
    """The gradient mode that keeps the state, and that of the random generators, every √N steps."""

    def __init__(self, plan: Plan, owners: Sequence[Any], frozen: Sequence[Tensor]) -> None:
        super().__init__(plan, owners, frozen)
        self._kept: list[tuple[Tensor, RandomState]] = []
        self._warned = False

    @property
    def bounds(self) -> Array:
        steps = self.plan.path.steps
        # A power of two, so that the compiled loop's own blocks fit in whole.
        return np.append(np.arange(0, steps, 1 << round(math.log2(steps) / 2)), steps)

    def record(self, segment: int, y: Tensor) -> None:
        self._kept.append((y, RandomState(y.device)))

    def check_rebuilt(self, found: Tensor, stored: Tensor) -> None:
        tolerance = math.sqrt(torch.finfo(stored.dtype).eps) * stored.nan_to_num(0, 0, 0).abs().amax()
        if not self._warned and ((found - stored).abs() > tolerance).any():
            self._warned = True
            warn(
                "The gradient cannot be trusted: the backward pass solved a segment again, and got another path. Draw "
                "the field's random numbers from torch's global generator, in one thread, and call `backward` before "
                'changing what it reads; or use gradient="backprop".'
            )

    def recover(self, ys: Tensor) -> Iterator[Tensor]:
        for y, random_state in reversed(self._kept):
            with random_state.restored():
                yield y
