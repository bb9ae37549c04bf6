"""gradient="reversible": constant memory, by stepping back along the reversed path."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..derivatives.linearisation import temporary_leaf
from ..equation.buffers import keeping_buffers
from ..loops.restarts import Restarts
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
    _needs_autograd: bool | None = None  # whether the field calls autograd, and so cannot run under `no_grad`

    @functools.cached_property
    def bounds(self) -> Array:
        """The outputs, and every few steps from each."""
        outputs = self.run.outputs
        counts = -(-np.diff(outputs) // _SEGMENT_STEPS)
        within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        return np.append(np.repeat(outputs[:-1], counts) + _SEGMENT_STEPS * within, outputs[-1])

    def is_needless(self) -> bool:
        is_exact = self.run.eager.scheme.traits.exactly_reversible or np.diff(self.run.outputs).max() <= _SEGMENT_STEPS
        return is_exact and super().is_needless()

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
        if scheme.has_stepped_forwards_only or not self.can_be_retraced():
            return None
        states = self._differentiable(ys)
        return None if scheme.has_stepped_forwards_only else states

    def can_be_retraced(self) -> bool:
        if self._draws():
            raise ValueError(
                "The field draws random numbers, so its path cannot be reconstructed. Turn dropout off, or use "
                'gradient="checkpoint".'
            )
        return True

    def _draws(self) -> bool:
        run, before = self.run, RandomState(self.run.start.device)

        def step() -> Tensor:
            with keeping_buffers(self.spec.modules):
                return run.first_step(temporary_leaf(run.start.detach()))

        first = step()
        if RandomState(run.start.device) == before:
            return False
        # Another thread may have advanced the generator, so confirm that the results differ.
        if differs := any((step() - first).nan_to_num().any() for _ in range(32)):
            before.restore()
        return differs and not run.eager.scheme.has_stepped_forwards_only

    def recover(self, ys: Tensor) -> Iterator[Tensor]:
        outputs, times = self.run.outputs, self.run.path.times
        y, peak, failure = ys[-1], _size(ys[-1]), None
        for bounds in reversed(self.blocks):
            rows = outputs.searchsorted(bounds)
            is_stored = outputs[rows] == bounds
            if is_stored.all():
                starts = ys[rows[0] : rows[-1]]
                y, peak = starts[0], _size(starts[0])
                yield starts
                continue
            (inner,) = np.nonzero(is_stored[-2:0:-1])
            counts = bounds[-1] - bounds[-2::-1]
            starts = self._stepped_back(y, bounds, counts, Restarts(counts[inner], ys[rows[-2:0:-1][inner]])).flip(0)
            sizes, end = starts.abs().amax(2), len(starts)
            for place in np.flatnonzero(is_stored[:-1])[::-1].tolist():
                stored, later = ys[rows[place]], ys[rows[place] + 1]
                if failure is None and not is_stored[place + 1]:  # or else no state was taken from stepping back
                    peak = torch.maximum(peak, sizes[place:end].amax(0))
                    failure = self._failure(starts[place], stored, later, peak, times[bounds[place]])
                starts[place], peak, end = stored, _size(stored), place
            y, peak = starts[0], torch.maximum(peak, sizes[:end].amax(0)) if end else peak
            yield starts
        if failure:
            warn(f"The gradient cannot be trusted: the backward pass lost the path. {failure} {_FIX}")

    def _stepped_back(self, y: Tensor, bounds: Array, counts: Array, restarts: Restarts) -> Tensor:
        """The states after so many steps back from the end of a block."""
        run, loop = self.run, self.loop_with(restarts)
        path = run.path.section(bounds.item(0), bounds.item(-1)).backwards()
        try:
            if not self._needs_autograd:
                try:
                    if self._needs_autograd is None and run.compiled is not None:
                        integrate(run.eager, path, y, 0, np.array([1]))  # so that a failure does not disable compiling
                    self._needs_autograd = False
                    return integrate(loop, path, y, 0, counts)
                except RuntimeError:  # an error with another cause is raised again below
                    self._needs_autograd = True
            with torch.enable_grad():
                return integrate(loop, path, temporary_leaf(y.detach()), 0, counts).detach()
        except NotConverged:
            raise NotConverged(
                f"The backward pass lost the path: Newton's method did not converge in a step back from "
                f"t={run.path.times[bounds[-1]]:.6g}. {_FIX}"
            ) from None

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
