"""The numerical tests of a function that `FieldFacts` uses."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from ..derivatives.linearisation import Linearisation, linearise
from ..derivatives.transforms import holds_anywhere
from .contract import nearby
from .dependence import DependenceTracker
from .field import Field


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

    def after_drift_at(state: Tensor) -> tuple[Tensor, DependenceTracker]:
        field.drift(t, state, dx)
        tracker = DependenceTracker(y.numel())
        tracker.start(t, y, dx)
        return tracker.run(field.noise, t, y, dx).detach(), tracker

    (before, first), (after, second) = after_drift_at(y.clone()), after_drift_at(nearby(y))
    # The tracker cannot see inside TorchScript, so its results look like new tensors each time.
    same_sources = bool(second.unseen) or first.sources.keys() == second.sources.keys()
    return same_sources and not differ_beyond_rounding(before, after)


def differ_beyond_rounding(first: Tensor, second: Tensor) -> bool:
    """Whether two values of a field, with paths on the first axis, differ by more than rounding error."""
    first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
    return holds_anywhere((second - first).abs() > _rounding(first))


def hides_derivative(function: Callable[[Tensor], Tensor], y: Tensor) -> bool:
    nudge = (y.abs() + 1 / 32) * torch.arange(2, y.shape[1] + 2, dtype=y.dtype, device=y.device).rsqrt() / 256
    linearisation = linearise(lambda z: (function(z),), y)
    slope = linearisation.push_forward()(nudge)
    # A backward pass that is not differentiable is missing from the JVP but not from the VJP, so compare the two.
    if not linearisation.used_forward_mode:
        right, left = slope.square().sum(), (linearisation.pull_back(slope)[0] * nudge).sum()
        if (left - right).abs() > 0.05 * right:
            return True
    flat = slope == 0
    return bool(flat.any() and (flat & _rises_or_falls(function(y - nudge), function(y), function(y + nudge))).any())


def _rises_or_falls(before: Tensor, here: Tensor, after: Tensor) -> Tensor:
    """Where the values are monotonic on both sides by more than rounding, which rules out a jump or a kink."""
    left, right = here - before, after - here
    return (left.sign() == right.sign()) & (torch.minimum(left.abs(), right.abs()) > _rounding(here))


def _rounding(value: Tensor) -> Tensor:
    """For each path, the change in a field's value that rounding could explain."""
    return 64 * torch.finfo(value.dtype).eps * value.abs().amax(1, keepdim=True)
