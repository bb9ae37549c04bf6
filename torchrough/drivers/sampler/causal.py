"""Causal filters of mixed white noise: a moving average that starts at time 0, in O(n log n).

Each channel has two inputs. The long filter, on the first, has a weight for every lag. The short filter, on the second,
has a few. The long filter is a right-angle convolution (Crandall and Fagin): a cyclic convolution of the input times
the roots of i. The terms that would wrap around end up in the imaginary part, so no zero padding is needed.
"""

import ctypes
from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from ...native.threads import run, thread_count
from ...times import Array
from ..streams import aligned_empty
from . import library
from .fourier import Fourier
from .keys import Keys
from .tasks import FEW_POINTS, MOST_LANES, columns_for_a_task, touch_pages
from .white import white_noise
from .ziggurat import edges

SHORT_LAGS = 8  # as in causal.cpp
_OPERATIONS = 50  # for one value

Source = Keys | Array  # the keys of the normals, or the normals themselves as (steps, 2, series, paths)


def normals(source: Source, steps: int) -> Array:
    """Shape (steps, 2, series, paths)."""
    if not isinstance(source, Keys):
        return source
    noise = white_noise(source.rows(0, 2 * steps), source.series.T, np.ones(2 * steps))
    return noise.reshape(steps, 2, *noise.shape[1:])


_fourier = lru_cache(maxsize=4)(Fourier)


class CausalFilter:
    """The filters with the weights `long`, of shape (channels, steps), and `short`, of (channels, SHORT_LAGS)."""

    def __init__(self, long: Array, short: Array) -> None:
        self.steps, self._short = long.shape[1], np.ascontiguousarray(short)
        self._length = length = fft.next_fast_len(self.steps, real=True)
        self._twist = np.exp(np.arange(length) * (0.5j * np.pi / length))
        self._gains = fft.fft(long * self._twist[: self.steps], length) / length
        self._has_memory: Array = np.count_nonzero(long[:, 1:], axis=1) > 0
        # A filter with only lag 0 is folded into the mixing weights, and an input with zero weights is not drawn.
        self._factors = np.stack([np.where(self._has_memory, 1.0, long[:, 0]), short.any(axis=1)], axis=1)

    def noise(self, source: Source, mixing: Array, dtype: DTypeLike = np.float64) -> Array:
        """The filtered noise (steps, series, paths). Series cycle through the channels, and adjacent ones form groups.

        `mixing` is (channels, 2, group): the weights of the group's normals in each input of each channel.
        """
        series, paths = source.series.T.shape if isinstance(source, Keys) else source.shape[2:]
        out, mixing = aligned_empty((self.steps, series, paths), dtype), mixing * self._factors[..., None]
        if native := library.for_draw(2 * out.size):
            self._fill_natively(native, out, source, np.ascontiguousarray(mixing))
        else:
            self._fill_with_numpy(out, source, mixing)
        return out

    def _fill_natively(self, native: ctypes.CDLL, out: Array, source: Source, mixing: Array) -> None:
        (steps, series, paths), (channels, _, group) = out.shape, mixing.shape
        fourier, work = _fourier(self._length), _OPERATIONS * out.size
        touch_pages(native, out, work)
        each = columns_for_a_task(steps * group, paths * series // group, thread_count(work))
        each = min(each, -(-paths // MOST_LANES) * MOST_LANES)
        noise: tuple[Array | None, ...]
        if isinstance(source, Keys):
            noise = (None, source.rows(0, 2 * steps).reshape(steps, 2).T.copy(), np.ascontiguousarray(source.series.T))
        else:
            noise = (np.ascontiguousarray(source), None, None)
        gains = np.empty_like(self._gains)
        gains[:, fourier.places] = self._gains
        inputs = (*noise, edges(), steps, series, paths, channels, group, mixing, self._has_memory, self._short)
        tables = (self._length, fourier.radices, fourier.roots, self._twist, gains)
        vectors = 2 * self._length + SHORT_LAGS + 2 * group * (steps + 1)
        scratch = 8 * (MOST_LANES * vectors + each * group * (steps + 1))
        tasks = series // group * -(-paths // each)
        run(native.causal, tasks, each, out, out.itemsize == 4, *inputs, *tables, work=work, scratch=scratch)

    def _fill_with_numpy(self, out: Array, source: Source, mixing: Array) -> None:
        (steps, series, paths), (channels, _, group) = out.shape, mixing.shape
        white, width = normals(source, steps), max(1, FEW_POINTS // self._length)
        for index in range(series):
            channel, first = index % channels, index - index % group
            for left in range(0, paths, width):
                block = white[:, :, first : first + group, left : left + width]
                result = mixed(block[:, 0], mixing[channel, 0])
                if self._has_memory[channel] and mixing[channel, 0].any():
                    result = self._convolved(result, self._gains[channel])
                if mixing[channel, 1].any():
                    second = mixed(block[:, 1], mixing[channel, 1])
                    for lag, weight in enumerate(self._short[channel, :steps]):
                        result[lag:] += second[: steps - lag] * weight
                out[:, index, left : left + width] = result

    def _convolved(self, values: Array, gains: Array) -> Array:
        steps, twist, gains = self.steps, self._twist[: self.steps, None], gains[:, None]
        points = np.zeros((self._length, values.shape[1]), complex)
        points.real[:steps], points.imag[:steps] = values * twist.real, values * twist.imag
        # The inverse transform is a forward transform with its input and output conjugated.
        points = _fourier(self._length).in_frequency(points)
        points = _fourier(self._length).in_time((points * gains.real + points * (gains.imag * 1j)).conj())
        return points.real[:steps] * twist.real - points.imag[:steps] * twist.imag


def mixed(block: Array, weights: Array) -> Array:
    """The weighted sum over axis 1."""
    total = np.zeros_like(block[:, 0])
    for member in weights.nonzero()[0]:
        total += block[:, member] * weights[member]
    return total
