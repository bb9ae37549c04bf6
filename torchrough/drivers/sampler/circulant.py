"""White noise through a symmetric circulant matrix, which makes it a stationary Gaussian sequence.

Two neighbouring normals are one complex point, so each series has two transforms of half its length to itself.
"""

import ctypes
from functools import lru_cache

import numpy as np

from ...native.threads import Pointer, run, thread_count
from ...times import Array
from ..streams import aligned_empty
from . import library
from .fourier import Fourier
from .keys import Keys
from .tasks import FEW_POINTS, columns_for_a_task, touch_pages
from .ziggurat import edges, ziggurat

_OPERATIONS = 60  # for one point


@lru_cache(maxsize=4)
class _Plan:
    """What depends on the length alone."""

    def __init__(self, length: int) -> None:
        self.fourier, frequencies = Fourier(length), np.arange(length)
        self.negated = -frequencies % length
        self.sines, self.cosines = np.sin(frequencies * (np.pi / length)), np.cos(frequencies * (np.pi / length))
        # Each k and -k, in the order of the native code's memory, and their places there.
        half = np.argsort(self.fourier.places[: length // 2 + 1])
        self.pairs = np.stack([half, self.negated[half]], axis=1)
        self.places = self.fourier.places[self.pairs]


class Circulant:
    """The matrix of order 2n with the `eigenvalues` of frequencies 0 to n, of shape (1 or channels, n + 1)."""

    def __init__(self, eigenvalues: Array) -> None:
        self._length = length = eigenvalues.shape[1] - 1
        self._plan = plan = _Plan(length)
        # The matrix takes the points' transform Z[k] to straight[k] Z[k] + i crossed[k] conj(Z[-k]).
        own, mirror = eigenvalues[:, :-1], eigenvalues[:, :0:-1]
        gap = own - mirror
        gains = np.stack([own + mirror - gap * plan.sines, gap * plan.cosines], axis=2) / (2 * length)
        # With the frequencies negated, a second forward transform is the inverse.
        self._gains = gains.take(plan.negated, 1)
        tables = edges(), plan.fourier.radices, plan.fourier.roots, plan.places, self._gains.take(plan.pairs, 1)
        self._tables = tuple(map(Pointer, tables))

    def noise(self, keys: Keys, count: int) -> Array:
        """Shape (count, channels, paths): the first entries of the matrix times each series' normals."""
        rows, series = keys.rows(0, 2 * self._length), keys.series.T.ravel()
        out = aligned_empty((count, len(series)), np.float64)
        if native := library.for_draw(len(rows) * len(series)):
            self._fill_natively(native, out, rows, series)
        else:
            self._fill_with_numpy(out, rows, series)
        return out.reshape(count, *keys.series.T.shape)

    def _fill_natively(self, native: ctypes.CDLL, out: Array, rows: Array, series: Array) -> None:
        length, width = self._length, len(series)
        work = _OPERATIONS * length * width
        touch_pages(native, out, work)
        each = columns_for_a_task(length, width, thread_count(work))
        arguments = (each, out, len(out), rows, series, width, length)
        per_law, scratch = width // len(self._gains), 16 * (length + 1) * each
        run(native.filtered, -(-width // each), *arguments, *self._tables, per_law, work=work, scratch=scratch)

    def _fill_with_numpy(self, out: Array, rows: Array, series: Array) -> None:
        # On one thread: NumPy's calls are so short here that threads mostly wait for the GIL.
        fourier, negated, width = self._plan.fourier, self._plan.negated, max(1, FEW_POINTS // self._length)
        for left in range(0, len(series), width):
            columns = slice(left, min(left + width, len(series)))
            laws = np.arange(columns.start, columns.stop) // (len(series) // len(self._gains))
            straight, crossed = self._gains[laws[:1] if laws[0] == laws[-1] else laws].T
            counters = np.empty((self._length, len(laws), 2), np.uint64)
            for part in (0, 1):
                np.add(rows[part::2, None], series[columns], out=counters[..., part])
            spectrum = fourier.in_frequency(ziggurat(counters).view(complex)[..., 0])
            points = fourier.in_time(spectrum.take(negated, 0) * straight + spectrum.conj() * (crossed * 1j))
            out[0::2, columns], out[1::2, columns] = points.real[: (len(out) + 1) // 2], points.imag[: len(out) // 2]
