"""Newton's method for a batch of independent systems, differentiable by the implicit function theorem."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..derivatives.forward_mode import inside_forward_mode
from ..derivatives.linearisation import linearise, map_derivatives
from ..derivatives.rounding import coarse_rounding
from ..derivatives.transforms import is_tracked
from ..limits import MAX_VALUES, check_limit
from ..torch_compat.functorch import inside_transform, inside_vmap

Function = Callable[[Tensor], Tensor]
MOST_ITERATIONS = 50
STALL_EXPONENT = 2 / 3
PATIENCE = 8  # iterations before a small component may be left at the rounding error of the largest
_ROUNDINGS = 4  # an update of this many coarse rounding errors counts as tiny

# In a traced graph, these operators mark the start and the end of the Newton loop. compiler/newton.h runs it.
if not hasattr(torch.ops.torchrough, "root"):
    for _name, _schema in (("iterate", "(Tensor guess) -> Tensor"), ("root", "(Tensor at, Tensor update) -> Tensor")):
        torch.library.define(f"torchrough::{_name}", _schema)
        torch.library.impl(f"torchrough::{_name}", "Meta", lambda point, *_: torch.empty_like(point))


class NotConverged(RuntimeError):
    """Newton's method found no root."""


def find_fixed_point(mapping: Function, guess: Tensor, time: Tensor) -> Tensor:
    """The z = mapping(z) of shape (batch, n) near `guess`, to rounding, with exact first and second derivatives."""

    def residual(z: Tensor) -> Tensor:
        return z - mapping(z)

    size = guess.numel() * guess.shape[1]
    fix = 'Use a smaller batch or an explicit method: for a stiff system, method="rkc" or the option `linear`.'
    check_limit("values in Newton's Jacobians", size, MAX_VALUES, fix)
    if torch.compiler.is_dynamo_compiling():
        iterate = torch.ops.torchrough.iterate(guess.detach())
        misfit, solve = _linearise(residual, iterate, after=guess)
        root = torch.ops.torchrough.root(iterate, solve(misfit))
        if not torch.is_grad_enabled():
            return root
        misfit = residual(root)
    else:
        root = _iterate(mapping, residual, guess, time)
        if not (torch.is_grad_enabled() or inside_forward_mode() or inside_transform()):
            return root
        misfit = residual(root)
        if not is_tracked(misfit) and not inside_transform():
            return root
    # Each Newton step from the root, with a constant Jacobian, makes one more order of derivative exact.
    solve = _linearise(residual, root, after=guess)[1]
    root = root - solve(misfit)
    return root - solve(residual(root))


def _iterate(mapping: Function, residual: Function, start: Tensor, time: Tensor) -> Tensor:
    root, is_slow = start.detach(), True
    test = _StoppingTest(mapping, root)
    for iteration in range(MOST_ITERATIONS):
        if is_slow:
            misfit, solve = _linearise(residual, root, after=start)
        else:
            misfit = residual(root).detach()
        update = solve(misfit).masked_fill(test.done[:, None], 0)
        root, previous = root - update, test.size
        if not _any(~(done := test.after(iteration, root, update, misfit, solve))):
            return root
        is_slow = bool((~done & ~(test.size <= previous / 10)).any())
    raise NotConverged(
        f"Newton's method did not converge in the step from t={float(time):.6g}, on {int((~done).sum())} "
        f"path(s), the first being path {int((~done).nonzero()[0])}. Use a smaller `dt`."
    )


class _StoppingTest:
    """Tells the paths whose updates are down to rounding. Components may differ in size by any factor."""

    def __init__(self, mapping: Function, guess: Tensor) -> None:
        self.done = ~guess.isfinite().all(1)  # a path that has diverged is reported later, with the outputs
        self.size = self._excess = torch.full_like(guess[:, 0], torch.inf)
        self._mapping, self._guess, self._eps = mapping, guess.abs(), torch.finfo(guess.dtype).eps
        self._tolerance, self._is_measured = self._eps**STALL_EXPONENT, False
        self._solve: Function = torch.zeros_like
        self._linear_steps: Tensor | int = 0

    def after(self, iteration: int, root: Tensor, update: Tensor, misfit: Tensor, solve: Function) -> Tensor:
        change, scale = update.abs(), root.abs() + self._guess
        size = change.amax(1)
        converged = (change <= 4 * self._eps * scale).all(1)
        stalled = (size > self.size / 2) & ~self.done
        if iteration and _any(stalled):
            if iteration > 1 and not self._is_measured and _any(stalled[:, None] & (change > self._tolerance * scale)):
                self._tolerance = max(self._tolerance, _ROUNDINGS * coarse_rounding(self._mapping, root))
                self._is_measured = True
            converged = converged | (stalled & (change <= self._tolerance * scale).all(1))
        if iteration > 1:
            converged = converged | self._is_noise(iteration, change, scale, update - self._solve(misfit))
        self.done, self.size, self._solve = self.done | (converged & size.isfinite()), size, solve
        return self.done

    def _is_noise(self, iteration: int, change: Tensor, scale: Tensor, curvature: Tensor) -> Tensor:
        """A component near zero may be all rounding error, from larger terms of the field. It never converges.

        But in other units it is a component that still seeks its root. Then the Jacobian changes between iterates:
        `curvature` is the update less that by the last Jacobian.
        """
        excess = torch.where(change <= self._tolerance * scale, 0, change).amax(1)
        is_linear = curvature.abs().amax(1) <= excess / 16
        self._linear_steps = (self._linear_steps + 1) * is_linear
        ratio, largest, self._excess = excess / self._excess, scale.amax(1), excess
        allowed = (self._tolerance * largest).clamp(min=4 * self._eps)  # exp(y) - 1 rounds at the size of 1
        is_noise = (self._linear_steps >= 4) & (ratio > 1 / 2) & (excess < allowed)
        return is_noise | ((ratio > 3 / 4) & (excess < 4 * self._eps * largest)) if iteration >= PATIENCE else is_noise


def _any(condition: Tensor) -> bool:
    try:
        return bool(condition.any())
    except RuntimeError:
        if inside_vmap():  # over the state; `jacfwd` maps over tangents only, and does not fail here
            raise ValueError("An implicit method cannot run under `torch.func.vmap`. Use the batch axis.") from None
        raise


def _linearise(residual: Function, point: Tensor, after: Tensor) -> tuple[Tensor, Function]:
    """Return the residual at `point`, and a function that solves linear systems with its Jacobian."""
    batch, n = point.shape
    basis = torch.eye(n, dtype=point.dtype, device=point.device)[:, None].expand(n, batch, n)
    with torch.no_grad():
        linearisation = linearise(lambda z: (residual(z),), point, after=after)
        value, rows = linearisation.values[0], map_derivatives(lambda row: linearisation.pull_back(row)[0], basis)
    jacobian = rows.detach().transpose(0, 1)
    if n == 1:
        return value.detach(), lambda misfit: misfit / jacobian[:, 0]
    inverse = torch.linalg.inv_ex(jacobian)[0]
    return value.detach(), lambda misfit: (inverse @ misfit[..., None])[..., 0]
