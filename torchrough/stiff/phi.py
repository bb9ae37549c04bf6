"""The exponential and the φ-functions of a linear part, without cancellation at any size of their argument."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..derivatives.transforms import largest

_TAYLOR_DEGREE = 17  # of φ₂, which is then exact in float64 for arguments of norm 1
_NEGLIGIBLE = torch.finfo(torch.float64).tiny ** 0.5


class Flow(NamedTuple):
    """Functions of z = h A over a fraction c of a step. The first axis runs over the step lengths h.

    exp(c z) is `keep` + `change`, where `keep` is a diagonal of ones and zeros. It is 1 where the exponential is near
    1, so that a slow mode loses no digits to that 1, and a fast one none to a difference from it.
    """

    keep: Tensor
    change: Tensor
    first: Tensor  # c φ₁(c z), where φ₁(z) = (exp(z) - 1) / z
    second: Tensor  # c² φ₂(c z), where φ₂(z) = (φ₁(z) - 1) / z


def elementwise_flow(z: Tensor, fraction: float) -> Flow:
    z = fraction * z
    is_small = z.abs() < 1
    # Each branch gets only arguments at which its gradient is finite.
    small, large = torch.where(is_small, z, 0), torch.where(is_small, 1, z)
    series = _taylor(small, torch.ones_like(z), torch.mul)
    first = (large.exp() - 1) / large
    formulas = large.exp(), first, (first - 1) / large
    change, first, second = (torch.where(is_small, a, b) for a, b in zip(series, formulas, strict=True))
    return Flow(is_small.to(z.real.dtype), change, fraction * first, fraction**2 * second)


def matrix_flow(z: Tensor, fraction: float) -> Flow:
    """By scaling and squaring, which needs neither an inverse nor eigenvectors. `z` is real, (lengths, n, n)."""
    squarings = max(0, math.frexp(fraction * largest(z.detach().abs().sum(-1)))[1])
    part, identity = math.ldexp(fraction, -squarings), torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    change, first, second = _taylor(part * z, identity, _product)
    flow = Flow(z.new_ones(z.shape[:-1]), change, part * first, part**2 * second)
    for _ in range(squarings):
        flow = composed(flow, flow)
    return flow


def composed(a: Flow, b: Flow) -> Flow:
    """The flow of a matrix over the sum of the two fractions."""
    keep = a.keep * b.keep
    change = a.keep[..., None] * b.change + a.change * b.keep[..., None, :] + _product(a.change, b.change)
    first = a.first + a.keep[..., None] * b.first + _product(a.change, b.first)
    second = a.second + b.second + _product(a.first, b.first)
    moved = keep * (change.diagonal(dim1=-2, dim2=-1).abs() > 0.5)
    return Flow(keep - moved, change + torch.diag_embed(moved), first, second)


def flushed(x: Tensor, least: float) -> Tensor:
    """With zeros for entries that would make products subnormal, and so slow. The gradient is unchanged."""
    return x - torch.where(x.abs() < least, x.detach(), 0)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return flushed(a @ b, _NEGLIGIBLE)


def _taylor(z: Tensor, one: Tensor, times: Callable[[Tensor, Tensor], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """exp(z) - 1, φ₁(z) and φ₂(z), by Horner's rule."""
    second = z / math.factorial(_TAYLOR_DEGREE + 2) + one / math.factorial(_TAYLOR_DEGREE + 1)
    for power in reversed(range(_TAYLOR_DEGREE - 1)):
        second = times(z, second) + one / math.factorial(power + 2)
    first = times(z, second) + one
    return times(z, first), first, second
