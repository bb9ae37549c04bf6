"""Matched areas: for each cell and pair of channels, a Gaussian area that is independent of the increments."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from ...times import Array
from ..sampler.circulant import Circulant
from ..sampler.keys import Keys
from ..sampler.stationary import laws_by_channel, stationary_noise
from ..sampler.white import white_noise
from ..streams import Purpose, Streams
from . import complex_step
from .area_law import HIGHEST_HURST, LOWEST_HURST, area_root, area_root_slope
from .level import Level

_MOST_CACHED_CELLS = 2**16


class Areas(NamedTuple):
    """The matched areas of one grid. As in `Sample`, the arrays are complex if they carry the derivative in H."""

    hurst: Array  # (1,)
    values: Array  # (cells, pairs, paths), for the pairs i < j in lexicographic order

    @classmethod
    def drawn(cls, hurst: Array, level: Level, streams: Streams) -> "Areas":
        make = _circulants if level.cells <= _MOST_CACHED_CELLS else _circulants.__wrapped__
        roots = make(float(hurst[0].real), np.iscomplexobj(hurst), _half_order(level.cells), level.spacing)
        keys = _keys(streams, level.cells)
        parts = (stationary_noise(root, keys, laws_by_channel(keys, 1), level.cells) for root in roots)
        return cls(hurst, complex_step.joined(*parts))

    @classmethod
    def drawn_from_finer_grid(cls, hurst: Array, level: Level, streams: Streams) -> "Areas":
        """Draw with the same law from the normals of the grid twice as fine, which couples the two grids' areas."""
        half, keys = _half_order(2 * level.cells) // 2, _keys(streams, 2 * level.cells)
        fine = torch.from_numpy(white_noise(keys.rows(0, 4 * half), keys.series.T, np.full(4 * half, 0.5**0.5)))
        spectrum = torch.fft.rfft(fine[0::2] + fine[1::2], dim=0)
        roots = _roots(float(hurst[0].real), np.iscomplexobj(hurst), half, level.spacing)
        parts = (torch.fft.irfft(spectrum * torch.from_numpy(root)[:, None, None], dim=0) for root in roots)
        return cls(hurst, complex_step.joined(*(part[: level.cells].contiguous().numpy() for part in parts)))

    def is_reusable_for(self, hurst: Array, level: Level) -> bool:
        return len(self.values) == level.cells and complex_step.is_reusable_for(self.hurst, hurst)


def count_pairs(channels: int) -> int:
    return channels * (channels - 1) // 2


def check_matched(hursts: list[float], size: tuple[int, ...]) -> None:
    if len(size) > 2:
        raise ValueError(
            f'levy_area_approximation="matched" needs size=(batch, channels), but got {size}. Flatten the channels.'
        )
    if len(set(hursts)) > 1:
        raise ValueError(
            f'levy_area_approximation="matched" needs one Hurst index for all channels, but got {hursts}. Give them '
            "one, or drop the option."
        )
    if not LOWEST_HURST < hursts[0] <= HIGHEST_HURST:
        why = "fBm has no Lévy area" if hursts[0] <= LOWEST_HURST else "the polygon's own areas are nearly exact"
        raise ValueError(
            f'levy_area_approximation="matched" needs 1/4 < H <= 3/4, but got hurst={hursts[0]:.8g}, where {why}. '
            "Drop the option."
        )


def _half_order(cells: int) -> int:
    """Half the order of the circulant. It is even, so that `drawn_from_finer_grid` can halve it."""
    return 2 * fft.next_fast_len(-(-cells // 2), real=True)


def _keys(streams: Streams, cells: int) -> Keys:
    return Keys(replace(streams.derived(Purpose.AREAS, cells), channels=count_pairs(streams.channels)))


def _roots(hurst: float, with_slope: bool, half: int, spacing: float) -> list[Array]:
    return [root(hurst, half, spacing) for root in (area_root, area_root_slope)[: 1 + with_slope]]


@lru_cache(maxsize=4)
def _circulants(hurst: float, with_slope: bool, half: int, spacing: float) -> list[Circulant]:
    return [Circulant(root[None]) for root in _roots(hurst, with_slope, half, spacing)]
