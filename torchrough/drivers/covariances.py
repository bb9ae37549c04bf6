"""Predefined covariance functions for `GaussianDriver`."""

import torch
from scipy.special import hyp2f1
from torch import Tensor

from ..checks import as_number
from .covariance_inputs import Covariance


def bifractional_covariance(hurst: float | Tensor, k: float | Tensor) -> Covariance:
    """Bifractional Brownian motion: ((s^2H + t^2H)^K - |t - s|^2HK) / 2^K, for H in (0, 1) and K in (0, 1].

    K = 1 is fBm, and paths are as rough as fBm's with index HK. The result maps broadcasting tensors of
    times s, t >= 0 to a tensor of their common shape.
    """
    power, k = 2 * _as_hurst(hurst), as_number("k", k)
    if not 0 < k <= 1:
        raise ValueError(f"`k` must lie in (0, 1], but got {k}.")

    def covariance(s: Tensor, t: Tensor) -> Tensor:
        _check_times(s, t)
        return ((s**power + t**power) ** k - (t - s).abs() ** (power * k)) / 2**k

    return covariance


def riemann_liouville_covariance(hurst: float | Tensor) -> Covariance:
    """The Volterra process X(t) = √(2H) ∫₀ᵗ (t - u)^(H - 1/2) dW(u), which has variance t^2H.

    The result maps broadcasting tensors of times s, t >= 0 to a tensor of their common shape.
    """
    h = _as_hurst(hurst)

    def covariance(s: Tensor, t: Tensor) -> Tensor:
        _check_times(s, t)
        early, late = torch.minimum(s, t), torch.maximum(s, t)
        ratio = torch.where(early > 0, early / late, 0)
        series = ratio.new_tensor(hyp2f1(0.5 - h, 1.0, 1.5 + h, ratio.cpu().numpy()))
        return 2 * h / (h + 0.5) * late ** (2 * h) * ratio ** (h + 0.5) * series

    return covariance


def _as_hurst(hurst: object) -> float:
    if not 0 < (value := as_number("hurst", hurst)) < 1:
        raise ValueError(f"`hurst` must lie strictly between 0 and 1, but got {value}.")
    return value


def _check_times(s: Tensor, t: Tensor) -> None:
    if (earliest := float(min(s.min(), t.min()))) < 0:
        raise ValueError(f"This process starts at time 0, but was asked for t={earliest}. Use t0 >= 0.")
