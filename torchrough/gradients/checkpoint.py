"""gradient="checkpoint": gradient checkpointing, with O(√N) memory for N steps."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..equation.spec import SDESpec
from ..loops.run import Run
from ..times import Array
from .field_state import FieldState
from .recompute import Recompute


class Checkpoint(Recompute):
    """Stores the solver's and the field's state every √N steps, and solves each segment again in the backward pass."""

    def __init__(self, run: Run, spec: SDESpec, frozen: Sequence[Tensor]) -> None:
        super().__init__(run, spec, frozen)
        self._kept: list[tuple[Tensor, FieldState]] = []
        self._warned = False

    @functools.cached_property
    def bounds(self) -> Array:
        steps = self.run.path.steps
        # Use a power of two, so that a segment holds a whole number of the compiled loop's blocks.
        length = max(1 << round(math.log2(steps) / 2), self.steps_in_block)
        return np.append(np.arange(0, steps, length), steps)

    def record(self, y: Tensor) -> None:
        self._kept.append((y, FieldState(self.spec.modules, y.device, self._kept[-1][1] if self._kept else None)))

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
        for y, state in reversed(self._kept):
            with state.restored():
                yield y[None]
