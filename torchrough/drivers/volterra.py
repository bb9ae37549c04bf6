"""Riemann-Liouville processes, together with the Brownian motions that drive them."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_positive
from ..derivatives.transforms import is_tracked, values_of_law
from ..limits import MAX_STEPS
from ..times import Array, Reals, Time, Times, scalar_times
from .fbm.hurst import hurst_values
from .fbm.level import Level
from .hurst_path import HurstDriver, HurstPath
from .hybrid.mixing import brownian_root, merger, mixing_weights
from .hybrid.sample import Linearised, Noise, Sample
from .leading import Leading
from .polygon import Polygon
from .polygonal import Device
from .streams import Streams, as_driver_shape, paths_and_channels


@dataclass
class _Record:
    """The grid, and what has been drawn on it. Drivers made by `to` share one."""

    level: Level | None = None
    sample: Sample | None = None


class HybridDriver(HurstDriver):
    """The driver behind a `VolterraDriver`."""

    name = "VolterraDriver"

    def __init__(
        self,
        t0: Time,
        t1: Time,
        size: tuple[int, ...] | None,
        dtype: torch.dtype | None,
        device: Device,
        entropy: int | None,
        dt: Time | None,
        hurst: Reals,
        correlation: Reals | None,
        first_path: int,
    ) -> None:
        super().__init__(scalar_times(t0=t0, t1=t1), size, dtype, device, "none")
        self._set_law(hurst, correlation)
        self._record = _Record()
        self._mergers: tuple[Array, ...] = ()
        if dt is not None:
            self._fix_grid(self._count_cells(as_positive("dt", dt)))
        self.streams = Streams.seeded(entropy, first_path, self.shape)

    def _mixing(self) -> Tensor | None:
        return None if self._correlation is None else brownian_root(self._correlation, self.last_axis)

    def _nodes(self) -> Array | None:
        return None if self._record.level is None else self._record.level.nodes

    def _fix_grid(self, cells: int) -> None:
        level, (paths, channels) = Level(self.t0, self.t1, cells), paths_and_channels(self.shape)
        level.check_size(paths * channels, laws=0)
        self._record.level = level

    def _prepare_steps(self, dt: float, finer: int) -> None:
        cells, level = self._count_cells(dt), self._record.level
        if level is None:
            self._fix_grid(cells * finer)
        elif cells > level.cells:
            raise ValueError(
                f"Steps of dt={dt:.9g} are finer than this VolterraDriver's grid, of spacing {level.spacing:.9g}, "
                f"and it cannot be refined. Pass dt={level.spacing!r} to the solve (torchsde's default is 0.001), or "
                "make the driver with the finer `dt`."
            )

    def _prepare_query(self, times: Times) -> None:
        windows, length = len(times.values) - 1, times.values[-1] - times.values[0]
        if self._record.level is None and length > 0:
            cells = round(min((self.t1 - self.t0) * windows / length, 2 * MAX_STEPS))
            if cells > MAX_STEPS or not Level(self.t0, self.t1, cells).holds(times):
                raise ValueError(
                    f"This VolterraDriver has no grid yet, and times from {times.values[0]} to {times.values[-1]} in "
                    f"{windows} step(s) are not neighbours on a uniform one. Make it with a `dt` that divides them."
                )
            self._fix_grid(cells)

    def _snap(self, times: Times) -> Times:
        fix = "Take times from `bm.grid`, or make the driver with a `dt` that divides every time and step."
        self._require_nodes(times := super()._snap(times), "A VolterraDriver", fix)
        return times

    def _polygon(self, times: Times) -> Polygon:
        times = self._snap(times)  # a solve's step times have not been snapped yet
        (nodes, rows), (hurst, mixing) = self._crop(times), self._parameters()
        # float32 cells are enough if none are summed, and they save a float32 solve a second copy.
        is_whole = self._as_grid(times).values is self.fixed_nodes()
        sample = self._drawn(hurst, mixing, np.float32 if is_whole and self.dtype == torch.float32 else np.float64)
        cells = torch.from_numpy(sample.cells[rows])
        parameters = torch.cat([hurst[:, None], *([mixing.flatten(1)] if is_tracked(mixing) else [])], dim=1)
        if is_tracked(parameters):
            sample = self._record.sample = sample.with_slopes(self._noise(), parameters.shape[1])
            slopes = (torch.from_numpy(slope[rows]) for slope in sample.slopes[: parameters.shape[1]])
            cells = Linearised.apply(parameters, cells, *slopes)
        return Polygon(times.values, nodes, as_driver_shape(cells, self.shape), self.dtype, self.device)

    def _parameters(self) -> tuple[Tensor, Tensor]:
        """Each channel's H and its mixing weights, as they are now."""
        hurst_values(self.hurst)
        hurst = torch.as_tensor(self.hurst, dtype=torch.float64, device="cpu")
        return hurst.expand(self.last_axis), mixing_weights(hurst, self._correlation, self.last_axis)

    def _noise(self) -> Noise:
        assert self._record.level is not None
        return Noise(self._record.level, self.streams, self._mergers, self.leading)

    def _drawn(self, hurst: Tensor, mixing: Tensor, dtype: type[np.floating] = np.float64) -> Sample:
        """The sample in at least this precision. It is drawn again if the law has changed."""
        law, sample = (np.array(values_of_law(hurst)), np.array(values_of_law(mixing))), self._record.sample
        if sample is None or not sample.is_reusable_for(*law, dtype):
            sample = self._record.sample = Sample.drawn(self._noise(), *law, dtype)
        return sample

    @contextmanager
    def transaction(self) -> Iterator[None]:
        level, sample = self._record.level, self._record.sample
        try:
            yield
        except BaseException:
            self._record.level, self._record.sample = level, sample
            raise

    def other_paths(
        self, entropy: int, first_path: int, paths: int, halvings: int = 0, leading: Leading | None = None
    ) -> "HybridDriver":
        other = copy.copy(self)
        other.shape, other.leading = (paths, *self.shape[1:]), leading
        other.streams = replace(self.streams, entropy=entropy, first_path=first_path, paths=paths)
        other._record, other._readings, other._mergers = _Record(), {}, ()
        if halvings or self._record.level is not None:
            other._fix_grid((len(self.fixed_nodes()) - 1) << halvings)
        return other

    def coarsened(self) -> "HybridDriver":
        """Merge the normals. Summing the cells would be more accurate than the coarse grid's own law, and so differ."""
        coarse, (hurst, mixing) = copy.copy(self), self._parameters()
        coarse._record, coarse._readings = _Record(), {}
        coarse._fix_grid((len(self.fixed_nodes()) - 1) // 2)
        coarse._mergers = (*self._mergers, merger(np.array(hurst.tolist()), np.array(mixing.tolist())))
        return coarse

    def _stored(self) -> dict[str, Any]:
        # The values are stored with the seed, because another release may draw differently from it.
        with torch.no_grad():
            sample = None if self._record.level is None else self._drawn(*self._parameters())
        return {
            **self._stored_law(),
            "streams": astuple(self.streams),
            "mergers": self._mergers,
            "sample": None if sample is None else (sample.hurst, sample.mixing, sample.cells),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._restore_law(state)
        self._mergers = state["mergers"]
        self.streams, self._record = Streams(*state["streams"]), _Record()
        if state["sample"] is not None:
            sample = Sample(*state["sample"])
            self._record = _Record(Level(self.t0, self.t1, len(sample.cells)), sample)


class VolterraDriver(HurstPath[HybridDriver]):
    """The noise of rough volatility: channel i is √(2H_i) ∫ (t - s)^(H_i - 1/2) dW_i(s), from t0 to t.

    H = 1/2 gives W_i itself, exactly. Other channels are approximate, by a hybrid scheme that costs O(N log N) a path
    on a uniform grid of N cells. Their variance (t - t0)^2H is exact at every node. The correlation of any two values
    is within 0.005 of the true one if no H is above 1/2, and otherwise within 0.008. Times off the grid are refused,
    and the grid cannot be refined.

    Args:
        t0, t1: The first and the last time.
        size: The shape of an increment: (batch, channels) for torchsde.
        dtype, device: Of the results. The path is always drawn in float64 on the host.
        entropy: The seed, which gives the same path within one release. By default it is drawn from
            torch's generator.
        dt: The largest spacing of the grid. Without it, the first use fixes the grid.
        hurst: The Hurst index H in (0, 1). It is a number, a list with one for each channel, or a tensor of shape ()
            or (channels,), which may require grad. A tensor is read at each use: after an optimiser's step the same
            random numbers give the path for the new H.
        correlation: Of the W_i, whatever their H: a number or a (channels, channels) matrix. With 1, all channels
            have one Brownian motion. It may require grad unless it is singular.
        first_path: The index of the batch's first path in the seed's sequence of paths.
    """

    _driver_type = HybridDriver

    def __init__(
        self,
        t0: Time = 0.0,
        t1: Time = 1.0,
        size: tuple[int, ...] | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
        entropy: int | None = None,
        dt: Time | None = None,
        *,
        hurst: Reals,
        correlation: Reals | None = None,
        first_path: int = 0,
    ) -> None:
        super().__init__(HybridDriver(t0, t1, size, dtype, device, entropy, dt, hurst, correlation, first_path))
