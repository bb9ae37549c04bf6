"""gradient="reversible" and the adjoint: get earlier states back by stepping along the reversed path."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from .plain import walk
from .random_state import RandomState
from .replay import Leg, Starts

_SEGMENT_STEPS = 8


class Retrace(Starts):
    """Restarts from each stored output, and warns if it arrives further from one than `tolerance`."""

    def __init__(self, leg: Leg, tolerance: float) -> None:
        self._leg, self._tolerance = leg, tolerance
        self.bounds = np.union1d(np.arange(0, leg.course.steps, _SEGMENT_STEPS), leg.outputs)

    def record(self, segment: int, y: Tensor) -> None:
        if segment > 0:
            return
        before = RandomState(y.device)
        first = self._first_step(y)
        # Another thread may have moved the generator.
        if RandomState(y.device) != before and any((self._first_step(y) - first).nan_to_num().any() for _ in range(32)):
            raise ValueError(
                "The field draws random numbers, so its path cannot be retraced. Turn dropout off, or use "
                '`sdeint` or `rdeint` with gradient="checkpoint".'
            )

    def _first_step(self, y: Tensor) -> Tensor:
        return walk(self._leg.plain, self._leg.course, y, 0, np.array([1]))[0].detach()

    def recover(self, ys: Tensor) -> Iterator[Tensor]:
        leg, bounds = self._leg, self.bounds.tolist()
        output = len(ys) - 1
        y, trouble = ys[output], None
        peak = _size(y)
        for start, stop in zip(bounds[-2::-1], bounds[:0:-1], strict=True):
            y = walk(leg.loop, leg.course.section(start, stop).backwards(), y, 0, np.array([stop - start]))[0]
            peak = torch.maximum(peak, _size(y))
            if start == leg.outputs[output - 1]:
                output -= 1
                trouble = trouble or self._trouble(y, ys[output], ys[output + 1], peak, leg.course.times[start])
                y, peak = ys[output], _size(ys[output])
            yield y
        if trouble:
            warn(
                f"The gradient cannot be trusted: the backward pass lost the path. {trouble} Use a smaller "
                '`dt`, more output times, or gradient="checkpoint" in `sdeint` or `rdeint`.'
            )

    def _trouble(self, found: Tensor, stored: Tensor, later: Tensor, peak: Tensor, time: float) -> str | None:
        info, alive = torch.finfo(found.dtype), later.isfinite().all(1)
        drift = (_size(found - stored) / peak.clamp(min=info.tiny)).nan_to_num(nan=torch.inf).where(alive, 0)
        if drift.max() > self._tolerance:
            return f"Its drift from the stored state at t={time:.6g} is {float(drift.max()):.2g} of its size."
        if ((_size(later) > 0) & (_size(later) < info.eps * _size(stored))).any():
            return (
                f"After t={time:.6g} the state decays below its own earlier rounding error, and running back "
                "magnifies any error as much."
            )
        return None


def _size(y: Tensor) -> Tensor:
    return y.abs().amax(1)
