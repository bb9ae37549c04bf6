"""gradient="reversible": constant memory, by stepping back along the reversed path."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..derivatives.linearisation import temporary_leaf
from ..equation.buffers import keeping_buffers
from ..loops.run import integrate
from ..random_state import RandomState
from ..schemes.newton import NotConverged
from ..times import Array
from .checkpoint import Checkpoint
from .field_state import FieldState
from .recompute import Recompute

_SEGMENT_STEPS = 8
# Shorter steps are no remedy: where the equation damps, stepping back magnifies rounding errors at any step size.
_FIX = (
    'Use gradient="checkpoint", which never steps back (with torchsde, in `options`). Or ask for more output times, '
    "from each of which the path restarts."
)


class Reversible(Recompute):
    """Rebuilds the path by stepping back from each stored output, and warns if it misses the previous output."""

    tolerance = 1e-3  # the largest reconstruction error, relative to the state's size
    _needs_autograd = False  # whether the field calls autograd, and so cannot run under `no_grad`

    @property
    def bounds(self) -> Array:
        return np.union1d(np.arange(0, self.run.path.steps, _SEGMENT_STEPS), self.run.outputs)

    def states(self) -> Tensor:
        # A left-point step cannot be reversed, so a solve that takes one uses checkpoints instead.
        if not self.run.eager.scheme.has_stepped_forwards_only:
            before = FieldState(self.spec.modules, self.run.start.device)
            if (states := self.try_states(None)) is not None:
                return states
            before.restore()
        return Checkpoint(self.run, self.spec, self.frozen).states()

    def try_states(self, ys: Tensor | None) -> Tensor | None:
        """Like `states`, with the values `ys` if given, but None if the scheme takes a step that cannot be reversed."""
        scheme = self.run.eager.scheme
        states = None if scheme.has_stepped_forwards_only else self._differentiable(ys)
        return None if scheme.has_stepped_forwards_only else states

    def record(self, segment: int, y: Tensor) -> None:
        if segment > 0:
            return
        run, before = self.run, RandomState(y.device)

        def step() -> Tensor:
            with keeping_buffers(self.spec.modules):
                return run.first_step(temporary_leaf(y.detach()))

        first = step()
        # Another thread may have advanced the generator, so confirm that the results differ.
        if RandomState(y.device) != before and any((step() - first).nan_to_num().any() for _ in range(32)):
            raise ValueError(
                "The field draws random numbers, so its path cannot be reconstructed. Turn dropout off, or use "
                '`sdeint` or `rdeint` with gradient="checkpoint".'
            )

    def recover(self, ys: Tensor) -> Iterator[Tensor]:
        run, bounds = self.run, self.bounds.tolist()
        output = len(ys) - 1
        y, failure = ys[output], None
        peak = _size(y)
        for start, stop in zip(bounds[-2::-1], bounds[:0:-1], strict=True):
            try:
                y = self._stepped_back(y, start, stop)
            except NotConverged:
                raise NotConverged(
                    f"The backward pass lost the path: Newton's method did not converge in a step back from "
                    f"t={run.path.times[stop]:.6g}. {_FIX}"
                ) from None
            peak = torch.maximum(peak, _size(y))
            if start == run.outputs[output - 1]:
                output -= 1
                failure = failure or self._failure(y, ys[output], ys[output + 1], peak, run.path.times[start])
                y, peak = ys[output], _size(ys[output])
            yield y
        if failure:
            warn(f"The gradient cannot be trusted: the backward pass lost the path. {failure} {_FIX}")

    def _stepped_back(self, y: Tensor, start: int, stop: int) -> Tensor:
        path, count = self.run.path.section(start, stop).backwards(), np.array([stop - start])
        if not self._needs_autograd:
            try:
                if stop == self.run.path.steps and self.run.loop is not self.run.eager:
                    integrate(self.run.eager, path, y, 0, np.array([1]))  # so that a failure does not disable compiling
                return integrate(self.run.loop, path, y, 0, count)[0]
            except RuntimeError:  # an error with another cause is raised again below
                self._needs_autograd = True
        with torch.enable_grad():
            return integrate(self.run.loop, path, temporary_leaf(y.detach()), 0, count)[0].detach()

    def _failure(self, found: Tensor, stored: Tensor, later: Tensor, peak: Tensor, time: float) -> str | None:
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
