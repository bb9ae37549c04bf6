"""gradient="checkpoint": keep the state every √N steps."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from .random_state import RandomState
from .replay import Leg, Starts


class Checkpoints(Starts):
    def __init__(self, leg: Leg) -> None:
        steps = leg.course.steps
        # A power of two, so that the compiled loop's own blocks fit in whole.
        self.bounds = np.append(np.arange(0, steps, 1 << round(math.log2(steps) / 2)), steps)
        self._kept: list[tuple[Tensor, RandomState]] = []

    def record(self, segment: int, y: Tensor) -> None:
        self._kept.append((y, RandomState(y.device)))

    def recover(self, ys: Tensor) -> Iterator[Tensor]:
        for y, random_state in reversed(self._kept):
            with random_state.restored():
                yield y
