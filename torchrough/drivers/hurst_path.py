"""What fBm and Volterra drivers share: a seed, a Hurst index for each channel, and a correlation."""

import abc
import functools
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import is_tracked
from ..times import Times, count_steps
from .factor import as_correlation
from .fbm.hurst import as_hurst, hurst_values
from .law import Law
from .polygonal import PolygonalDriver
from .polygonal_path import PolygonalPath
from .streams import Streams


class HurstDriver(PolygonalDriver):
    """A random path on a uniform grid. Its `hurst` and `correlation` are read at each use, since they may be learnt."""

    streams: Streams
    _is_fbm = False

    def _set_law(self, hurst: object, correlation: object) -> None:
        self.hurst = as_hurst(hurst, self.last_axis, self.shape[0] if self._is_fbm and self.shape else None)
        self._correlation = None if correlation is None else as_correlation(correlation, self.last_axis)
        self._own_settings = {
            name for name, given in (("hurst", hurst), ("correlation", correlation)) if not isinstance(given, Tensor)
        }
        self._mixing()  # refuses a bad correlation at once

    def _stored_law(self) -> dict[str, Any]:
        """The float64 tensors that we made are stored as arrays, or `map_location` would put them on the device."""
        settings = {"hurst": self.hurst, "correlation": self._correlation}
        own = ((name, settings[name]) for name in self._own_settings)
        return settings | {name: x.numpy() for name, x in own if isinstance(x, Tensor) and not x.requires_grad}

    def _restore_law(self, state: dict[str, Any]) -> None:
        names = "hurst", "correlation"
        self._own_settings = {name for name in names if isinstance(state[name], np.ndarray)}
        self.hurst, self._correlation = (
            torch.from_numpy(state[name].copy()) if name in self._own_settings else state[name] for name in names
        )

    @abc.abstractmethod
    def _mixing(self) -> Tensor | None:
        """A square root of the channels' correlation matrix, if they have one."""

    def _hursts(self) -> list[float]:
        values = hurst_values(self.hurst)
        return values * (self.last_axis // len(values))

    def law(self) -> Law:
        fbm_hurst, has_areas = self.hurst if self._is_fbm else None, self.has_matched_areas
        law = Law.of_hursts(self._hursts(), mixing=self._mixing(), fbm_hurst=fbm_hurst, has_matched_areas=has_areas)
        if law.is_brownian and isinstance(self.hurst, Tensor) and is_tracked(self.hurst):
            description = "the driver's `hurst` requires grad, and so is free to move"
            return replace(law, is_brownian=False, description=description)
        return law

    def _count_cells(self, dt: float) -> int:
        return _count_cells(self.t0, self.t1, self.single, dt)


@functools.lru_cache(maxsize=64)
def _count_cells(t0: float, t1: float, single: bool, dt: float) -> int:
    return count_steps(t1 - t0, dt, Times(np.array([t0, t1]), single).rounding(t0, dt, guess_single=False).sum())


_Driver = TypeVar("_Driver", bound=HurstDriver)


class HurstPath(PolygonalPath[_Driver]):
    """A random path with a Hurst index."""

    @property
    def hurst(self) -> float | Tensor:
        """The Hurst index, as a float if it was given as one, and otherwise as a tensor."""
        return self._driver.hurst

    @property
    def entropy(self) -> int:
        """The seed."""
        return self._driver.streams.entropy

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, hurst={self.hurst}, entropy={self.entropy})"
