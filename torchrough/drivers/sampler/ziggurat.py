"""Normals by Marsaglia and Tsang's ziggurat, which is exact. The twin of ziggurat.h.

Layers of equal area cover the density. A random word picks a layer and a point in it, and all but 0.2% of the points
lie under the next layer too, and so under the density.
"""

import functools
import math

import numpy as np

from ...times import Array
from .keys import GOLDEN, MASK, mix, mix_in_place

_LAYERS = 2048
_TAIL = 4.216370409511897  # the start of the tail, chosen so that the last layer ends at the density's peak
_BITS_OF_TWO = 0x4000000000000000


@functools.cache
def edges() -> Array:
    """The half-width of each layer from the bottom up, and then 0. The lowest is widened by the area of the tail."""
    area = _TAIL * _density(_TAIL) + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths, height = [area / _density(_TAIL), _TAIL], _density(_TAIL)
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


def ziggurat(counters: Array) -> Array:
    """A standard normal for each of these 64-bit counters, which are overwritten."""
    words, widths = mix_in_place(counters.reshape(-1)), edges()
    layers = (words & np.uint64(_LAYERS - 1)).view(np.int64).astype(np.intp, copy=False)
    bits = words >> np.uint64(12)
    bits |= np.uint64(_BITS_OF_TWO)
    normals = bits.view(np.float64)  # in [2, 4)
    normals -= 3.0
    normals *= widths.take(layers, mode="wrap")
    (unsure,) = (np.abs(normals) >= widths[1:].take(layers, mode="wrap")).nonzero()
    normals[unsure] = [_rejection_sample(word, widths) for word in words[unsure].tolist()]
    return normals.reshape(counters.shape)


def _rejection_sample(word: int, widths: Array) -> float:
    """The full rejection loop for one random word, which also seeds any further words that the loop needs."""
    state = word

    def next_word() -> int:
        nonlocal state
        state = (state + GOLDEN) & MASK
        return mix(state)

    def uniform() -> float:  # in (0, 1]
        return ((next_word() >> 11) + 1) * 2.0**-53

    while True:
        layer = word % _LAYERS
        outer, inner = widths.item(layer), widths.item(layer + 1)
        x = ((word >> 12) * 2.0**-51 - 1) * outer
        if abs(x) < inner:
            return x
        while layer == 0:  # Marsaglia's method for the tail
            excess = -math.log(uniform()) / inner
            if -2 * math.log(uniform()) > excess * excess:
                return math.copysign(inner + excess, x)
        low = _density(outer)
        if low + uniform() * (_density(inner) - low) < _density(x):
            return x
        word = next_word()


def _density(x: float) -> float:
    return math.exp(-0.5 * x * x)
