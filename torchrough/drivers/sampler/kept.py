"""Keeps the filters of recent laws, as training and `monte_carlo` make many drivers of one law."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np

from ...times import Array

_Filter = TypeVar("_Filter")
_FEW_VALUES, _MOST_VALUES = 2**17, 2**23  # eight filters of the first size are kept, and one of up to the second


def kept(make: Callable[[Array, int, float], _Filter]) -> Callable[[Array, int, float], _Filter]:
    """For a function of the Hurst indices, the number of cells and their spacing."""

    def of_key(hursts: tuple[complex, ...], dtype: np.dtype, cells: int, spacing: float) -> _Filter:
        return make(np.array(hursts, dtype), cells, spacing)

    small, large = lru_cache(maxsize=8)(of_key), lru_cache(maxsize=1)(of_key)

    def find(hurst: Array, cells: int, spacing: float) -> _Filter:
        if (values := len(hurst) * cells) > _MOST_VALUES:
            return make(hurst, cells, spacing)
        return (small if values <= _FEW_VALUES else large)(tuple(hurst.tolist()), hurst.dtype, cells, spacing)

    return find
