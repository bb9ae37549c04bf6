"""The shift of the noise that turns the prior's drift h into the posterior's drift f: u = g⁺ (f - h)."""

import torch
from torch import Tensor

from .contract import Equation
from .spec import unbound


class NoiseShift:
    """u, as a drift of the driver's independent channels, which `mixing` correlates if it is given."""

    def __init__(self, equation: Equation, mixing: Tensor | None) -> None:
        self._field, self._prior_drift = equation.field, unbound(equation.spec.functions["h"])
        self._mixing = None if mixing is None else mixing.to(equation.y.dtype).to(equation.y.device)
        self._state, self._channels = equation.y.shape[1], equation.channels
        lowered = torch.is_autocast_enabled(equation.y.device.type)
        self._tolerance = torch.finfo(torch.bfloat16 if lowered else equation.y.dtype).eps ** 0.5

    @property
    def columns(self) -> int:
        return self._channels + 1

    def coefficients(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f, g and h, called in torchsde's order."""
        y = state if state.shape[1] == self._state else state[:, : self._state].contiguous()
        drift, g = self._field.coefficients(t, y, y.new_zeros(y.shape[0], self._channels))
        return drift, g, self._prior_drift(t, y).to(y.dtype)

    def record(self, drift: Tensor, g: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The channels of u, and a column that is 1 on a path where no shift can make up f - h."""
        if self._mixing is not None:
            g = g[..., None] * self._mixing if g.ndim == 2 else (g[..., None] * self._mixing).sum(2)
        gap, size = drift - prior, prior.detach().abs()
        if g.ndim == 2:
            shift, missing = _quotient(gap, g), gap.detach() * (g == 0)
        else:
            shift = _least_squares(g, gap)
            terms = g.detach() * shift.detach()[:, None]
            missing, size = gap.detach() - terms.sum(2), (size + terms.abs().sum(2)).sum(1, keepdim=True)
        return shift, (missing.abs() > self._tolerance * size).any(1, keepdim=True).to(gap.dtype)


def _quotient(numerator: Tensor, denominator: Tensor) -> Tensor:
    """0 where the denominator is, as for a component without noise."""
    return numerator / torch.where(denominator == 0, torch.inf, denominator)


def _least_squares(g: Tensor, gap: Tensor) -> Tensor:
    if g.shape[1] == 1 or g.shape[2] == 1:  # a vector's pseudo-inverse needs no decomposition
        inverse = _quotient(g, g.square().sum((1, 2), keepdim=True)).mT
    else:  # the decomposition would raise for the whole batch on a path that is lost
        lost = ~g.isfinite().all(2, keepdim=True).all(1, keepdim=True)
        inverse = torch.where(lost, torch.nan, torch.linalg.pinv(torch.where(lost, 0, g)))
    return (inverse * gap[:, None]).sum(2)
