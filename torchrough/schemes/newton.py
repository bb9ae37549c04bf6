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
    guess, info = start.detach(), torch.finfo(start.dtype)
    done = ~guess.isfinite().all(1)  # a path that has diverged is reported later, with the outputs
    root, previous, is_slow = guess, torch.full_like(guess[:, 0], torch.inf), True
    rounding = None
    for iteration in range(MOST_ITERATIONS):
        if is_slow:
            misfit, solve = _linearise(residual, root, after=start)
        else:
            misfit = residual(root).detach()
        update = solve(misfit).masked_fill(done[:, None], 0)
        root = root - update
        scale, size = root.abs() + guess.abs(), update.abs().amax(1)
        # Rounding in the field can stop small components from converging, so accept a tiny update that has stalled.
        stalled = (size > previous / 2) & ~done
        is_tiny = size <= info.eps**STALL_EXPONENT * scale.amax(1)
        if rounding is None and iteration > 1 and _any(stalled & ~is_tiny):
            rounding = coarse_rounding(mapping, root)
        if rounding:
            is_tiny = size <= _ROUNDINGS * rounding * scale.amax(1)
        done = done | (((update.abs() <= 4 * info.eps * scale).all(1) | (stalled & is_tiny)) & size.isfinite())
        if not _any(~done):
            return root
        is_slow, previous = bool((~done & ~(size <= previous / 10)).any()), size
    raise NotConverged(
        f"Newton's method did not converge in the step from t={float(time):.6g}, on {int((~done).sum())} "
        f"path(s), the first being path {int((~done).nonzero()[0])}. Use a smaller `dt`."
    )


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
