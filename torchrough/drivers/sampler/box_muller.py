"""Pairs of normals by the Box-Muller transform: the NumPy twin of box_muller.h.

Unlike the ziggurat it needs no table and rejects nothing, so it fills float32 vectors. One word of 64 bits gives 39 to
the radius, 24 to the angle within a half turn, and one to the choice of that half. So float32 normals reach 7.4
standard deviations. In float64 a second word adds 32 lower bits to both: the pair is the same, to float32's rounding,
and reaches 9.9.

The logarithm and the sine are Taylor series, since a library's would give other bits than the C++.
"""

import math

import numpy as np

from ...times import Array
from .keys import GOLDEN, mix_in_place

_ATANH = [1 / (2 * i + 1) for i in range(10)]
_SINE = [(-1) ** i / math.factorial(2 * i + 1) for i in range(8)]
_SINGLE_TERMS = 5


def box_muller(counters: Array, real: type[np.floating]) -> tuple[Array, Array]:
    """Two independent normals for each of the `counters`, which are overwritten."""
    radius_end: Array | float = 0.5
    angle_end: Array | float = 0.5
    if real is np.float64:
        more = _halves(mix_in_place(counters + np.uint64(GOLDEN)))
        radius_end, angle_end = ((half.view(np.int32) + (2**31 + 0.5)) * 2.0**-32 for half in more)
    return normals_of(*_halves(mix_in_place(counters)), radius_end, angle_end, real)


def normals_of(
    high: Array, low: Array, radius_end: Array | float, angle_end: Array | float, real: type[np.floating]
) -> tuple[Array, Array]:
    """From the halves of a word, and the fractions that follow its bits of the radius and of the angle."""
    terms = None if real is np.float64 else _SINGLE_TERMS
    fraction = (low & 255).view(np.int32).astype(real) + radius_end
    radius = np.sqrt(_squared_radius((high >> 1).view(np.int32).astype(real) + fraction * 2.0**-8, terms))
    radius *= 1 - 2 * (high & 1).view(np.int32).astype(real)
    half_angle = ((low.view(np.int32) >> 8).astype(real) + angle_end) * (math.pi * 2.0**-25)
    sine = half_angle * _polynomial(half_angle * half_angle, _SINE[:terms])
    square = sine * sine
    return radius * (1 - (square + square)), radius * ((sine + sine) * np.sqrt(1 - square))


def _halves(words: Array) -> tuple[Array, Array]:
    return (words >> np.uint64(32)).astype(np.uint32), words.astype(np.uint32)


def _squared_radius(x: Array, terms: int | None) -> Array:
    """-2 log(x / 2³¹)."""
    word, limits = np.dtype(f"i{x.itemsize}"), np.finfo(x.dtype)
    least, one = np.array([math.sqrt(0.5), 1], x.dtype).view(word)
    moved = x.view(word) + (one - least)
    mantissa = ((moved & (1 << limits.nmant) - 1) + least).view(x.dtype)
    halvings, ratio = (limits.maxexp + 30 - (moved >> limits.nmant)).astype(x.dtype), (1 - mantissa) / (1 + mantissa)
    squares: Array = halvings * 1.3862943611198906 + 4 * ratio * _polynomial(ratio * ratio, _ATANH[:terms])
    return squares


def _polynomial(z: Array, coefficients: list[float]) -> Array:
    total = z * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= z
    return total + coefficients[0]
