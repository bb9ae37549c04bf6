"""The profile likelihood of H for series of one length, on a table of its values."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft, special

from ..native.threads import share
from ..times import Array
from . import cosine_law
from .profile import Fit, HurstTable

_MOST_EXACT_INCREMENTS = 256
_JOINT_ORDERS = 64  # of a longer series. Whittle's likelihood takes the higher ones as independent
_BAND_WIDTH = 1.04  # the ratio of the frequencies that share one variance
_KNOTS = 29
_BISECTIONS = 20
_ROUNDING, _TINY = 1e-14, 1e-200  # keep logarithms finite for a series that is exactly a line
_CACHED_VALUES = 2**16
_OPERATIONS = 100  # to transform a value


def usable_length(length: int) -> int:
    """All of a short series. A long one loses up to 4% of its values, as an FFT of awkward length is 8 times slower."""
    while length > _MOST_EXACT_INCREMENTS + 1 and fft.next_fast_len(length) > length:
        length -= 1
    return length


class Likelihood:
    """Of a series' cosine transform: its low orders jointly, and the others by their sums of squares over bands.

    Each subclass maximises it over all but H.
    """

    def __init__(self, length: int) -> None:
        self._length, self._table = length, HurstTable(length)
        joint = length - 1 if length - 1 <= _MOST_EXACT_INCREMENTS else _JOINT_ORDERS
        self._orders = [np.arange(first, joint + 1, 2) for first in (1, 2)]
        self._edges, self._line = _band_edges(joint + 1, length), cosine_law.line(length, np.arange(1, length, 2))

    def fits(self, read: Callable[[slice], Array], count: int) -> tuple[Fit, Fit]:
        """Of `count` series as they are, and less a fitted line. `read` gives a copy of some of them."""
        low, bands = np.empty((count, self._edges[0])), np.empty((count, len(self._edges) - 1))

        def summarise(rows: slice) -> None:
            coefficients = fft.dct(read(rows), norm="ortho", overwrite_x=True)
            low[rows] = coefficients[:, : low.shape[1]]
            # Near H = 1 a path is mostly a line, which would tie all odd orders together. Order 1 shows that line.
            coefficients[:, 1::2] -= low[rows, 1:2] * self._line
            bands[rows] = np.add.reduceat(np.square(coefficients, out=coefficients), self._edges[:-1], axis=1)

        share(summarise, count, max(1, _CACHED_VALUES // self._length), work=_OPERATIONS * count * self._length)
        return self._fits(low, bands)

    def _fits(self, low: Array, bands: Array) -> tuple[Fit, Fit]:
        raise NotImplementedError

    def _law(self, hursts: Array) -> tuple[Array, Array, Array]:
        """For each H: the covariances of the low odd orders and of the low even ones, and the bands' variances."""
        odd, even = (cosine_law.covariance(hursts, self._length, orders) for orders in self._orders)
        centres = (self._edges[:-1] + self._edges[1:] - 1) / 2
        # Taking out the line changes the variance of each high odd order by this multiple of the line's square.
        change = odd[:, 0, :1] - 2 * odd[:, 0, -1:] / self._line[odd.shape[1] - 1]
        bands = cosine_law.variances(hursts, self._length, centres)
        return odd, even, bands + change / 2 * cosine_law.line(self._length, centres) ** 2

    def _log_variances(self, totals: Array) -> Array:
        return np.log(totals / (self._length - 1) + _TINY)


class PlainLikelihood(Likelihood):
    """Without noise. Its parts are smooth in H, so they are computed at a few knots and interpolated."""

    def __init__(self, length: int) -> None:
        from scipy.interpolate import make_interp_spline  # which is slow to import

        super().__init__(length)
        logits = special.logit(self._table.hursts)
        knots = np.linspace(logits[0], logits[-1], _KNOTS)
        self._spline = make_interp_spline(knots, np.eye(_KNOTS), k=5)(logits).T
        *joint, bands = self._law(special.expit(knots))
        factors, log_bands = [np.linalg.cholesky(matrices) for matrices in joint], np.log(bands).T @ self._spline
        inverses = [np.linalg.inv(factor) for factor in factors]
        self._whiteners = [inverse.reshape(-1, inverse.shape[1]).T for inverse in inverses]
        # Generalised least squares: a line takes the square of this product with the odd orders off their sum.
        line = inverses[0] @ self._line[: len(self._orders[0])]
        self._line_weights = np.einsum("hkl,hk->lh", inverses[0], line / np.linalg.norm(line, axis=1, keepdims=True))
        self._precisions = np.exp(-log_bands)
        logs = sum(2 * np.log(factor.diagonal(axis1=1, axis2=2)).sum(1) for factor in factors)
        self._log_determinants = logs @ self._spline + np.diff(self._edges) @ log_bands

    def _fits(self, low: Array, bands: Array) -> tuple[Fit, Fit]:
        squares, each = np.zeros((len(low), _KNOTS)), 4 * _CACHED_VALUES // (_KNOTS * low.shape[1])
        for rows in (slice(start, start + each) for start in range(0, len(low), each)):
            for orders, whitener in zip(self._orders, self._whiteners, strict=True):
                white = (low[rows, orders] @ whitener).reshape(-1, _KNOTS, len(orders))
                squares[rows] += np.einsum("shk,shk->sh", white, white)
        detrended = np.maximum(squares - (low[:, 1::2] @ self._line_weights) ** 2, _ROUNDING * squares)
        high = bands @ self._precisions
        return self._fit(squares, high), self._fit(detrended, high)

    def _fit(self, low: Array, high: Array) -> Fit:
        """From the whitened sums of squares: of the low orders at the knots, and of the high ones on the table."""
        log_variances = self._log_variances(np.exp(np.log(low + _TINY) @ self._spline) + high)
        return self._table.best((self._length - 1) * log_variances + self._log_determinants, log_variances)


class NoisyLikelihood(Likelihood):
    """With white noise of unknown size, which adds to each variance along the covariance's eigenvectors."""

    def __init__(self, length: int) -> None:
        super().__init__(length)
        *joint, bands = self._law(self._table.hursts)
        variances, vectors = zip(*map(np.linalg.eigh, joint), strict=True)
        self._rotations = [each.swapaxes(0, 1).reshape(each.shape[1], -1) for each in vectors]
        self._variances = np.concatenate([*variances, bands], axis=1)
        self._counts = np.concatenate([np.ones(self._edges[0] - 1), np.diff(self._edges)])

    def _fits(self, low: Array, bands: Array) -> tuple[Fit, Fit]:
        detrended, line = low.copy(), self._line[: len(self._orders[0])]
        detrended[:, 1::2] -= (low[:, 1::2] @ line / (line @ line))[:, None] * line
        return self._fit(low, bands), self._fit(detrended, bands)

    def _fit(self, low: Array, bands: Array) -> Fit:
        each = max(1, _CACHED_VALUES // self._variances.size)
        profiles = (self._profile(low[i : i + each], bands[i : i + each]) for i in range(0, len(low), each))
        return self._table.best(*map(np.concatenate, zip(*profiles, strict=True)))

    def _profile(self, low: Array, bands: Array) -> tuple[Array, Array, Array]:
        shape = (len(low), len(self._variances), -1)
        joint = ((low[:, k] @ x).reshape(shape) ** 2 for k, x in zip(self._orders, self._rotations, strict=True))
        squares = np.concatenate([*joint, bands[:, None].repeat(shape[1], axis=1)], axis=2)
        ratios = self._best_ratios(squares)
        variances = self._variances + ratios[..., None]
        log_variances = self._log_variances((squares / variances).sum(2))
        deviances = (self._length - 1) * log_variances + np.log(variances) @ self._counts
        return deviances, log_variances, ratios * np.exp(log_variances)

    def _best_ratios(self, squares: Array) -> Array:
        """The noise's variance over an increment's, by bisection of its logarithm on the deviance's slope."""
        least, most = np.log(self._variances.min(1)) - 12, np.log(self._variances.max(1)) + 4
        middle, step = np.tile((least + most) / 2, (len(squares), 1)), (most - least) / 4
        for _ in range(_BISECTIONS):
            weights = 1 / (self._variances + np.exp(middle)[..., None])
            weighted = squares * weights
            gain = (self._length - 1) * np.einsum("shk,shk->sh", weighted, weights)
            middle += np.where(gain > weighted.sum(2) * (weights @ self._counts), step, -step)
            step = step / 2
        return np.exp(middle)


@lru_cache(maxsize=4)
def likelihood_for(length: int, noise: bool) -> Likelihood:
    """Its tables cost more than a fit of one series, so a loop over series should not make them each time."""
    return NoisyLikelihood(length) if noise else PlainLikelihood(length)


def _band_edges(first: int, stop: int) -> Array:
    """Of the orders from `first` on. A band has as many odd as even orders, whose leakage differs."""
    count = math.ceil(math.log(stop / first, _BAND_WIDTH))
    inner = first + 2 * np.floor((np.geomspace(first, stop, count, endpoint=False) - first) / 2 + 1e-9).astype(int)
    return np.append(np.unique(inner), stop)
