"""Estimates the bias of the finest grid from the mean corrections between grids, by Bayesian model averaging.

Fitting a single rate is unreliable: the means are noisy, and a fast term can hide or cancel a slow one. So each model
of the corrections is a sum of two powers of the step, with Gaussian amplitudes. One power always has the slowest rate
that the driver allows. The models differ in the other rate, and are weighted by their likelihood. The bias is the sum
of the corrections on all finer grids.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..times import Array

DEVIATIONS = 1.5  # the stated bias is the estimate plus this many standard deviations
_LEAST_RATE, _FASTEST_RATE = 0.01, 3.0
# The corrections of a distant barrier approach the rate of a maximum from below, and only on fine grids.
_RATE_MARGIN = 0.7
# Allowing for an undetected maximum at H near 0 would take a hundred times as many paths.
_HIDDEN_RATE = 0.25
_MODELS = 48
_FITTED_LEVELS = 5  # only this many levels are fitted, as coarser ones may be far from any power law
_AMPLITUDE = 1.5  # a term's prior standard deviation, relative to its largest size without cancellation
_MISFIT = 0.02  # the fraction of a correction that may deviate from the power laws
# A mean correction is tested on the last levels, against a number of standard errors, if enough paths have changed.
_POOLED_LEVELS, _SIGNIFICANT_SCORE, _MIN_MOVED_PATHS = 2, 2.5, 256
_ONE_WAY_SHARE = 0.005  # a mean below this fraction of a correction's deviation is not attributed to a maximum
_BLOCK = 256  # components fitted at once


class Bias(NamedTuple):
    """The last axis of each field is that of the statistic's components."""

    estimate: Array  # an absolute value
    deviation: Array
    noise: Array  # the part of the deviation that is due directly to the means' standard errors
    weights: Array  # (levels, components): the size of each mean's factor in the estimate
    stalled: Array  # whether the corrections clearly fail to shrink

    @property
    def bound(self) -> Array:
        return self.estimate + DEVIATIONS * self.deviation


class SlowestRates(NamedTuple):
    """The slowest weak convergence rates to expect for a driver."""

    of_any: float
    of_hidden: float  # for a bias whose corrections are smaller than their sampling noise

    @classmethod
    def on(cls, hursts: Sequence[float] | None) -> "SlowestRates":
        """The rate is near H for a maximum, and 2(H + H') - 1 for an area or for the fourth power of an increment."""
        if not hursts:
            return cls(_LEAST_RATE, _LEAST_RATE)
        # Brownian channels need no area: a solve uses the left-point rule for them, which loses no variance.
        areas = [2 * (one + other) - 1 for one, other in combinations_with_replacement(set(hursts) - {0.5}, 2)]
        area, maximum = min((rate for rate in areas if rate > 0), default=1), _RATE_MARGIN * min(0.5, *hursts)
        return cls(*(max(min(area, rate), _LEAST_RATE) for rate in (maximum, max(maximum, _HIDDEN_RATE))))

    def for_corrections(self, means: Array, errors: Array, moved: Array) -> Array:
        """One rate for each component. `moved` counts the paths on which a correction is not zero.

        Refining the grid changes a maximum or a barrier in the same direction on every path that it affects, so the
        mean correction is about √moved standard errors from zero. An area changes in both directions, so its mean may
        be hidden by noise.
        """
        last = slice(max(1, len(means) - _POOLED_LEVELS), None)
        means, errors, moved = means[last], errors[last], moved[last]
        scores = np.divide(means, errors, out=np.zeros_like(means), where=errors > 0)
        weights, total = np.sqrt(moved), np.maximum(moved.sum(0), 1)
        score = np.abs((weights * scores).sum(0)) / np.sqrt(total)
        is_hidden = (score < _SIGNIFICANT_SCORE + _ONE_WAY_SHARE * np.sqrt(total)) & (moved.min(0) >= _MIN_MOVED_PATHS)
        return np.where(is_hidden & (errors.min(0) > 0), self.of_hidden, self.of_any)


def estimate_bias(means: Array, errors: Array, slowest: Array | float) -> Bias:
    """Estimate the bias from each level's mean and standard error, (levels, components). Level 0 is not used."""
    blocks = [slice(start, start + _BLOCK) for start in range(0, means.shape[1], _BLOCK)]
    floors = np.broadcast_to(slowest, means.shape[1])
    fits = [_fit(means[:, block], errors[:, block], floors[block]) for block in blocks]
    return Bias(*(np.concatenate(parts, axis=-1) for parts in zip(*fits, strict=True)))


def _fit(means: Array, errors: Array, slowest: Array) -> Bias:
    """Axes: c for components, m for models, t for a model's two terms, and i and j for levels."""
    first = max(1, len(means) - _FITTED_LEVELS)
    scale = (np.abs(means[first:]) + errors[first:]).max(0)  # so that no square overflows or underflows
    seen, noise = ((values[first:] / np.where(scale > 0, scale, 1)).T for values in (means, errors))
    floor, stalled = _rate_floor(slowest, np.abs(seen), noise)

    rates = np.stack(np.broadcast_arrays(floor[:, None], np.geomspace(floor, _FASTEST_RATE, _MODELS, axis=1)), axis=2)
    shapes = 2 ** (rates[..., None] * np.arange(seen.shape[1])[::-1])  # 1 on the finest level
    tails = 1 / (2**rates - 1)
    priors = _amplitudes(np.abs(seen), noise, shapes) ** 2
    scatter = noise**2 + (_MISFIT * seen) ** 2 + 1e-12

    covariance = (priors[..., None] * shapes).swapaxes(2, 3) @ shapes
    covariance += scatter[:, None, :, None] * np.eye(seen.shape[1])
    precision = np.linalg.inv(covariance)
    gains = np.einsum("cmij,cmj->cmi", precision, np.einsum("cmt,cmtj->cmj", priors * tails, shapes))
    estimates = np.einsum("cmi,ci->cm", gains, seen)
    missed = tails - np.einsum("cmi,cmti->cmt", gains, shapes)
    variances = (priors * missed**2).sum(2) + np.einsum("cmi,ci->cm", gains**2, scatter)

    deviance = np.einsum("ci,cmij,cj->cm", seen, precision, seen) + np.linalg.slogdet(covariance)[1]
    posterior = np.exp((deviance.min(1, keepdims=True) - deviance) / 2)
    posterior /= posterior.sum(1, keepdims=True)
    estimate = (posterior * estimates).sum(1)
    deviation = np.sqrt((posterior * (variances + (estimates - estimate[:, None]) ** 2)).sum(1))
    weights = np.zeros_like(means)
    weights[first:] = np.sqrt(np.einsum("cm,cmi->ic", posterior, gains**2))
    return Bias(scale * np.abs(estimate), scale * deviation, np.linalg.norm(weights * errors, axis=0), weights, stalled)


def _amplitudes(sizes: Array, noise: Array, shapes: Array) -> Array:
    """Each term's prior deviation on the finest level. Pairs of levels bound it, since terms may cancel on one."""
    bounds = (sizes + 2 * noise)[:, None, None] / shapes
    bounds = np.maximum(bounds[..., 1:], bounds[..., :-1]).min(3)
    return _AMPLITUDE * np.maximum(bounds, (sizes - noise)[:, -1, None, None])


def _rate_floor(slowest: Array, sizes: Array, noise: Array) -> tuple[Array, Array]:
    """The rate's floor, lowered if the last corrections clearly shrink more slowly, and whether they have stalled."""
    gap = min(2, sizes.shape[1] - 1)

    def rate(deviations: float) -> Array:
        earlier, last = sizes[:, -1 - gap] + deviations * noise[:, -1 - gap], sizes[:, -1] - deviations * noise[:, -1]
        return np.log2(np.maximum(earlier, 1e-30) / np.maximum(last, 1e-60)) / gap

    at_most = rate(3)
    return np.where(at_most < slowest, np.clip(rate(-1), _LEAST_RATE, slowest), slowest), at_most < _LEAST_RATE
