"""A batch of stationary Gaussian sequences, from the square roots of their circulant covariances."""

import numpy as np

from ...times import Array
from ..streams import aligned_empty
from . import library
from .circulant import OPERATIONS, Circulant
from .four_step import LongCirculant
from .keys import Keys
from .tasks import touch_pages

Roots = Circulant | LongCirculant


def stationary_noise(roots: Roots, keys: Keys, laws: Array, count: int) -> Array:
    """Shape (count, channels, paths). `laws` has the index among the `roots` of each series, by channels."""
    out = empty_noise(keys, count)
    roots.fill(out.reshape(count, -1), keys, keys.series.T.ravel(), laws)
    return out


def empty_noise(keys: Keys, count: int) -> Array:
    out = aligned_empty((count, *keys.shape[::-1]), np.float64)
    if native := library.for_draw(out.size):
        touch_pages(native, out, OPERATIONS * out.size)
    return out


def laws_by_channel(keys: Keys, laws: int) -> Array:
    """For one law, or one for each channel."""
    paths, channels = keys.shape
    return np.arange(laws, dtype=np.int64).repeat(paths * channels // laws)
