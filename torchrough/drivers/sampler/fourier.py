"""Mixed-radix FFTs along the first axis: the NumPy twin of fourier.h, and the tables that both use.

The butterflies are those of the C++, but are stored in Stockham's order, whose long runs suit NumPy. No product here
has two full complex factors, since NumPy may fuse the operations of such a product.
"""

from functools import lru_cache

import numpy as np

from ...times import Array

_COS1, _COS2, _SIN1, _SIN2 = 0.30901699437494745, -0.8090169943749475, 0.9510565162951535, 0.5877852522924731
_LONG_RUN = 1024  # NumPy broadcasts slowly along a shorter axis


class Fourier:
    """An FFT whose `length` has no prime factor above 5. Its two decimations differ only in rounding."""

    def __init__(self, length: int) -> None:
        radices, rest = [], length
        for radix in (4, 2, 3, 5):
            while rest % radix == 0:
                radices.append(radix)
                rest //= radix
        self.radices = np.array(radices[::-1], np.int64)
        self.roots = np.exp(np.arange(length) * (-2j * np.pi / length))
        self.places = np.arange(length, dtype=np.int64).reshape(self.radices).T.ravel()  # each frequency's index in C++

    def in_frequency(self, points: Array) -> Array:
        """Transform `points` (length, series) by decimation in frequency. The input is overwritten."""
        parts = np.empty_like(points)
        for radix, part, real, imaginary in _stages(self, points.shape[1]):
            _BUTTERFLIES[radix](parts.reshape(radix, -1), points.reshape(radix, -1))
            if part == 1:
                return parts
            _twiddle(parts.reshape(radix, part, -1)[1:], real, imaginary)
            np.copyto(points.reshape(part, radix, -1), parts.reshape(radix, part, -1).swapaxes(0, 1))
        return points

    def in_time(self, points: Array) -> Array:
        """Transform `points` (length, series) by decimation in time. The input is overwritten."""
        parts = np.empty_like(points)
        for radix, part, real, imaginary in _stages(self, points.shape[1])[::-1]:
            np.copyto(parts.reshape(radix, part, -1), points.reshape(part, radix, -1).swapaxes(0, 1))
            if part > 1:
                _twiddle(parts.reshape(radix, part, -1)[1:], real, imaginary)
            _BUTTERFLIES[radix](points.reshape(radix, -1), parts.reshape(radix, -1))
        return points


@lru_cache(maxsize=3)
def _stages(fourier: Fourier, series: int) -> list[tuple[int, int, Array, Array]]:
    """Each stage's radix, the length of its parts, and the real and the imaginary part of their roots."""
    length = len(fourier.roots)
    stages, part = [], length
    for radix in fourier.radices.tolist():
        stride, part = length // part, part // radix
        roots = fourier.roots[np.outer(np.arange(1, radix) * stride, np.arange(part)), None]
        if part > 1 and stride * series < _LONG_RUN:
            roots = roots.repeat(stride * series, axis=2)
        stages.append((radix, part, roots.real + 0j, roots.imag * 1j))
    return stages


def _twiddle(parts: Array, real: Array, imaginary: Array) -> None:
    turned = parts * imaginary
    parts *= real
    parts += turned


def _sum_and_difference(a: Array, b: Array, total: Array, gap: Array) -> None:
    np.add(a, b, out=total)
    np.subtract(a, b, out=gap)


def _radix2(out: Array, z: Array) -> None:
    _sum_and_difference(z[0], z[1], out[0], out[1])


def _radix3(out: Array, z: Array) -> None:
    a, b, c = z[0], z[1], z[2]
    total = b + c
    np.add(a, total, out=out[0])
    _sum_and_difference(a - total * 0.5, (b - c) * 0.8660254037844386j, out[2], out[1])


def _radix4(out: Array, z: Array) -> None:
    a, b, c, d = z[0], z[1], z[2], z[3]
    _sum_and_difference(a + c, b + d, out[0], out[2])
    _sum_and_difference(a - c, (b - d) * 1j, out[3], out[1])


def _radix5(out: Array, z: Array) -> None:
    a, sum1, sum2, gap1, gap2 = z[0], z[1] + z[4], z[2] + z[3], z[1] - z[4], z[2] - z[3]
    np.add(a + sum1, sum2, out=out[0])
    _sum_and_difference(a + sum1 * _COS1 + sum2 * _COS2, gap1 * (_SIN1 * 1j) + gap2 * (_SIN2 * 1j), out[4], out[1])
    _sum_and_difference(a + sum1 * _COS2 + sum2 * _COS1, gap1 * (_SIN2 * 1j) - gap2 * (_SIN1 * 1j), out[3], out[2])


_BUTTERFLIES = {2: _radix2, 3: _radix3, 4: _radix4, 5: _radix5}
