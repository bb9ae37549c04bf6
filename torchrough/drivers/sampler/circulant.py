"""White noise through a symmetric circulant matrix, which makes it a stationary Gaussian sequence.

Two neighbouring normals are one complex point, so each series has two transforms of half its length to itself.
"""

import ctypes
from functools import cached_property, lru_cache

import numpy as np

from ...native.threads import Argument, Packed, Pointer, run, thread_count
from ...native.tiles import TileSampler
from ...times import Array
from ..streams import aligned_empty
from . import library
from .fourier import Fourier
from .keys import Keys
from .tasks import FEW_POINTS, MOST_LANES, columns_for_a_task
from .ziggurat import edges, ziggurat

OPERATIONS = 60  # for one point
_TILE_BYTES = 2**18  # which the second-level cache holds beside a transform


class _Plan:
    """What depends on the length alone."""

    def __init__(self, length: int) -> None:
        self.fourier, frequencies = Fourier(length), np.arange(length)
        self.negated = -frequencies % length
        self.roots = np.exp(frequencies * (1j * np.pi / length))
        # Each k and -k, in the order of the native code's memory, and their places there.
        half = np.argsort(self.fourier.places[: length // 2 + 1])
        pairs = np.stack([half, self.negated[half]], axis=1)
        self.gain_order = pairs[:, ::-1].ravel()  # negated, as in `_twin_gains`
        tables = self.fourier.radices, self.fourier.roots, self.fourier.places[pairs]
        self.tables = tuple(map(Pointer, (edges(), *tables, self.gain_order, self.roots[self.gain_order])))


plan_of = lru_cache(maxsize=4)(_Plan)


def fill_natively(
    native: ctypes.CDLL, out: Array, rows: Array, series: Array, laws: Array, gains: Argument, power_laws: Argument
) -> None:
    """With the `gains` of each law, or else with the fields of the C++ `PowerLaws`."""
    length, width = len(rows) // 2, len(series)
    work = OPERATIONS * length * width
    each = columns_for_a_task(length, width, thread_count(work))
    layout: tuple[Argument, ...] = (out, len(out), width, out.strides[0] // out.itemsize, series, laws)
    scratch = 8 * (length + 1) * (2 * each + (MOST_LANES if gains is None else 0))
    words = Packed([rows, length, *plan_of(length).tables, gains, power_laws])
    run(native.filtered, -(-width // each), each, words, *layout, work=work, scratch=scratch)


class Circulant:
    """Matrices of order 2n, each with a row of `eigenvalues`: those of the frequencies 0 to n.

    One takes the points' transform Z[k] to straight[k] Z[k] + i crossed[k] conj(Z[-k]), and these two are its gains.
    """

    def __init__(self, eigenvalues: Array) -> None:
        self._eigenvalues, self._length = np.ascontiguousarray(eigenvalues), eigenvalues.shape[1] - 1
        self._plan = plan_of(self._length)
        self._gains: Pointer | None = None

    def fill(self, out: Array, keys: Keys, series: Array, laws: Array) -> None:
        """Column j of `out` becomes the start of matrix `laws[j]` times the normals of the key `series[j]`."""
        rows = keys.rows(0, 2 * self._length)
        if native := library.for_draw(len(rows) * len(series)):
            fill_natively(native, out, rows, series, laws, self._native_gains(native), None)
        else:
            self._fill_with_numpy(out, rows, series, laws)

    def in_tiles(
        self, native: ctypes.CDLL, keys: Keys, laws: Array, count: int, real: type[np.floating]
    ) -> TileSampler:
        """The first `count` entries of all series, which `laws` lists by channels."""
        (paths, channels), length = keys.shape, self._length
        fields = keys.rows(0, 2 * length), length, *self._plan.tables, self._native_gains(native), None
        layout = real is np.float32, count, channels, paths, keys.series.T.ravel(), laws
        scratch = 16 * MOST_LANES * (length + 1), np.dtype(real).itemsize * count * channels
        work = OPERATIONS * length * len(laws)
        return TileSampler(native.filtered_tile, (*fields, *layout), _TILE_BYTES, *scratch, work)

    def _native_gains(self, native: ctypes.CDLL) -> Pointer:
        if self._gains is None:
            gains = aligned_empty((len(self._eigenvalues), count := len(self._plan.gain_order), 2), np.float64)
            arguments = gains, self._eigenvalues, self._length, count, *self._plan.tables[-2:]
            run(native.find_gains, len(gains), *arguments, work=gains.size)
            self._gains = Pointer(gains)
        return self._gains

    @cached_property
    def _twin_gains(self) -> Array:
        own, mirror, roots = self._eigenvalues[:, :-1], self._eigenvalues[:, :0:-1], self._plan.roots
        gap = own - mirror
        gains = np.stack([own + mirror - gap * roots.imag, gap * roots.real], axis=2) * (0.5 / self._length)
        # With the frequencies negated, a second forward transform is the inverse.
        return gains.take(self._plan.negated, 1)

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
