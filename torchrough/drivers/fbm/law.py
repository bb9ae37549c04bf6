"""The covariance of fBm's increments, without cancellation."""

import numpy as np

from ...times import Array
from ..sampler.power_law import MOST_TERMS, PowerLaws
from . import complex_step

# For intervals more than this many lengths apart, three terms of the asymptotic expansion are exact up to rounding.
_ASYMPTOTIC_DISTANCE = 128


def increment_covariance(hurst: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
    """Cov(X(b) - X(a), X(d) - X(c)) for broadcasting positions, of shape (len(hurst), *positions).

    The textbook sum of four powers loses a factor (distance / length)² of its precision.
    """
    first, second = b - a, d - c
    distance = np.abs((a - c) + (first - second) / 2)
    near = distance <= _ASYMPTOTIC_DISTANCE * np.maximum(np.abs(first), np.abs(second))
    p = 2 * hurst.reshape(-1, *[1] * distance.ndim)

    distance = np.where(near, 1.0, distance)
    u, v = (first / distance) ** 2, (second / distance) ** 2
    fourth = (p - 4) * (p - 5) * (3 * u * u + 10 * u * v + 3 * v * v) / 5760
    series = 1 + (p - 2) * (p - 3) * ((u + v) / 24 + fourth)
    covariance = p * (p - 1) / 2 * first * second * distance ** (p - 2) * series

    a, b, c, d = (np.broadcast_to(position, near.shape)[near] for position in (a, b, c, d))
    # Difference along the shorter interval, where the cancellation is worst.
    swap = np.abs(b - a) > np.abs(d - c)
    a, b, c, d = np.where(swap, [c, d, a, b], [a, b, c, d])
    p = p.reshape(-1, 1)
    covariance[:, near] = (_power_change(p, a, b, c) - _power_change(p, a, b, d)) / 2
    return covariance


def autocovariance(hurst: Array, length: int) -> Array:
    """The autocovariance of unit increments at lags 0 to length - 1, of shape (len(hurst), length)."""
    return complex_step.from_parts(*as_power_laws(hurst, 1.0).covariances(length))


def as_power_laws(hurst: Array, spacing: float) -> PowerLaws:
    """Half the second difference of k^p is the sum of C(p, 2j) k^(p - 2j) over j >= 1, whose terms have one sign."""
    power, orders = 2 * hurst[:, None], np.arange(1, 2 * MOST_TERMS + 1)
    binomials = np.cumprod((power - (orders - 1)) * (1 / orders), axis=1)[:, 1::2]
    return PowerLaws(power - 2, np.expm1((power - 1) * np.log(2)), spacing ** hurst[:, None], binomials)


def covariance_with_cells(hurst: Array, starts: Array, ends: Array, cells: int) -> Array:
    """The covariance of the increments from `starts` to `ends` with the cells: (len(hurst), len(starts), cells)."""
    nodes = np.arange(cells + 1, dtype=np.float64)
    return increment_covariance(hurst, starts[:, None], ends[:, None], nodes[:-1], nodes[1:])


def _power_change(p: Array, a: Array, b: Array, origin: Array) -> Array:
    """|b - origin|^p - |a - origin|^p."""
    apart = np.abs(a - origin) > 2 * np.abs(b - a)
    growth = np.divide(b - a, a - origin, out=np.zeros_like(a), where=apart)
    power = np.abs(a - origin) ** p
    return np.where(apart, power * np.expm1(p * np.log1p(growth)), np.abs(b - origin) ** p - power)
