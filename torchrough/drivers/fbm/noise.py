"""Fractional Gaussian noise, as white noise times the square root of its circulant embedding.

That root is the identity at H = 1/2, so Brownian motion needs no transform and is still the limit of its neighbours.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...native.tiles import TileSampler
from ...times import Array
from ..sampler import library
from ..sampler.circulant import Circulant
from ..sampler.four_step import LONGEST_SHORT_SERIES
from ..sampler.four_step_plan import count_points
from ..sampler.kept import kept
from ..sampler.keys import Keys
from ..sampler.stationary import Roots, empty_noise, laws_by_channel, stationary_noise
from ..sampler.tasks import MOST_LANES
from ..sampler.white import white_noise
from ..streams import Streams
from . import complex_step
from .law import as_power_laws

_MANY_VALUES = 2**20
_BLOCK_VALUES = 2**17
_MOST_TILE_VALUES = 2**14  # of a path, so that a tile stays in the last-level cache


def uses_native_sampler(cells: int, streams: Streams) -> bool:
    """Whether `fractional_noise` draws this first grid. A stored driver keeps to the normals of its format."""
    return streams.keyed_throughout or (streams.keyed and cells <= LONGEST_SHORT_SERIES)


def is_cheap_to_redraw(cells: int, streams: Streams) -> bool:
    """Whether the grid is large, and drawing it again costs no more than a few copies."""
    values = cells * streams.paths * streams.channels
    return uses_native_sampler(cells, streams) and values >= _MANY_VALUES and library.for_draw(2 * values) is not None


def fractional_noise(hurst: Array, cells: int, spacing: float, streams: Streams) -> Array:
    """Increments of shape (cells, channels, paths). `hurst` is (1 or channels,), or (1 or channels, paths)."""
    keys = Keys(streams)
    if (hurst == 0.5).all():
        return white_noise(keys.rows(0, cells), keys.series.T, np.full(cells, np.sqrt(spacing)))
    if hurst.ndim == 2:
        return _for_each_path(hurst, cells, spacing, keys)
    laws = laws_by_channel(keys, len(hurst))
    return complex_step.from_parts(
        *(stationary_noise(x, keys, laws, cells) for x in _kept_roots(hurst, cells, spacing))
    )


def fits_in_tiles(hurst: Array, cells: int, streams: Streams) -> bool:
    is_filtered = hurst.ndim == 1 and not np.iscomplexobj(hurst) and not (hurst == 0.5).all()
    fits = cells * streams.channels <= _MOST_TILE_VALUES
    return is_filtered and fits and is_cheap_to_redraw(cells, streams)


def noise_in_tiles(hurst: Array, cells: int, spacing: float, streams: Streams, real: type[np.floating]) -> TileSampler:
    """The same noise for the kernel, if it `fits_in_tiles`."""
    keys, (roots,), native = Keys(streams), _kept_roots(hurst, cells, spacing), library.for_draw(0)
    assert isinstance(roots, Circulant)
    assert native is not None
    return roots.in_tiles(native, keys, laws_by_channel(keys, len(hurst)), cells, real)


def _for_each_path(hurst: Array, cells: int, spacing: float, keys: Keys) -> Array:
    (paths, channels), series = keys.shape, keys.series.T.copy()
    parts = [empty_noise(keys, cells) for _ in complex_step.parts(hurst)]
    if cells <= LONGEST_SHORT_SERIES and (native := library.for_draw(parts[0].size)):
        laws, indices = as_power_laws(hurst.ravel(), spacing), np.arange(series.size, dtype=np.int64) % hurst.size
        for part, out in enumerate(parts):
            laws.fill(native, out.reshape(cells, -1), keys, indices, fft.next_fast_len(cells, real=True), part)
        return complex_step.from_parts(*parts)
    each = max(MOST_LANES, _BLOCK_VALUES // (cells * len(hurst)))
    for block in (slice(first, first + each) for first in range(0, paths, each)):
        distinct, indices = np.unique(hurst[:, block], return_inverse=True)
        indices = np.broadcast_to(indices.astype(np.int64).reshape(len(hurst), -1), series[:, block].shape)
        for out, roots in zip(parts, _roots(distinct, cells, spacing), strict=True):
            for channel in range(channels):
                roots.fill(out[:, channel, block], keys, series[channel, block], indices[channel])
    return complex_step.from_parts(*parts)


def _roots(hurst: Array, cells: int, spacing: float) -> Sequence[Roots]:
    """The square root for each H, and then its imaginary part if H is complex."""
    # The smallest embedding of fGn is non-negative for every H and length, so the length may be padded.
    if cells > LONGEST_SHORT_SERIES:
        return as_power_laws(hurst, spacing).long_roots(count_points(cells))
    return as_power_laws(hurst, spacing).roots(fft.next_fast_len(cells, real=True))


_kept_roots = kept(_roots)
