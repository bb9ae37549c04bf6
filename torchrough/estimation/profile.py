"""The estimate and its error, from a table of the profile likelihood."""

import math
from typing import NamedTuple

import numpy as np

from ..times import Array

_LEAST_HURST = 1e-3


class Fit(NamedTuple):
    """One entry for each series, in units of its own spacing."""

    hurst: Array
    standard_error: Array
    scale: Array
    noise: Array
    deviance: Array  # -2 times the log likelihood, up to a constant


class HurstTable:
    """The values H = sin² u at even steps in u, which lie closer than the standard error at every H."""

    def __init__(self, length: int) -> None:
        least = math.asin(math.sqrt(_LEAST_HURST))
        self._angles = np.linspace(least, math.pi / 2 - least, 24 + round(3 * math.sqrt(length)))
        self.hursts = np.sin(self._angles) ** 2

    def best(self, deviances: Array, log_variances: Array, noise_variances: Array | None = None) -> Fit:
        """By the parabola through the three best entries. Each table is (series, hursts)."""
        best = deviances.argmin(1)
        rows = best.clip(1, len(self.hursts) - 2)[:, None] + np.arange(-1, 2)
        left, middle, right = np.take_along_axis(deviances, rows, 1).T
        is_inside = (best == rows[:, 1]) & (left + right > 2 * middle)
        shift = np.divide(left - right, 2 * (left + right - 2 * middle), out=best - 1.0 * rows[:, 1], where=is_inside)
        weights = np.stack([shift * (shift - 1) / 2, 1 - shift**2, shift * (shift + 1) / 2], axis=1)

        def interpolated(table: Array) -> Array:
            return (np.take_along_axis(table, rows, 1) * weights).sum(1)

        hurst, deviance = np.sin((self._angles[rows] * weights).sum(1)) ** 2, interpolated(deviances)
        # The likelihood's own spread stays valid where its curvature does not: at an edge, or with little information.
        density = np.exp(((deviance[:, None] - deviances) / 2).clip(-100)) * np.sin(2 * self._angles)
        error = np.sqrt((density * (self.hursts - hurst[:, None]) ** 2).sum(1) / density.sum(1))
        error = np.where(is_inside, error, error.clip(_LEAST_HURST))
        noise = 0 * hurst if noise_variances is None else np.sqrt(interpolated(noise_variances).clip(0))
        return Fit(hurst, error, np.exp(interpolated(log_variances) / 2), noise, deviance)
