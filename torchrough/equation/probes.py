"""Trial evaluations of a field, which find habits that would make a solve silently wrong."""

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..derivatives import derivative_along, inside_vmap
from ..times import Times
from .contract import Equation


def couples_paths(equation: Equation, h: float) -> bool:
    """Whether moving the first path changes the field on the others. With h = 0, only g counts."""
    if len(equation.y) == 1 or inside_vmap():
        return False
    moved = torch.cat([equation.nearby_state()[:1], equation.y[1:]])
    step, dx = torch.full_like(equation.t, h), equation.uneven_move()
    before, after = (equation.field(equation.t, y, step, dx)[1:].detach() for y in (equation.y, moved))
    return bool(((after - before).abs() > _rounding(before)).any())


def require_visible_derivative(equation: Equation, who: str, fix: str, *, of_drift: bool) -> None:
    """Refuse a field that moves with the state where autograd finds no slope at all."""
    if inside_vmap():
        return
    t, y, dx = equation.t, equation.nearby_state(), equation.uneven_move()
    parts = {"g": lambda z: equation.field.noise(t, z, dx)}
    if of_drift:
        parts["f"] = lambda z: equation.field(t, z, torch.ones_like(t), torch.zeros_like(dx))
    nudge = (y.abs() + 1 / 32) * torch.arange(2, y.shape[1] + 2, dtype=y.dtype, device=y.device).rsqrt() / 256
    for name, part in parts.items():
        with torch.no_grad():
            flat = derivative_along(part, (y,), (nudge,)) == 0
            hidden = flat.any() and (flat & _rises_or_falls(part(y - nudge), part(y), part(y + nudge))).any()
        if hidden:
            raise ValueError(
                f"{who} needs the derivative of `{name}` in y, but autograd finds none where `{name}` does change, "
                f"as after `detach` or a trip through NumPy. Write it in torch, or {fix}."
            )


def _rises_or_falls(before: Tensor, here: Tensor, after: Tensor) -> Tensor:
    """On both sides and beyond rounding, which a jump or a kink does not."""
    left, right = here - before, after - here
    return (left.sign() == right.sign()) & (torch.minimum(left.abs(), right.abs()) > _rounding(here))


def _rounding(value: Tensor) -> Tensor:
    """For each path, the change in a field's value that rounding could explain."""
    return 64 * torch.finfo(value.dtype).eps * value.abs().amax(1, keepdim=True)


def warn_if_time_is_blurred(equation: Equation, times: Times) -> None:
    """The field gets `t` in the state's dtype, and float32 cannot tell timestamps apart."""
    if not times.blurred_in(equation.y.dtype) or inside_vmap():
        return
    first, last = times.values[[0, -1]].tolist()
    if _reads_time(equation, first, first + 0.618 * (last - first)):
        warn(
            f"The field gets `t` in float32, like the state, which rounds the times from {first} to {last} to "
            f"multiples of {abs(np.spacing(np.float32(last))):g}. Start time at 0, or solve in float64."
        )


@torch.no_grad()
def _reads_time(equation: Equation, *times: float) -> bool:
    y, h, dx = equation.nearby_state(), torch.ones_like(equation.t), equation.uneven_move()
    try:
        return not torch.equal(*(equation.field(torch.tensor(t, dtype=torch.float64), y, h, dx) for t in times))
    except RuntimeError:  # it mixed the float64 time into float32 weights
        return True
