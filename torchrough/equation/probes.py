"""Trial evaluations of a field, which find habits that would make a solve silently wrong."""

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..derivatives.linearisation import Linearisation, linearise
from ..derivatives.transforms import holds_anywhere
from ..times import Times
from ..torch_compat.functorch import inside_vmap
from .contract import Equation, nearby
from .field import Field
from .watch import Watch


def couples_paths(equation: Equation, h: float) -> bool:
    """Whether moving the first path changes the field on the others. With h = 0, only g counts."""
    if len(equation.y) == 1 or inside_vmap():
        return False
    moved = torch.cat([equation.nearby_state()[:1], equation.y[1:]])
    step, dx = torch.full_like(equation.t, h), equation.generic_increment()
    with equation.on_trial():
        before, after = (equation.field(equation.t, y, step, dx)[1:].detach() for y in (equation.y, moved))
    return differ_beyond_rounding(before, after)


@torch.no_grad()
def spreads_along(linearisation: Linearisation, axis: int) -> bool:
    """Whether an entry of the value reads an entry of the point with another index on `axis`.

    It pulls back NaN, which shows a dependence whatever the values are, even through a weight of zero.
    """
    value = linearisation.values[0]
    index = torch.arange(value.shape[axis], device=value.device)
    for bit, side in itertools.product(range((len(index) - 1).bit_length()), (0, 1)):
        half = (index >> bit) % 2 == side
        cotangent = torch.zeros_like(value).masked_fill(half.reshape(-1, *[1] * (value.ndim - 1 - axis)), torch.nan)
        if holds_anywhere(linearisation.pull_back(cotangent)[0].isnan().movedim(axis, -1) & ~half):
            return True
    return False


def diffusion_is_repeatable(field: Field, t: Tensor, y: Tensor, dx: Tensor) -> bool:
    """Whether g is a function of its arguments: not of Python's random numbers, nor of what f last stored."""

    def after_drift_at(state: Tensor) -> tuple[Tensor, Watch]:
        field.drift(t, state, dx)
        watch = Watch()
        watch.start(t, y, dx)
        return watch.run(field.noise, t, y, dx).detach(), watch

    (before, first), (after, second) = after_drift_at(y.clone()), after_drift_at(nearby(y))
    # TorchScript's results come from out of sight, and so look new each time.
    same_sources = bool(second.unseen) or first.sources.keys() == second.sources.keys()
    return same_sources and not differ_beyond_rounding(before, after)


def differ_beyond_rounding(first: Tensor, second: Tensor) -> bool:
    """For two values of a field, with the paths on the first axis."""
    first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
    return holds_anywhere((second - first).abs() > _rounding(first))


def require_visible_derivative(equation: Equation, who: str, fix: str, *, of_drift: bool) -> None:
    """Refuse a field that moves with the state where autograd finds no slope, or only part of it."""
    if inside_vmap():
        return
    t, y, dx = equation.t, equation.nearby_state(), equation.generic_increment()
    parts = {"g": lambda z: equation.field.noise(t, z, dx)}
    if of_drift:
        parts["f"] = lambda z: equation.field(t, z, torch.ones_like(t), torch.zeros_like(dx))
    nudge = (y.abs() + 1 / 32) * torch.arange(2, y.shape[1] + 2, dtype=y.dtype, device=y.device).rsqrt() / 256
    for name, part in parts.items():
        with torch.no_grad(), equation.on_trial():
            hidden = _hides_derivative(part, y, nudge)
        if hidden:
            raise ValueError(
                f"{who} needs the derivative of `{name}` in y, but autograd misses it where `{name}` does change, as "
                f"after `detach`, a trip through NumPy or `once_differentiable`. Write it in torch, or {fix}."
            )


def _hides_derivative(function: Callable[[Tensor], Tensor], y: Tensor, nudge: Tensor) -> bool:
    linearisation = linearise(lambda z: (function(z),), y)
    slope = linearisation.push_forward()(nudge)
    # A backward pass that cannot be differentiated drops out of the product from the right alone.
    if not linearisation.used_forward_mode:
        right, left = slope.square().sum(), (linearisation.pull_back(slope)[0] * nudge).sum()
        if (left - right).abs() > 0.05 * right:
            return True
    flat = slope == 0
    return bool(flat.any() and (flat & _rises_or_falls(function(y - nudge), function(y), function(y + nudge))).any())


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
    y, h, dx = equation.nearby_state(), torch.ones_like(equation.t), equation.generic_increment()
    try:
        with equation.on_trial():
            return not torch.equal(*(equation.field(torch.tensor(t, dtype=torch.float64), y, h, dx) for t in times))
    except RuntimeError:  # it mixed the float64 time into float32 weights
        return True
