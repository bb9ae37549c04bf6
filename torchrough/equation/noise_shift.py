"""The shift of the noise that turns the prior's drift h into the posterior's drift f: u = g⁺ (f - h)."""

import torch
from torch import Tensor

from .contract import Equation
from .spec import unbound


class NoiseShift:
    """The shift u, as a drift of the driver's independent channels. `mixing`, if given, correlates them."""

    def __init__(self, equation: Equation, mixing: Tensor | None) -> None:
        self._field, self._prior_drift = equation.field, unbound(equation.spec.functions["h"])
        self._mixing = None if mixing is None else mixing.to(equation.y.dtype).to(equation.y.device)
        self._state, self._channels = equation.y.shape[1], equation.channels
        self._precise = _most_precise(equation.y.device)
        lowered = torch.is_autocast_enabled(equation.y.device.type)
        self._eps = torch.finfo(torch.bfloat16 if lowered else equation.y.dtype).eps

    @property
    def columns(self) -> int:
        return self._channels + 1

    def coefficients(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f, g and h, called in torchsde's order."""
        y = state if state.shape[1] == self._state else state[:, : self._state].contiguous()
        drift, g = self._field.coefficients(t, y, y.new_zeros(y.shape[0], self._channels))
        return drift, g, self._prior_drift(t, y).to(y.dtype)

    def record(self, drift: Tensor, g: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The channels of u, and a column that is 1 on paths where f - h is outside the range of g."""
        if self._mixing is not None:
            g = g[..., None] * self._mixing if g.ndim == 2 else (g[..., None] * self._mixing).sum(2)
        gap, size = drift - prior, prior.detach().abs()
        if g.ndim == 2:
            shift, missing, tolerance = _quotient(gap, g), gap.detach() * (g == 0), self._eps**0.5 * size
        else:
            shift = (_pseudo_inverse(g, self._precise) * gap[:, None]).sum(2)
            terms = g.detach() * shift.detach()[:, None]
            missing, size = gap.detach() - terms.sum(2), size + terms.abs().sum(2)
            # The projection spreads each component's rounding over the others.
            tolerance = self._eps**0.5 * size + 16 * self._eps * size.sum(1, keepdim=True)
        return shift, (missing.abs() > tolerance).any(1, keepdim=True).to(gap.dtype)


def _quotient(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where the denominator is 0, as it is for a component without noise."""
    return numerator / torch.where(denominator == 0, torch.inf, denominator)


def _most_precise(device: torch.device) -> torch.dtype:
    try:
        return torch.empty(1, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):  # as on Apple's GPUs
        return torch.float32


def _pseudo_inverse(g: Tensor, precise: torch.dtype) -> Tensor:
    """The pseudo-inverse. It takes g alone, so that the compiler can precompute it if g does not read the state."""
    dtype, (rows, columns) = g.dtype, g.shape[1:]
    if rows == 1 or columns == 1:  # a vector needs no SVD
        return _quotient(g, g.square().sum((1, 2), keepdim=True)).mT
    g = g.to(precise)  # the gradient's error grows as the condition number squared
    # Scale the rows if they can be independent, or a component in small units would seem to have no noise.
    scale = g.detach().abs().amax(2 if rows <= columns else (1, 2), keepdim=True)
    scale = torch.where(scale == 0, 1, scale)
    lost = ~g.isfinite().all(2, keepdim=True).all(1, keepdim=True)  # `pinv` would raise for the whole batch
    rtol = g.new_full((), max(rows, columns) * torch.finfo(dtype).eps)  # torch would make a number float64
    inverse = torch.linalg.pinv(torch.where(lost, 0, g / scale), atol=torch.zeros_like(rtol), rtol=rtol)
    return torch.where(lost, torch.nan, inverse / scale.mT).to(dtype)
