"""The filters of causal.py on long series. The long filter is a corner of a circulant, and the rest runs in blocks."""

import numpy as np
from numpy.typing import DTypeLike

from ...native.threads import share
from ...times import Array
from ..streams import aligned_empty
from .causal import SHORT_LAGS, Source, mixed
from .four_step import LongCirculant
from .four_step_plan import count_points
from .keys import Keys
from .white import white_noise

_BLOCK_VALUES = 2**18
_OPERATIONS = 50  # for one value


class LongCausalFilter:
    """As `CausalFilter`, and with the same values to rounding."""

    def __init__(self, long: Array, short: Array) -> None:
        self.steps, self._first, self._short = long.shape[1], long[:, 0].copy(), short
        self._with_memory = np.flatnonzero(long[:, 1:].any(axis=1)).tolist()
        columns = long if len(self._with_memory) == len(long) else long[self._with_memory]
        self._long = LongCirculant.of_columns(columns, count_points(self.steps), symmetric=False)

    def noise(self, source: Source, mixing: Array, dtype: DTypeLike = np.float64) -> Array:
        series, paths = source.shape[::-1] if isinstance(source, Keys) else source.shape[2:]
        out, filtered = aligned_empty((self.steps, series, paths), dtype), np.empty((paths, self.steps))
        for index in range(series):
            self._fill(out[:, index], filtered, source, index, mixing)
        return out

    def _fill(self, out: Array, filtered: Array, source: Source, index: int, mixing: Array) -> None:
        """`out` is (steps, paths), for the series `index`. `filtered` is memory for the result of its long filter."""
        (channels, _, group), paths = mixing.shape, len(filtered)
        channel, members = index % channels, slice(index - index % group, index - index % group + group)
        weights = self._short[channel]

        def inputs(which: int, start: int, stop: int) -> Array:
            used = mixing[channel, which].nonzero()[0]
            if not len(used):
                return np.zeros((paths, stop - start))
            if isinstance(source, Keys):
                keys = source.series[:, members][:, used]
                normals = white_noise(keys.ravel(), source.rows(2 * start + which, 2 * stop, 2), np.ones(keys.size))
                normals = normals.reshape(*keys.shape, -1)
            else:
                normals = source[start:stop, which, members][:, used].T
            return mixed(normals, mixing[channel, which, used])

        def draw(block: slice) -> None:
            filtered[:, block] = inputs(0, block.start, block.stop)

        def finish(block: slice) -> None:
            result = filtered[:, block]
            if weights.any():
                start = max(0, block.start - SHORT_LAGS)
                for row, normals in zip(result, inputs(1, start, block.stop), strict=True):
                    row += np.convolve(normals, weights)[block.start - start : block.stop - start]
            out[block] = result.T

        each, work = max(2**10, _BLOCK_VALUES // paths), _OPERATIONS * out.size
        share(draw, self.steps, each, work)
        if channel in self._with_memory:
            self._long.multiply(filtered, filtered, np.full(paths, self._with_memory.index(channel)))
        else:
            filtered *= self._first[channel]
        share(finish, self.steps, each, work)
