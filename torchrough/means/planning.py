"""Chooses what to sample next. Work is counted in path cells, not seconds, so that a seed gives the same result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..times import Array
from .bias import DEVIATIONS, Bias, estimate_bias

FIRST_PATHS = 512  # of each level
_MANY_PATHS = 2**14
_BIAS_SHARE = 0.6  # a bias that is clearly above this fraction of the tolerance needs a finer grid
_MAX_BIAS_SHARE = 0.95  # a bias above this fraction of the tolerance leaves too little for the standard error
_NOISE_SHARE = 0.18  # an irreducible bias is measured well enough once the noise is this fraction of it


@dataclass(frozen=True)
class Survey:
    """The statistics of all levels so far. `means` and the per-path `variances` are (levels, components)."""

    cells: Array
    paths: Array
    means: Array
    variances: Array
    slowest_rates: Array

    @cached_property
    def costs(self) -> Array:
        """The cost of one path on each level. A correction also solves on the next coarser grid."""
        return np.append(self.cells[0], 1.5 * self.cells[1:])

    @cached_property
    def work(self) -> float:
        return float(self.costs @ self.paths)

    @cached_property
    def errors(self) -> Array:
        return np.sqrt(self.variances / self.paths[:, None])

    @cached_property
    def standard_error(self) -> Array:
        return np.linalg.norm(self.errors, axis=0)

    @cached_property
    def bias(self) -> Bias:
        return estimate_bias(self.means, self.errors, self.slowest_rates)

    @cached_property
    def error(self) -> Array:
        return np.hypot(self.standard_error, self.bias.bound)

    def least_work(self, error: float, levels: int | None = None) -> float:
        """Giles's estimate of the work to reach `error` on the first `levels`, with the optimal allocation of paths.

        A correction's noise counts twice: in the mean, and magnified in the stated bias.
        """
        variances = self.variances * (1 + (DEVIATIONS * self.bias.weights) ** 2)
        root = float(np.sqrt(variances * self.costs[:, None])[:levels].sum(0).max()) / error
        return root * root


def needs_finer_grid(survey: Survey, tolerance: float) -> bool:
    # Where variances fall faster than costs rise, a finer level is also the cheaper way to see that the bias is small.
    is_cheap = 2 * survey.costs[-1] * FIRST_PATHS < survey.work / 8
    is_quieter = (survey.variances[-1] < survey.variances[-2] / 2.5) & (survey.bias.bound > _BIAS_SHARE * tolerance)
    return bool(((survey.error > tolerance) & (_is_too_biased(survey, tolerance) | (is_cheap & is_quieter))).any())


def unsettled(survey: Survey, tolerance: float) -> Array:
    """The components for which more paths are worth their cost, if no finer grid is added."""
    bias = survey.bias
    is_measured = np.maximum(survey.standard_error, bias.noise) <= _NOISE_SHARE * bias.bound
    return (survey.error > tolerance) & ~(cannot_reach_tolerance(survey, tolerance) & is_measured)


def cannot_reach_tolerance(survey: Survey, tolerance: float) -> Array:
    """Whether the grids so far cannot reach the tolerance. More paths then serve only to measure the bias."""
    return _is_too_biased(survey, tolerance) & (survey.bias.bound > _MAX_BIAS_SHARE * tolerance)


def more_paths(survey: Survey, components: Array) -> dict[int, int]:
    """The paths to add, on the levels where they lower the squared error of one of `components` most for their cost."""
    bias = survey.bias
    leverage = DEVIATIONS * bias.bound / np.where(bias.deviation > 0, bias.deviation, 1)
    gains = (survey.errors**2 * (1 + leverage * bias.weights**2))[:, components]
    gains /= (survey.costs * survey.paths)[:, None]
    levels = np.flatnonzero((gains >= gains.max(0) / 2).any(1)).tolist()
    return {level: _paths_to_add(int(survey.paths[level])) for level in levels}


def _paths_to_add(paths: int) -> int:
    """How many paths to add: a power of two, so that a compiled statistic sees few batch sizes.

    Large counts grow by less than doubling, to limit the overshoot.
    """
    return min(paths, max(_MANY_PATHS, 1 << (paths.bit_length() - 2)))


def _is_too_biased(survey: Survey, tolerance: float) -> Array:
    """Whether more paths alone are unlikely to bring the stated bias down far enough."""
    return survey.bias.bound - 4 * survey.bias.noise > _BIAS_SHARE * tolerance
