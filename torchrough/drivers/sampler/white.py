"""Independent normals, for any rows of any series."""

import numpy as np
from numpy.typing import DTypeLike

from ...native.threads import run
from ...times import Array
from ..streams import aligned_empty
from . import library
from .ziggurat import edges, ziggurat

_TWIN_VALUES = 2**14  # the twin's block size, chosen so that its temporaries stay in the cache
_TASK_VALUES = 2**15
_OPERATIONS = 10  # for one normal


def white_noise(rows: Array, series: Array, scales: Array, dtype: DTypeLike = np.float64) -> Array:
    """Shape (len(rows), *series.shape): the normals of these keys, times each row's scale, in float32 or float64."""
    out, series = aligned_empty((len(rows), *series.shape), dtype), series.ravel()
    if native := library.for_draw(out.size):
        arguments = (
            out,
            out.itemsize == 4,
            edges(),
            rows,
            len(rows),
            series,
            len(series),
            np.ascontiguousarray(scales),
        )
        run(native.white, -(-out.size // _TASK_VALUES), _TASK_VALUES, *arguments, work=_OPERATIONS * out.size)
        return out
    table, height = out.reshape(len(rows), len(series)), max(1, _TWIN_VALUES // len(series))
    for top in range(0, len(rows), height):
        for left in range(0, len(series), _TWIN_VALUES):
            down, across = slice(top, top + height), slice(left, left + _TWIN_VALUES)
            np.multiply(ziggurat(rows[down, None] + series[across]), scales[down, None], out=table[down, across])
    return out
