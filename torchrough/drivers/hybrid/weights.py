"""The weights of each cell's two normals, by lag. H may carry a complex step."""

import numpy as np

from ...native.threads import share
from ...times import Array
from ..fbm import complex_step
from ..sampler.causal import SHORT_LAGS, CausalFilter
from ..sampler.four_step import LONGEST_SHORT_SERIES
from ..sampler.kept import kept
from ..sampler.long_causal import LongCausalFilter

_TERMS = 56  # enough for a series in which each term is at most half the one before
_BLOCK_LAGS = 2**15
Filter = CausalFilter | LongCausalFilter


@kept
def filters(hurst: Array, cells: int, spacing: float) -> list[Filter]:
    """The filter that gives the increments, and then its derivative in H if H has a complex step."""
    hurst = hurst[:, None]
    singular, scale, long = _singular_weights(hurst), spacing**hurst, np.empty((len(hurst), cells), hurst.dtype)

    def fill(lags: slice) -> None:
        weights = _increment_weights(hurst, singular, max(0, lags.start - 1), lags.stop)
        np.multiply(np.diff(weights) if lags.start else np.diff(weights, prepend=0), scale, out=long[:, lags])

    share(fill, cells, _BLOCK_LAGS, work=200 * long.size)
    short = np.diff(singular, prepend=0) * scale
    brownian = hurst.real[:, 0] == 0.5  # these channels get exact weights, free of rounding errors
    long.real[brownian], short.real[brownian] = 0, 0
    long.real[brownian, 0] = np.sqrt(spacing)
    kind = LongCausalFilter if cells > LONGEST_SHORT_SERIES else CausalFilter
    slopes = [kind(*map(complex_step.derivative, (long, short)))] if np.iscomplexobj(hurst) else []
    return [kind(long.real, short.real), *slopes]


def unit_weights(hurst: Array, cells: int) -> tuple[Array, Array]:
    """The long filter and the short one on unit cells, both as (channels, cells)."""
    singular = _singular_weights(hurst[:, None])
    long, short = _increment_weights(hurst[:, None], singular, 0, cells), np.pad(singular, [(0, 0), (0, cells)])
    return np.diff(long, prepend=0), np.diff(short[:, :cells], prepend=0)


def _singular_weights(hurst: Array) -> Array:
    """Shape (channels, SHORT_LAGS): the kernel's projection on the singular part of each unit cell. The last is 0."""
    power, order, lags = hurst - 0.5, np.arange(1, _TERMS + 1), np.arange(2.0, SHORT_LAGS)
    # The kernel (lag - v)^power as a binomial series in v = 1 - u, whose powers have beta functions as projections.
    binomials = -np.cumprod(np.where(order == 1, 1, (order - 1 - power) / order), axis=1)
    moments = np.cumprod(order / (order + 1 + power), axis=1) - 1 / (order + 1)
    series = ((binomials * moments)[:, None] * lags[:, None] ** -order).sum(axis=2)
    return np.concatenate([power / (power + 1), 2 * hurst * lags**power * series, 0 * hurst], axis=1)


def _increment_weights(hurst: Array, singular: Array, start: int, stop: int) -> Array:
    """Shape (channels, stop - start). They slightly exceed the projection, so that each cell's variance is exact."""
    lags = np.arange(max(start, 1) + 1.0, stop + 1)
    variances = -(lags ** (2 * hurst)) * np.expm1(2 * hurst * np.log1p(-1 / lags))
    if start:  # which is far beyond the singular weights
        return np.sqrt(variances)
    variances[:, : SHORT_LAGS - 1] -= singular[:, 1:stop] ** 2
    return np.concatenate([np.sqrt(2 * hurst) / (hurst + 0.5), np.sqrt(variances)], axis=1)
