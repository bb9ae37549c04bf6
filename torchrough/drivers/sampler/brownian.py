"""The controls of a Brownian motion over any steps, as a tensor or inside the kernel.

A pair of normals gives the increments of two neighbouring steps, or one step's increment and space-time integral.
"""

import ctypes
import math
from dataclasses import dataclass

import numpy as np

from ...native.threads import run
from ...native.tiles import TileSampler
from ...times import Array
from ..streams import aligned_empty
from . import library
from .box_muller import box_muller
from .keys import Keys, as_signed

# Up to this many channels, paths are the last axis in memory, as the kernel wants. Other loops want channels last.
_FEW_CHANNELS = 16
_TWIN_PAIRS = 2**13  # the twin's block size, chosen so that its temporaries stay in the cache
_TASK_PAIRS = 2**14
_TILE_BYTES = 2**15  # so that a tile's keys and noise stay in the cache
_OPERATIONS = 20  # for one pair


@dataclass(frozen=True)
class BrownianSteps:
    """The steps between the rising `times`, of which the first is the path's step number `first`."""

    keys: Keys
    times: Array
    first: int
    space_time: bool = False

    def drawn(self, real: type[np.floating]) -> Array:
        """Shape (steps, paths, width): each channel's increment, and then any integrals."""
        steps, (rows, factors, skipped), series = len(self.times) - 1, self._pairs(), self.keys.series
        paths_last = series.shape[1] <= _FEW_CHANNELS
        pairs = _normal_pairs(rows, series.T if paths_last else series, factors, real)
        if not self.space_time:
            moves = pairs.reshape(-1, *pairs.shape[2:])[skipped : skipped + steps]
            return moves.swapaxes(1, 2) if paths_last else moves
        if paths_last:
            return pairs.reshape(steps, -1, len(series)).swapaxes(1, 2)
        return pairs.swapaxes(1, 2).reshape(steps, len(series), -1)

    def in_tiles(self, native: ctypes.CDLL, real: type[np.floating]) -> TileSampler:
        (rows, factors, skipped), (paths, channels) = self._pairs(), self.keys.shape
        seed = as_signed(self.keys.series_seed)
        arguments = real is np.float32, rows, factors, seed, channels, 1 if self.space_time else 2, skipped
        work = _OPERATIONS * len(rows) * paths * channels
        return TileSampler(
            native.brownian_tile, arguments, _TILE_BYTES, 0, (8 + 2 * np.dtype(real).itemsize) * channels, work
        )

    def _pairs(self) -> tuple[Array, Array, int]:
        """The keys of the pairs, the factors of each, and how many values of the first belong to an earlier step."""
        lengths = self.times[1:] - self.times[:-1]
        scales = np.sqrt(lengths)
        if self.space_time:
            # The integral over a step is h (W + B / √3) / 2, with B an independent copy of the increment W.
            halves = scales * lengths / 2
            factors = np.stack([scales, halves, halves / math.sqrt(3)], axis=1)
            return self.keys.rows(self.first, self.first + len(scales)), factors, 0
        skipped = self.first % 2
        factors = np.zeros(((skipped + len(scales) + 1) // 2, 3))
        factors[:, ::2].flat[skipped : skipped + len(scales)] = scales
        return self.keys.rows(self.first // 2, self.first // 2 + len(factors)), factors, skipped


def _normal_pairs(rows: Array, series: Array, factors: Array, real: type[np.floating]) -> Array:
    """Shape (len(rows), 2, *series.shape): a x and b x + c y, for the normals x and y, and a row's factors a, b, c."""
    out, series = aligned_empty((len(rows), 2, *series.shape), real), series.ravel()
    if native := library.for_draw(out.size):
        arguments = _TASK_PAIRS, out, real is np.float32, rows, len(rows), series, len(series), factors
        run(native.pairs, -(-out.size // 2 // _TASK_PAIRS), *arguments, work=_OPERATIONS * out.size // 2)
        return out
    table, height = out.reshape(len(rows), 2, len(series)), max(1, _TWIN_PAIRS // len(series))
    for top in range(0, len(rows), height):
        down = slice(top, top + height)
        a, b, c = factors[down].T[..., None].astype(real)
        for left in range(0, len(series), _TWIN_PAIRS):
            across = slice(left, left + _TWIN_PAIRS)
            x, y = box_muller(rows[down, None] + series[across], real)
            table[down, 0, across], table[down, 1, across] = a * x, b * x + c * y
    return out
