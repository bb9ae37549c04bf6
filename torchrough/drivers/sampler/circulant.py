"""White noise through a symmetric circulant matrix, which makes it a stationary Gaussian sequence.

Two neighbouring normals are one complex point, so each series has two transforms of half its length to itself.
"""

import ctypes
from functools import cached_property, lru_cache

import numpy as np

from ...native.threads import Argument, Pointer, as_words, run, thread_count
from ...native.tiles import PATHS_IN_A_GROUP, TileSampler
from ...times import Array
from ..streams import aligned_empty
from . import library
from .fourier import Fourier
from .keys import Keys
from .tasks import FEW_POINTS, MOST_LANES, columns_for_a_task
from .ziggurat import edges, ziggurat

OPERATIONS = 60  # for one point
_TILE_VALUES = 2**16


@lru_cache(maxsize=4)
class _Plan:
    """What depends on the length alone."""

    def __init__(self, length: int) -> None:
        self.fourier, frequencies = Fourier(length), np.arange(length)
        self.negated = -frequencies % length
        self.roots = np.exp(frequencies * (1j * np.pi / length))
        # Each k and -k, in the order of the native code's memory, and their places there.
        half = np.argsort(self.fourier.places[: length // 2 + 1])
        pairs = np.stack([half, self.negated[half]], axis=1)
        self.tables = tuple(
            map(Pointer, (edges(), self.fourier.radices, self.fourier.roots, self.fourier.places[pairs]))
        )
        self.gain_order = pairs[:, ::-1].ravel()  # negated, as in `_twin_gains`
        self.ordered_roots = self.roots[self.gain_order]


class Circulant:
    """Matrices of order 2n, each with a row of `eigenvalues`: those of the frequencies 0 to n.

    One takes the points' transform Z[k] to straight[k] Z[k] + i crossed[k] conj(Z[-k]), and these two are its gains.
    """

    def __init__(self, eigenvalues: Array) -> None:
        self._eigenvalues, self._length = np.ascontiguousarray(eigenvalues), eigenvalues.shape[1] - 1
        self._plan = _Plan(self._length)
        self._gains: Pointer | None = None

    def fill(self, out: Array, keys: Keys, series: Array, laws: Array) -> None:
        """Column j of `out` becomes the start of matrix `laws[j]` times the normals of the key `series[j]`."""
        length, width, rows = self._length, len(series), keys.rows(0, 2 * self._length)
        if not (native := library.for_draw(len(rows) * width)):
            return self._fill_with_numpy(out, rows, series, laws)
        work = OPERATIONS * length * width
        each = columns_for_a_task(length, width, thread_count(work))
        arguments = each, as_words(self._filter(native, rows)), out, *out.shape, out.strides[0] // 8, series, laws
        return run(native.filtered, -(-width // each), *arguments, work=work, scratch=16 * (length + 1) * each)

    def in_tiles(
        self, native: ctypes.CDLL, keys: Keys, laws: Array, count: int, real: type[np.floating]
    ) -> TileSampler:
        """The first `count` entries of all series, which `laws` lists by channels."""
        (paths, channels), length = keys.shape, self._length
        layout = real is np.float32, count, channels, paths, keys.series.T.ravel(), laws
        most = max(1, _TILE_VALUES // (count * channels * PATHS_IN_A_GROUP)) * PATHS_IN_A_GROUP
        scratch, work = 16 * MOST_LANES * (length + 1) + 8 * count * channels * most, OPERATIONS * length * len(laws)
        arguments = *self._filter(native, keys.rows(0, 2 * length)), *layout
        return TileSampler(native.filtered_tile, arguments, most, scratch, work)

    def _filter(self, native: ctypes.CDLL, rows: Array) -> tuple[Argument, ...]:
        """The fields of the C++ `Filter`."""
        plan, laws = self._plan, len(self._eigenvalues)
        if self._gains is None:
            gains = aligned_empty((laws, count := len(plan.gain_order), 2), np.float64)
            arguments = gains, self._eigenvalues, self._length, count, plan.gain_order, plan.ordered_roots
            run(native.find_gains, laws, *arguments, work=gains.size)
            self._gains = Pointer(gains)
        return rows, self._length, *plan.tables, self._gains

    @cached_property
    def _twin_gains(self) -> Array:
        own, mirror, roots = self._eigenvalues[:, :-1], self._eigenvalues[:, :0:-1], self._plan.roots
        gap = own - mirror
        gains = np.stack([own + mirror - gap * roots.imag, gap * roots.real], axis=2) * (0.5 / self._length)
        return gains.take(
            self._plan.negated, 1
        )  # with the frequencies negated, a second forward transform is the inverse

    def _fill_with_numpy(self, out: Array, rows: Array, series: Array, laws: Array) -> None:
        # On one thread: NumPy's calls are so short here that threads mostly wait for the GIL.
        fourier, negated, width = self._plan.fourier, self._plan.negated, max(1, FEW_POINTS // self._length)
        for left in range(0, len(series), width):
            own = laws[columns := slice(left, left + width)]
            straight, crossed = self._twin_gains[own[:1] if (own == own[0]).all() else own].T
            counters = np.empty((self._length, len(own), 2), np.uint64)
            for part in (0, 1):
                np.add(rows[part::2, None], series[columns], out=counters[..., part])
            spectrum = fourier.in_frequency(ziggurat(counters).view(complex)[..., 0])
            points = fourier.in_time(spectrum.take(negated, 0) * straight + spectrum.conj() * (crossed * 1j))
            out[0::2, columns], out[1::2, columns] = points.real[: (len(out) + 1) // 2], points.imag[: len(out) // 2]
