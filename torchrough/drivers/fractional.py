"""The driver of fractional Brownian motion: its grids, and what has been drawn on them."""

import copy
import functools
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..checks import as_positive
from ..limits import MAX_STEPS, MAX_VALUES, check_limit
from ..native.tiles import TileSampler
from ..times import Array, Reals, Time, Times, are_nodes, scalar_times
from .discrete_path import ControlType, DiscretePath
from .factor import correlation_root, require_regular
from .fbm.areas import Areas, check_matched, count_pairs
from .fbm.components import steer
from .fbm.density import as_increments, log_density
from .fbm.hurst import hurst_rows, hurst_values, varies_by_path, with_complex_step, with_gradient
from .fbm.level import Level
from .fbm.noise import fits_in_tiles, fractional_noise, is_cheap_to_redraw, noise_in_tiles
from .fbm.sample import Sample
from .hurst_path import HurstDriver
from .leading import Leading
from .polygon import Polygon, antisymmetric
from .polygonal import Device
from .streams import Purpose, Streams, paths_and_channels
from .undrawn import LEAST_PATHS, Undrawn

_Self = TypeVar("_Self", bound="FractionalDriver")
_MOST_CELLS_FOR_A_STRAY_QUERY = 1024


@dataclass
class _Record:
    """What was asked for, and what has been drawn of it. Drivers made by `to` share one."""

    levels: tuple[Level, ...] = ()
    sample: Sample | None = None
    areas: Areas | None = None  # of the last level
    conditioned: tuple[Hashable, Array] | None = None  # after `given`: a law, and the cells through the values
    given_away: bool = False  # whether a sample has been used and not kept


class FractionalDriver(HurstDriver):
    """The driver behind a `FractionalBrownianInterval`."""

    name = "FractionalBrownianInterval"
    refinable = _is_fbm = True
    _area_approximations = (*HurstDriver._area_approximations, "matched")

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
        levy_area_approximation: str,
        first_path: int,
    ) -> None:
        super().__init__(scalar_times(t0=t0, t1=t1), size, dtype, device, levy_area_approximation)
        self._set_law(hurst, correlation)
        self._check_matched()
        self._record = _Record()
        if dt is not None:
            self._add_level(self._count_cells(as_positive("dt", dt)))
        self.streams = Streams.seeded(entropy, first_path, self.shape)

    def subdivide(self, factor: int) -> None:
        if not self._record.levels:
            raise ValueError("The driver has no grid to refine yet. Make it with `dt`, or use it once first.")
        with self.transaction():
            self._add_level(factor)
            self._drawn()

    def _mixing(self) -> Tensor | None:
        if self._correlation is None:
            return None
        return correlation_root(self._correlation, hurst_rows(self.hurst), self.last_axis)

    def log_density(self, given: Reals) -> Tensor:
        nodes, mixing = self._own_grid("`log_prob`"), self._invertible_mixing("`log_prob`")
        increments = as_increments(given, len(nodes) - 1, self.shape, varies_by_path(self.hurst))
        density = log_density(nodes, increments.cpu().double(), self.hurst, mixing)
        return density.to(torch.promote_types(increments.dtype, torch.float32)).to(increments.device)

    def _own_grid(self, what: str) -> Array:
        if (nodes := self._nodes()) is None:
            raise ValueError(f"{what} needs the driver's grid, and it has none yet. Make the driver with `dt`.")
        return nodes

    def _invertible_mixing(self, what: str) -> Tensor | None:
        if self._correlation is not None:
            require_regular(self._correlation, self.last_axis, what)
        return self._mixing()

    def _require_shared_hurst(self, what: str, fix: str) -> None:
        if varies_by_path(self.hurst):
            raise ValueError(f"A driver with a `hurst` for each path {what}. {fix}")

    def _check_matched(self) -> None:
        if self.levy_area_approximation == "matched":
            self._require_shared_hurst("has no matched areas", 'Drop levy_area_approximation="matched".')
            check_matched(self._hursts(), self.shape)

    @property
    def could_match_areas(self) -> bool:
        try:
            check_matched(self._hursts(), self.shape)
        except ValueError:
            return False
        return self.last_axis > 1 and not self.has_matched_areas and not varies_by_path(self.hurst)

    def _nodes(self) -> Array | None:
        return self._record.levels[-1].nodes if self._record.levels else None

    def grid_key(self) -> Hashable | None:
        levels = self._record.levels
        if levels and len(levels[-1].points):
            return None
        return self.name, self.t0, self.t1, self.single, levels[-1].cells if levels else None

    def _add_level(self, factor: int) -> None:
        levels = self._record.levels
        if levels and factor == 1:
            return
        if levels:
            what = f"cannot be refined, and this call needs {levels[-1].cells * factor} cells"
            self._require_shared_hurst(what, f"Make the driver with dt={levels[-1].spacing / factor!r}.")
        level = levels[-1].refined(factor) if levels else Level(self.t0, self.t1, factor)
        # Points that become nodes must be conditioned on too.
        self._check_size(replace(level, points=levels[-1].points) if levels else level)
        self._record.levels = (*levels, level)

    def _start_again(self, cells: int) -> None:
        """On a new first grid, with nothing drawn, and sharing nothing with the driver that this is a copy of."""
        self._record, self._readings = _Record(), {}
        self._add_level(cells)

    def _check_size(self, level: Level) -> None:
        paths, channels = paths_and_channels(self.shape)
        level.check_size(paths * channels, laws=1 if len(hurst_values(self.hurst)) == 1 else channels)
        if self.has_matched_areas:
            fix = "Use a larger `dt`, a smaller batch or fewer channels."
            check_limit("matched areas", level.cells * paths * count_pairs(channels), MAX_VALUES, fix)

    def _prepare_steps(self, dt: float, finer: int) -> None:
        cells, levels = self._count_cells(dt), self._record.levels
        if levels:
            self._add_level(-(-cells // levels[-1].cells))
        else:
            # In two stages, so that one seed gives one path at the steps, whatever the method.
            self._add_level(cells)
            self._add_level(finer)

    def _prepare_query(self, times: Times) -> None:
        windows, length = len(times.values) - 1, times.values[-1] - times.values[0]
        levels = self._record.levels
        if length == 0 or (levels and (windows == 1 or are_nodes(levels[-1].nodes, times.values))):
            return
        cells = max(1, round(min((self.t1 - self.t0) * windows / length, 2 * MAX_STEPS)))
        fits = cells <= MAX_STEPS and Level(self.t0, self.t1, cells).holds(times)
        if not levels:
            self._add_level(cells if fits else min(cells, _MOST_CELLS_FOR_A_STRAY_QUERY))
        elif fits and cells % levels[-1].cells == 0 and 2 * windows >= cells:
            self._add_level(cells // levels[-1].cells)

    def _has_point(self, time: float) -> bool:
        return time in self._record.levels[-1].points

    def _snap(self, times: Times) -> Times:
        times = super()._snap(times)  # which refuses a driver that has no grid
        if varies_by_path(self.hurst):
            fix = "Take times from `bm.grid`, or make the driver with a `dt` that divides every time and step."
            fix += " Adaptive steps keep to the grid only with one of torchrough's methods or options."
            self._require_nodes(times, "A driver with a `hurst` for each path", fix)
        return self._record.levels[-1].snap_to_points(times)

    def _polygon(self, times: Times) -> Polygon:
        times = self._snap(times) if varies_by_path(self.hurst) else times  # a solve's step times are not snapped yet
        if (level := self._record.levels[-1].with_times(times)) is not self._record.levels[-1]:
            self._check_size(level)
            self._record.levels = (*self._record.levels[:-1], level)
        sample, (nodes, cells), mixing = self._drawn(), self._crop(times), self._mixing()

        def as_tensor(array: Array) -> Tensor:
            tensor = with_gradient(array, self.hurst, self.shape)
            if mixing is None:
                return tensor
            # As a batched product from the left, which keeps paths last in memory.
            return (mixing.expand(*tensor.shape[:-2], -1, -1) @ tensor.mT).mT

        polygon = Polygon(times.values, nodes, as_tensor(sample.cells[cells]), self.dtype, self.device)
        if self.has_matched_areas:
            polygon = replace(polygon, areas=self._areas_of(cells, mixing))
        if len(level.points) and (off_grid := (rows := level.point_rows(times.values)) >= 0).any():
            detours = np.concatenate([np.zeros_like(sample.cells[:1]), sample.points.detours[rows[off_grid]]])
            return replace(polygon, detours=as_tensor(detours), detour_rows=np.cumsum(off_grid) * off_grid)
        return polygon

    def _areas_of(self, cells: slice, mixing: Tensor | None) -> Tensor:
        hurst, channels = self.hurst, self.last_axis
        rows, columns = torch.triu_indices(channels, channels, 1, device="cpu")
        if isinstance(hurst, Tensor) and hurst.numel() > 1:  # an area's law is symmetric in its two indices
            hurst = (hurst[rows] + hurst[columns]) / 2
        areas = with_gradient(self._drawn_areas().values[cells], hurst, (self.shape[0], len(rows)))
        return areas if mixing is None else (mixing @ antisymmetric(areas, channels) @ mixing.T)[..., rows, columns]

    @property
    def _is_unused(self) -> bool:
        record = self._record
        is_drawn = record.sample is not None or record.given_away
        return not is_drawn and len(record.levels) == 1 and not len(record.levels[0].points)

    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        """A first solve along the whole grid may draw its noise in the kernel, and then keeps none."""
        if not (control_type == ControlType() and self._may_stay_undrawn(steps)):
            return super().discretise(steps, control_type)

        def read(start: int, stop: int) -> Tensor:
            return drawn().read(start, stop)

        def example() -> Tensor:
            cell = fractional_noise(self._hurst_to_draw(), 1, level.spacing, self.streams)[0]
            return torch.from_numpy(cell.T).to(self.dtype)

        def in_tiles(start: int, stop: int) -> TileSampler:
            self._record.given_away, real = True, np.float32 if self.dtype == torch.float32 else np.float64
            return noise_in_tiles(self._hurst_to_draw(), level.cells, level.spacing, self.streams, real)

        def suits_tiles(count: int, is_drawn_again: bool) -> bool:
            return count == level.cells and not is_drawn_again and self._is_unused

        (level,), shape = self._record.levels, (self.batch, self.channels)
        drawn = functools.cache(functools.partial(super().discretise, steps, control_type))
        path = DiscretePath.reading(read, steps, control_type, self.channels, 2 * self.batch * self.channels)
        return replace(path, undrawn=Undrawn(range(level.cells), shape, read, example, in_tiles, suits_tiles))

    def _may_stay_undrawn(self, steps: Array) -> bool:
        is_plain = self._correlation is None and self.use is None and len(self.shape) == 2 and self.device.type == "cpu"
        return (
            self.batch >= LEAST_PATHS
            and is_plain
            and self.leading is None
            and self._is_unused
            and fits_in_tiles(self._hurst_to_draw(), self._record.levels[0].cells, self.streams)
            and np.array_equal(steps, self._record.levels[0].nodes)
        )

    def own_increments(self, times: Times) -> Tensor:
        """A first use that takes the whole grid is often the only use. It gets the sample itself, and not a copy."""
        record = self._record
        if not (
            self._is_unused
            and self.dtype == torch.float64
            and len((times := self._as_grid(times)).values) == record.levels[0].cells + 1
            and self._as_grid(self._snap_to_nodes(times)).values is record.levels[0].nodes
            and is_cheap_to_redraw(record.levels[0].cells, self.streams)
        ):
            return super().own_increments(times)
        unshared = copy.copy(self)
        unshared._record, record.given_away = _Record(record.levels), True
        return unshared.query(times).increments()

    def _hurst_to_draw(self) -> Array:
        self._check_matched()
        hurst = hurst_rows(self.hurst).T if varies_by_path(self.hurst) else np.array(hurst_values(self.hurst))
        if len(hurst) not in (1, self.streams.channels):  # there are further axes before the last
            hurst = np.concatenate([hurst] * (self.streams.channels // len(hurst)))
        return with_complex_step(hurst, self.hurst)

    def _drawn_areas(self) -> Areas:
        hurst, level, areas = self._hurst_to_draw()[:1], self._record.levels[-1], self._record.areas
        if areas is None or not areas.is_reusable_for(hurst, level):
            areas = self._record.areas = Areas.drawn(hurst, level, self.streams)
        return areas

    def _drawn(self) -> Sample:
        """Draw whatever the levels ask for and the sample lacks; all of it again if H has changed."""
        hurst, sample, levels = self._hurst_to_draw(), self._record.sample, self._record.levels
        if sample is None or not sample.is_reusable_for(hurst):
            sample = Sample.start(levels[0], hurst, self.streams)
            if self.leading is not None:
                steer(sample.cells, hurst, levels[0].spacing, self.leading)
        self._record.sample = sample.caught_up(levels, self.streams)
        return self._record.sample

    @contextmanager
    def transaction(self) -> Iterator[None]:
        levels, sample, areas = self._record.levels, self._record.sample, self._record.areas
        try:
            yield
        except BaseException:
            self._record.levels, self._record.sample, self._record.areas = levels, sample, areas
            raise

    def other_paths(
        self: _Self, entropy: int, first_path: int, paths: int, halvings: int = 0, leading: Leading | None = None
    ) -> _Self:
        self._require_shared_hurst("has no paths beyond its batch", "Take a mean for one `hurst` at a time.")
        other = copy.copy(self)
        other.shape, other.leading = (paths, *self.shape[1:]), leading
        other.streams = replace(self.streams, entropy=entropy, first_path=first_path, paths=paths)
        other._record, other._readings = _Record(self._record.levels), dict(self._readings)
        # Leading components are set on the first grid, so it should be the finest.
        if halvings or (leading is not None and self._record.levels):
            other._start_again((len(self.fixed_nodes()) - 1) << halvings)
        elif other._record.levels:
            other._check_size(other._record.levels[-1])
        return other

    def coarsened(self: _Self) -> _Self:
        coarse, level = copy.copy(self), Level(self.t0, self.t1, self._record.levels[-1].cells // 2)
        coarse._record, coarse._readings = _Record((level,), self._drawn().coarsened()), {}
        # Whatever it draws later must be independent of the finer path, which its own seed has drawn.
        coarse.streams = self.streams.derived(Purpose.COARSENED)
        if self.has_matched_areas:
            coarse._record.areas = Areas.drawn_from_finer_grid(self._hurst_to_draw()[:1], level, self.streams)
        return coarse

    def _stored(self) -> dict[str, Any]:
        # The values are stored with the seed, because another release may draw differently from it.
        return {
            **self._stored_law(),
            "streams": astuple(self.streams),
            "levels": [(level.cells, level.points, level.slack) for level in self._record.levels],
            "sample": self._drawn().stored() if self._record.levels else None,
            "areas": tuple(self._drawn_areas()) if self._record.levels and self.has_matched_areas else None,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._restore_law(state)
        self.streams = Streams(*state["streams"])
        levels = tuple(Level(self.t0, self.t1, *level) for level in state["levels"])
        self._record = _Record(levels, Sample.restored(levels, state["sample"]) if levels else None)
        if (areas := state.get("areas")) is not None:
            self._record.areas = Areas(*areas)
