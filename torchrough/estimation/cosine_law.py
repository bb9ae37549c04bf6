"""The law of the discrete cosine transform of fBm's values, for many Hurst indices at once.

Coefficient 0 holds the unknown level, and is dropped. The others are nearly independent, and white measurement noise
adds its variance to each. Coefficients of odd and of even order are independent, as the law is symmetric in time.
"""

import numpy as np
from scipy import fft, special

from ..times import Array

_LONGEST_EXACT = 512  # past this length, the low orders follow by self-similarity


def covariance(hursts: Array, length: int, orders: Array) -> Array:
    """Shape (hursts, orders, orders), for orders of one parity. A series longer than 512 must ask for low ones."""
    shorter = min(length, _LONGEST_EXACT)
    matrix = _exact_covariance(hursts, shorter, orders)
    if shorter < length:
        # Aliasing is the only part that does not scale, and it lies on the diagonal.
        diagonal = np.arange(len(orders))
        matrix[:, diagonal, diagonal] -= _spectral_density(hursts, orders / shorter)
        matrix *= ((length / shorter) ** (2 * hursts + 1))[:, None, None]
        matrix[:, diagonal, diagonal] += _spectral_density(hursts, orders / length)
    return matrix


def variances(hursts: Array, length: int, orders: Array) -> Array:
    """Shape (hursts, orders), for high orders: the spectral density, and the leakage from the ends to first order."""
    power, halves = 2 * hursts[:, None], np.pi / 2 * orders / length
    leakage = -power * special.gamma(power + 1) * np.cos(np.pi / 2 * power) / length
    leakage = leakage * np.cos(halves) ** 2 * (2 * np.sin(halves)) ** (-power - 2)
    return _spectral_density(hursts, orders / length) + leakage


def line(length: int, orders: Array) -> Array:
    """The coefficients of a straight line at odd orders, over that of order 1. At even orders they vanish."""
    halves, first = np.pi / 2 * orders / length, np.pi / 2 / length
    return np.cos(halves) / np.cos(first) * (np.sin(first) / np.sin(halves)) ** 2


def _spectral_density(hursts: Array, frequencies: Array) -> Array:
    """Of fBm at whole times, at these shares of the Nyquist frequency. Hurwitz's zeta function sums the aliases."""
    power = 2 * hursts[:, None] + 1
    aliases = special.zeta(power, frequencies / 2) + special.zeta(power, 1 - frequencies / 2)
    return special.gamma(power) * np.sin(np.pi * hursts[:, None]) * (2 * np.pi) ** -power * aliases


def _exact_covariance(hursts: Array, length: int, orders: Array) -> Array:
    """Without the level, the values have the Toeplitz covariance -|lag|^2H / 2, whose transform is Cauchy-like."""
    lags, angles = np.arange(length + 1.0), np.pi * orders / length
    column = -(lags ** (2 * hursts[:, None])) / 2
    products = np.sqrt(2 / length) * np.cos(angles / 2) * fft.dct(np.diff(column), norm="ortho")[:, orders, None]
    gaps = np.cos(angles)[:, None] - np.cos(angles) + np.eye(len(orders))
    matrix = (products - products.swapaxes(1, 2)) / gaps
    phases = lags[:-1, None] * angles
    weights = (length - lags[:-1, None]) * np.cos(phases) - np.sin(phases) / np.sin(angles)
    diagonal = np.arange(len(orders))
    matrix[:, diagonal, diagonal] = 2 / length * column[:, :-1] @ weights
    return matrix
