"""The tables of a four-step FFT, and its NumPy twin, which gives the bits of four_step.cpp."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft

from ...native.threads import Packed
from ...times import Array
from .fourier import Fourier
from .tasks import FEW_POINTS, MOST_LANES

RUN, BAND = 16, MOST_LANES  # as in four_step.cpp


def count_points(least: int) -> int:
    """The smallest number of points, from `least` on, that the transform takes."""
    return RUN**2 * int(fft.next_fast_len(-(-least // RUN**2), real=True))


class Plan:
    """What depends on the length alone. A "place" is an index in the digit-reversed order of the native code."""

    def __init__(self, points: int) -> None:
        blocks = points // RUN**2
        height = RUN * max(factor for factor in range(1, math.isqrt(blocks) + 1) if blocks % factor == 0)
        self.height, self.width = height, (width := points // height)
        self._column, self._row = Fourier(height), Fourier(width)
        frequencies, self._in_row = np.arange(height), np.argsort(self._row.places)
        # The twiddle factor of frequency k in column c is the root to the power k c, as a product of two tables.
        self._coarse = _roots(np.arange(0, width, RUN)[:, None] * frequencies, points)
        self._fine = _roots(frequencies[:, None] * np.arange(RUN), points)
        self.bands = np.append(np.arange(1, height // 2 + 1), [0] * BAND).reshape(-1, BAND)
        self.spectrum_shape = len(self.bands), 2, width, BAND
        self._band_roots, self._place_roots = _roots(self.bands, 2 * points), _roots(self._in_row, 2 * width)
        fine, band_roots = (np.stack([x.real, x.imag], axis=1) for x in (self._fine, self._band_roots))
        transforms = self._column.radices, self._column.roots, self._row.radices, self._row.roots
        places = self._column.places, self._row.places[-self._in_row % width]
        tables = *places, self._coarse, fine, band_roots, self._place_roots
        self.words = Packed([height, width, *transforms, *tables])

    def spectrum(self, values: Array) -> Array:
        """Of all 2 × points `values`, which are overwritten."""
        points = self._columns_forward(values)
        return np.stack([self._halves(points, band)[0] * 0.5 for band in range(len(self.bands))])

    def filtered(self, values: Array, gains: Array) -> Array:
        """The `values`, in place, with their spectrum multiplied by the real or complex `gains`."""
        points, scale = self._columns_forward(values), 0.25 / (self.height * self.width)
        for band, rows in enumerate(self.bands):
            halves, roots, mirrors = self._halves(points, band)
            low, high = _product(halves, gains[band])
            total, gap = (low + high) * scale, _product(low - high, roots.conj()) * (scale * 1j)
            for targets, frequencies, found in (
                (-rows, mirrors, total - gap),
                (rows, self._in_row, (total + gap).conj()),
            ):
                points[targets] = self._row.in_time(found[np.argsort(frequencies)]).T
        for columns, twiddles in self._twiddles():
            points[:, columns] = self._column.in_time(_product(points[:, columns], twiddles)).conj()
        return values

    def _columns_forward(self, values: Array) -> Array:
        points = values.view(complex).reshape(self.height, self.width)
        for columns, twiddles in self._twiddles():
            points[:, columns] = _product(self._column.in_frequency(points[:, columns].copy()), twiddles)
        return points

    def _twiddles(self) -> Iterator[tuple[slice, Array]]:
        runs = max(1, FEW_POINTS // (RUN * self.height))
        for first in range(0, self.width // RUN, runs):
            twiddles = _product(self._fine[:, None], self._coarse[first : first + runs].T[..., None])
            yield slice(first * RUN, (first + runs) * RUN), twiddles.reshape(self.height, -1)

    def _halves(self, points: Array, band: int) -> tuple[Array, Array, Array]:
        """Twice the spectrum at a band's frequencies k and k + points; their roots; and where the mirror has -k."""
        rows = self.bands[band]
        own, mirror = (self._row.in_frequency(points[x].T.copy()) for x in (rows, -rows))
        mirrors = (-self._in_row - (rows[0] > 0)) % self.width
        a, b = own[self._in_row], mirror[mirrors].conj()
        roots = _product(self._band_roots[band], self._place_roots[:, None])
        even, odd = a + b, _product((b - a) * 1j, roots)
        return np.stack([even + odd, even - odd]), roots, mirrors


plan_of = lru_cache(maxsize=4)(Plan)


def _roots(powers: Array, order: int) -> Array:
    return np.exp(powers * (-2j * np.pi / order))


def _product(a: Array, b: Array) -> Array:
    """a b, rounded as in the C++. NumPy may fuse the operations of a product of two complex numbers."""
    product: Array = a * b.real
    return product + a * (b.imag * 1j) if np.iscomplexobj(b) else product
