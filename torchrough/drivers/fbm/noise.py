"""Fractional Gaussian noise, as white noise times the square root of its circulant embedding.

That root is the identity at H = 1/2, so Brownian motion needs no transform and is still the limit of its neighbours.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from ...native.threads import share
from ...native.tiles import PATHS_IN_A_GROUP, TileSampler
from ...times import Array
from ..sampler import library
from ..sampler.circulant import OPERATIONS, Circulant
from ..sampler.four_step import LONGEST_SHORT_SERIES, LongCirculant
from ..sampler.four_step_plan import count_points
from ..sampler.keys import Keys
from ..sampler.stationary import Roots, empty_noise, laws_by_channel, stationary_noise
from ..sampler.tasks import MOST_LANES
from ..sampler.white import white_noise
from ..streams import Streams
from . import complex_step
from .law import autocovariance

_MANY_VALUES = 2**20
_MOST_CACHED_VALUES = 2**17
_MOST_TILE_VALUES = 2**20  # which stay in the last-level cache
_BLOCK_VALUES = 2**17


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
    fits = cells * streams.channels * PATHS_IN_A_GROUP <= _MOST_TILE_VALUES
    return is_filtered and fits and is_cheap_to_redraw(cells, streams)


def noise_in_tiles(hurst: Array, cells: int, spacing: float, streams: Streams, real: type[np.floating]) -> TileSampler:
    """The same noise for the kernel, if it `fits_in_tiles`."""
    keys, (roots,), native = Keys(streams), _kept_roots(hurst, cells, spacing), library.for_draw(0)
    assert isinstance(roots, Circulant)
    assert native is not None
    return roots.in_tiles(native, keys, laws_by_channel(keys, len(hurst)), cells, real)


def _for_each_path(hurst: Array, cells: int, spacing: float, keys: Keys) -> Array:
    """In blocks of paths, whose roots stay in the cache until they are used."""
    (paths, channels), series = keys.shape, keys.series.T.copy()
    parts = [empty_noise(keys, cells) for _ in complex_step.parts(hurst)]

    def fill(block: slice) -> None:
        distinct, laws = np.unique(hurst[:, block], return_inverse=True)
        laws = np.broadcast_to(laws.astype(np.int64).reshape(len(hurst), -1), series[:, block].shape)
        for out, roots in zip(parts, _roots(distinct, cells, spacing), strict=True):
            for channel in range(channels):
                roots.fill(out[:, channel, block], keys, series[channel, block], laws[channel])

    each = max(1, _BLOCK_VALUES // (cells * len(hurst) * MOST_LANES)) * MOST_LANES
    # NumPy's twin holds the GIL, and a long transform has threads of its own.
    is_shared = cells <= LONGEST_SHORT_SERIES and library.for_draw(0)
    share(fill, paths, each, work=OPERATIONS * parts[0].size if is_shared else 0)
    return complex_step.from_parts(*parts)


def _kept_roots(hurst: Array, cells: int, spacing: float) -> Sequence[Roots]:
    """Small ones are cached, as training makes many drivers."""
    if len(hurst) * cells > _MOST_CACHED_VALUES:
        return _roots(hurst, cells, spacing)
    return _cached_roots(tuple(hurst.tolist()), hurst.dtype, cells, spacing)


@lru_cache(maxsize=4)
def _cached_roots(hursts: tuple[complex, ...], dtype: np.dtype, cells: int, spacing: float) -> Sequence[Roots]:
    return _roots(np.array(hursts, dtype), cells, spacing)


def _roots(hurst: Array, cells: int, spacing: float) -> Sequence[Roots]:
    """The square root for each H, and then its imaginary part if H is complex."""
    # The smallest embedding of fGn is non-negative for every H and length, so the length may be padded.
    is_long = cells > LONGEST_SHORT_SERIES
    half = count_points(cells) if is_long else fft.next_fast_len(cells, real=True)
    spectra = [
        LongCirculant.of_columns(part, half, symmetric=True).real if is_long else fft.dct(part, 1, overwrite_x=True)
        for part in complex_step.parts(autocovariance(hurst, half + 1))
    ]
    _take_roots(spectra, complex_step.exp(hurst * np.log(spacing))[:, None])
    return [LongCirculant(half, root) if is_long else Circulant(root) for root in spectra]


def _take_roots(spectra: list[Array], scales: Array) -> None:
    """In place, the parts of `scales` times the square root of the spectrum that has these parts."""

    def take(block: slice) -> None:
        real, *imaginary = (part[:, block] for part in spectra)
        np.sqrt(np.maximum(real, 0, out=real), out=real)  # rounding makes some negative, if H is within 1e-12 of 0 or 1
        for slope in imaginary:
            slope[:] = slope * scales.real / np.where(real > 0, 2 * real, np.inf) + real * scales.imag
        real *= scales.real

    share(take, spectra[0].shape[1], _BLOCK_VALUES, work=20 * spectra[0].size)
