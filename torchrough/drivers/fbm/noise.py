"""A driver's first grid: fractional Gaussian noise, as white noise times the square root of its circulant embedding.

That root is the identity at H = 1/2, so Brownian motion needs no transform and is still the limit of its neighbours.
"""

from functools import lru_cache

import numpy as np

from ...times import Array
from ..sampler import library
from ..sampler.circulant import Circulant
from ..sampler.keys import Keys
from ..sampler.white import white_noise
from ..streams import Streams
from .embedding import eigenvalues

# With more cells there are too few paths to fill the SIMD lanes, and a library FFT of each path is faster.
_MOST_CELLS = 2**16
_MANY_VALUES = 2**20
_MOST_CACHED_VALUES = 2**17


def uses_native_sampler(cells: int, streams: Streams) -> bool:
    """Whether `fractional_noise` draws this grid. It ignores the batch size, as the two samplers' paths differ."""
    return streams.keyed and cells <= _MOST_CELLS


def is_cheap_to_redraw(cells: int, streams: Streams) -> bool:
    """Whether the grid is large, and drawing it again costs no more than a few copies."""
    values = cells * streams.paths * streams.channels
    return uses_native_sampler(cells, streams) and values >= _MANY_VALUES and library.for_draw(2 * values) is not None


def fractional_noise(hurst: Array, cells: int, spacing: float, streams: Streams) -> Array:
    """Increments of shape (cells, channels, paths)."""
    keys = Keys(streams)
    if set(hursts := tuple(hurst.tolist())) == {0.5}:
        return white_noise(keys.rows(0, cells), keys.series.T, np.full(cells, np.sqrt(spacing)))
    make = _roots if len(hurst) * cells <= _MOST_CACHED_VALUES else _roots.__wrapped__
    values, *slopes = (root.noise(keys, cells) for root in make(hursts, hurst.dtype, cells, spacing))
    return values + 1j * slopes[0] if slopes else values


@lru_cache(maxsize=4)
def _roots(hursts: tuple[complex, ...], dtype: np.dtype, cells: int, spacing: float) -> list[Circulant]:
    """The square root, then its imaginary part if H is complex. It is cached, as training makes many drivers."""
    hurst = np.array(hursts, dtype)
    root = np.sqrt(eigenvalues(hurst, cells)) * (spacing**hurst)[:, None]
    return [Circulant(part) for part in ((root.real, root.imag) if np.iscomplexobj(root) else (root,))]
