"""Covariances that fall by a power law, and the square roots of their circulant embeddings. See power_law.h too.

The variance is 1. From lag 2 on, the covariance is k^exponent times a power series in 1 / k². The parameters may have
tiny imaginary parts, for complex-step differentiation. Results are then lists of two parts, and otherwise of one.
"""

import ctypes
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ...native.threads import Argument, Packed, Pointer, run, share
from ...times import Array
from . import library
from .circulant import OPERATIONS, Circulant, fill_natively, plan_of
from .four_step import LongCirculant
from .keys import Keys
from .tasks import FEW_POINTS, MOST_LANES

MOST_TERMS = 27
_TERMS = {2: MOST_TERMS, 16: 7, 128: 4, 2**14: 2}  # from each of these lags on, so many are exact up to rounding
_EXPONENT, _FIRST_LAG, _SCALE, _COEFFICIENTS = 0, 1, 2, slice(3, None)
_EXP_SERIES = np.array([[1 / math.factorial(order) for order in range(14)]])
_BLOCK_LAGS = 2**15


class PowerLaws:
    """Each argument has a row for each law. The roots are multiplied by `scale`."""

    def __init__(self, exponent: Array, first_lag: Array, scale: Array, coefficients: Array) -> None:
        table = np.concatenate([exponent, first_lag, scale, coefficients], axis=1)
        self._parts = [part.copy() for part in ((table.real, table.imag) if np.iscomplexobj(table) else (table,))]

    def covariances(self, length: int, exp: Callable[[Array], Array] = np.exp) -> list[Array]:
        """Shape (laws, length), from lag 0 on."""
        law, *slope = parts = self._parts
        found = [np.empty((len(law), length)) for _ in parts]
        for out, part, variance in zip(found, parts, (1, 0), strict=False):
            out[:, :1], out[:, 1:2] = variance, part[:, _FIRST_LAG, None]

        def fill(block: slice) -> None:
            for (low, terms), high in zip(_TERMS.items(), [*_TERMS, length][1:], strict=True):
                if (low := max(low, block.start)) >= (high := min(high, block.stop)):
                    continue
                logs, inverse_squares = _logs_and_inverse_squares(low, high)
                power = exp(law[:, _EXPONENT, None] * logs)
                series = [_polynomials(part[:, _COEFFICIENTS][:, :terms], inverse_squares) for part in parts]
                np.multiply(power, series[0], out=found[0][:, low:high])
                if slope:
                    found[1][:, low:high] = power * (series[1] + slope[0][:, _EXPONENT, None] * logs * series[0])

        share(fill, length, _BLOCK_LAGS, work=100 * found[0].size)
        return found

    def long_roots(self, points: int) -> list[LongCirculant]:
        spectra = [LongCirculant.of_columns(x, points, symmetric=True).real for x in self.covariances(points + 1)]

        def take_roots(block: slice) -> None:
            self._take_roots([spectrum[:, block] for spectrum in spectra])

        share(take_roots, spectra[0].shape[1], 4 * _BLOCK_LAGS, work=20 * spectra[0].size)
        return [LongCirculant(points, spectrum) for spectrum in spectra]

    def roots(self, points: int) -> list[Circulant]:
        """Of order 2 × `points`."""
        indices, plan = np.arange(len(self._parts[0]), dtype=np.int64), plan_of(points)
        if not (native := library.for_draw(len(indices) * points)):
            self._take_roots(found := list(map(_eigenvalues, self.covariances(points + 1, _portable_exp))))
            return list(map(Circulant, found))
        found, transform = [np.empty((len(indices), points + 1)) for _ in self._parts], plan.tables[1:3]
        for part, out in enumerate(found):
            fields = Packed(self._fields(points, part))
            arguments: list[Argument] = [fields, out, indices, len(indices), points, *transform]
            tasks, scratch = -(-len(indices) // MOST_LANES), 24 * MOST_LANES * (points + 1)
            run(native.power_law_roots, tasks, *arguments, work=OPERATIONS * out.size, scratch=scratch)
        return list(map(Circulant, found))

    def fill(self, native: ctypes.CDLL, out: Array, keys: Keys, laws: Array, points: int, part: int) -> None:
        """As `roots(points)[part].fill` for all series, but each root is found as it is needed, and never stored."""
        fields = Packed(self._fields(points, part))
        fill_natively(native, out, keys.rows(0, 2 * points), keys.series.T.ravel(), laws, None, fields)

    def _fields(self, points: int, part: int) -> tuple[Argument, ...]:
        """Those of the C++ `PowerLaws`."""
        return self._parts[0], self._parts[1] if part else None, *_tables(points)

    def _take_roots(self, spectra: list[Array]) -> None:
        """In place. Rounding makes some eigenvalues negative, if the covariance is singular to 1e-12."""
        (real, *imaginary), scales = spectra, [part[:, _SCALE, None] for part in self._parts]
        np.sqrt(np.maximum(real, 0, out=real), out=real)
        for slope in imaginary:
            slope[:] = slope * scales[0] / np.where(real > 0, 2 * real, np.inf) + real * scales[1]
        real *= scales[0]


@lru_cache(maxsize=4)
def _tables(points: int) -> tuple[Pointer, ...]:
    lags, plan = np.arange(points + 1), plan_of(points)
    terms = np.array(list(_TERMS.values()), np.int64)[np.searchsorted(list(_TERMS), lags, "right") - 1]
    of_lags = (np.append(0, table) for table in _logs_and_inverse_squares(1, points + 1))
    return tuple(map(Pointer, (*of_lags, terms, plan.fourier.places, plan.roots)))


def _logs_and_inverse_squares(start: int, stop: int) -> tuple[Array, Array]:
    lags = np.arange(start, stop, dtype=np.float64)
    return np.log(lags), 1 / (lags * lags)


def _polynomials(coefficients: Array, x: Array) -> Array:
    """A row for each row of `coefficients`, by Horner's rule."""
    total: Array = coefficients[:, -1:] * x
    for column in coefficients.T[-2:0:-1, :, None]:
        total += column
        total *= x
    total += coefficients[:, :1]
    return total


def _portable_exp(x: Array) -> Array:
    """With the bits of the C++, which NumPy's would not have. The two constants add up to log 2."""
    rounder = 1.5 * 2.0**52 + 1023
    rounded = x * 1.4426950408889634 + rounder
    n = rounded - rounder
    remainder = (x - n * float.fromhex("0x1.62e42feep-1")) - n * float.fromhex("0x1.a39ef35793c76p-33")
    powers: Array = _polynomials(_EXP_SERIES, remainder) * (rounded.view(np.int64) << 52).view(np.float64)
    return powers


def _eigenvalues(covariances: Array) -> Array:
    """The discrete cosine transform of type I of each row."""
    points, out = covariances.shape[1] - 1, np.empty_like(covariances)
    plan, half, each = plan_of(points), points // 2 + 1, max(1, FEW_POINTS // points)
    for laws in (slice(first, first + each) for first in range(0, len(out), each)):
        columns = np.concatenate([covariances[laws], covariances[laws, -2:0:-1]], axis=1)
        z = plan.fourier.in_frequency(columns.view(complex).T.copy()).T
        a, b, roots = z[:, :half], z[:, plan.negated[:half]], plan.roots[:half]
        even, odd = a.real + b.real, (a.imag + b.imag) * roots.real + (b.real - a.real) * roots.imag
        out[laws, ::-1][:, :half] = (even - odd) * 0.5
        out[laws, :half] = (even + odd) * 0.5
    return out
