"""gradient="reversible": constant memory, by stepping back along the reversed path."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..random_state import RandomState
from ..solve.loop import integrate
from ..times import Array
from .checkpoint import Checkpoint
from .recompute import Recompute

_SEGMENT_STEPS = 8


class Reversible(Recompute):
    """The gradient mode that steps back from each stored output, and warns if it misses the output before."""

    tolerance = 1e-3  # of the miss, as a share of the state's size

    @property
    def bounds(self) -> Array:
        return np.union1d(np.arange(0, self.plan.path.steps, _SEGMENT_STEPS), self.plan.outputs)

    def states(self) -> Tensor:
        # No step back undoes a left-point step, so a solve that takes one keeps checkpoints instead.
        if not self.plan.eager.scheme.forward_only:
            random_state = RandomState(self.plan.start.device)
            if (states := self.retraced(None)) is not None:
                return states
            random_state.restore()
        return Checkpoint(self.plan, self.owners, self.frozen).states()

    def retraced(self, ys: Tensor | None) -> Tensor | None:
        """`states`, with the values `ys` if given; or None if the scheme turns out to step forwards only."""
        scheme = self.plan.eager.scheme
        states = None if scheme.forward_only else self._differentiable(ys)
        return None if scheme.forward_only else states

    def record(self, segment: int, y: Tensor) -> None:
        if segment > 0:
            return
        plan, before = self.plan, RandomState(y.device)
        first = plan.first_step(y)
        # Another thread may have moved the generator.
        if RandomState(y.device) != before and any((plan.first_step(y) - first).nan_to_num().any() for _ in range(32)):
            raise ValueError(
                "The field draws random numbers, so its path cannot be retraced. Turn dropout off, or use "
                '`sdeint` or `rdeint` with gradient="checkpoint".'
            )

    def recover(self, ys: Tensor) -> Iterator[Tensor]:
        plan, bounds = self.plan, self.bounds.tolist()
        output = len(ys) - 1
        y, trouble = ys[output], None
        peak = _size(y)
        for start, stop in zip(bounds[-2::-1], bounds[:0:-1], strict=True):
            y = integrate(plan.loop, plan.path.section(start, stop).backwards(), y, 0, np.array([stop - start]))[0]
            peak = torch.maximum(peak, _size(y))
            if start == plan.outputs[output - 1]:
                output -= 1
                trouble = trouble or self._trouble(y, ys[output], ys[output + 1], peak, plan.path.times[start])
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
        if drift.max() > self.tolerance:
            return f"Its drift from the stored state at t={time:.6g} is {float(drift.max()):.2g} of its size."
        if ((_size(later) > 0) & (_size(later) < info.eps * _size(stored))).any():
            return (
                f"After t={time:.6g} the state decays below its own earlier rounding error, and running back "
                "magnifies any error as much."
            )
        return None


def _size(y: Tensor) -> Tensor:
    return y.abs().amax(1)
