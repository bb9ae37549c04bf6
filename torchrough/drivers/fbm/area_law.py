"""The law of matched areas: a stationary sequence that supplies the Lévy area variance that fBm's polygon lacks.

With p = 2H, fBm's Lévy area over n unit cells has the variance ((H/2)(B(p, p) + 1/(2p - 1)) - 1/4) n^2p
(Neuenkirch, Tindel and Unterberger, arXiv 0902.0497). The sum of n matched areas has the variance by which the polygon
falls short of that, so their autocovariance is half the second difference of the shortfall.
"""

import numpy as np
from scipy import fft, special

from ...times import Array
from .law import autocovariance

# The Lévy area does not exist for H <= 1/4. Above about 0.79, no stationary sequence has the required variances.
LOWEST_HURST, HIGHEST_HURST = 0.25, 0.75
# From this lag on the expansion is more accurate than the sums, whose terms nearly cancel.
_ASYMPTOTIC_LAG = 512


def area_autocovariance(hurst: float, length: int) -> Array:
    """The autocovariance of the matched areas of unit cells, at lags 0 to length - 1."""
    far = _expansion(2 * hurst, np.arange(_ASYMPTOTIC_LAG, length, dtype=np.float64))
    return np.concatenate([_by_sums(hurst, min(length, _ASYMPTOTIC_LAG)), far])


def area_root(hurst: float, half: int, spacing: float) -> Array:
    """The eigenvalues, at frequencies 0 to `half`, of the square root of a circulant that embeds that covariance."""
    return np.sqrt(fft.dct(area_autocovariance(hurst, half + 1), type=1)) * spacing ** (2 * hurst)


def area_root_slope(hurst: float, half: int, spacing: float) -> Array:
    """The derivative of `area_root` in H to eight digits, by central differences: SciPy's zeta has no complex step."""
    step = 1e-4 * (hurst - LOWEST_HURST)
    return (area_root(hurst + step, half, spacing) - area_root(hurst - step, half, spacing)) / (2 * step)


def _by_sums(hurst: float, length: int) -> Array:
    """The exact autocovariance, from ∫ X¹ dX², which differs from the area by the same term for fBm and its polygon."""
    p, lags = 2 * hurst, np.arange(length, dtype=np.float64)
    whole = hurst / 2 * (special.beta(p, p) + 1 / (2 * p - 1)) - 1 / 4
    increments, of_whole = autocovariance(np.array([hurst, p]), length)
    before, here, after = np.abs(lags - 1) ** p, lags**p, (lags + 1) ** p
    ends = np.convolve(np.diff((here + after) / 2, prepend=0), np.r_[1, 2 * increments[1:]])[:length]
    ends[0] *= 2
    return whole * of_whole - ends / 4 + (before + 2 * here + after) * increments / 8


def _expansion(p: float, lags: Array) -> Array:
    """The asymptotic autocovariance for large lags, from the singular part of the polylogarithm Σ k^p z^k."""
    gamma, zeta, over_gamma = special.gamma(1 + p), special.zeta, special.rgamma
    curvature = (p - 2) * (p - 3) + 3 * p * (p - 1) - (2 * p - 2) * (2 * p - 3)
    long = p * (p - 1) * curvature / 48 - gamma**2 * over_gamma(2 * p - 3) / 24
    short = (
        zeta(-p) * over_gamma(p - 2)
        - zeta(-p - 1) * over_gamma(p - 3) / lags
        + (zeta(-p) / 4 + zeta(-p - 2) / 2) * over_gamma(p - 4) / lags**2
    )
    return long * lags ** (2 * p - 4) - gamma / 2 * short * lags ** (p - 3)
