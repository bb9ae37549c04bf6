"""Our own paths as drivers: their controls and lifts are those of the polygon through their grid."""

from contextlib import AbstractContextManager

import numpy as np
import torch
from torch import Tensor

from ..signatures.backends import geometric_lift
from ..signatures.with_areas import exponential
from ..times import Array, Times
from .discrete_path import ControlType, DiscretePath
from .fbm.whitening import Whitening
from .interface import Driver
from .polygon import Polygon, lift_polygon, space_time_integral
from .polygonal_path import PolygonalPath

_TEMPORARIES = 8  # of a lift in torch, for each value. Blocks that are small enough reuse their memory


class PolygonalDriver(Driver):
    """A `PolygonalPath` behind the interface, with what lifts, studies and Monte Carlo runs ask beyond it."""

    def __init__(self, path: PolygonalPath) -> None:
        self._path, self.t0, self.t1 = path, path.t0, path.t1
        self.shape, self.dtype, self.device = path.shape, path.dtype, path.device
        self.straight_between_nodes, self.refinable = path._straight_between_nodes, path._refinable
        self.has_matched_areas = path._has_matched_areas()
        self.seed = None if path._streams is None else (path._streams.entropy, path._streams.first_path)

    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        def read(start: int, stop: int) -> Tensor:
            return _controls(polygon.windows(start, stop), control_type)

        values = control_type.count_values(self.batch, self.channels)
        polygon = self.polygon(steps)
        values += len(polygon.cells) * self.batch * self.channels // (len(steps) - 1)
        if polygon.areas is not None and control_type.depth > 1:
            values *= _TEMPORARIES
        path = DiscretePath.reading(read, steps, control_type, self.channels, values)
        return path.holding(path.read_all()) if polygon.cells.requires_grad else path

    def locate(self, times: Times, dt: float | None, cells_per_step: int) -> Times:
        times = self._path._clip(times)
        if dt is not None:
            self.refine(dt, cells_per_step)
        self._path._fixed_nodes()  # refuses a path that still has no grid
        return self._path._snap(times)

    def grid(self) -> Times | None:
        nodes = self._path._nodes()
        return None if nodes is None else Times(nodes, self._path._single)

    def repeatable(self, span: Times, dt: float | None, with_areas: bool) -> Driver:
        self._path._prepare_adaptive_steps()
        return self

    def transaction(self) -> AbstractContextManager[None]:
        return self._path._transaction()

    def hurst_indices(self) -> list[float] | None:
        return self._path._roughness()

    def correlation_root(self) -> Tensor | None:
        return self._path._mixing()

    def why_not_brownian(self) -> str | None:
        return self._path._why_not_brownian()

    def whitening(self) -> Whitening | None:
        return self._path._whitening()

    def requires_grad(self, times: Times) -> bool:
        return self.query(Times(times.values)).cells.requires_grad

    def refine(self, dt: float, cells_per_step: int = 1) -> None:
        self._path._prepare_steps(dt, cells_per_step)

    def polygon(self, steps: Array) -> Polygon:
        """Over rising times that have been located."""
        return self._path._polygon(Times(steps))

    def query(self, times: Times) -> Polygon:
        """The polygon over any rising times, as a user's own query would draw it."""
        return self._path._query(times)

    def other_paths(self, entropy: int, first_path: int, paths: int, halvings: int = 0) -> PolygonalPath:
        """A user's object for other paths of the same law, if there is a `seed`, with each cell halved so often."""
        return self._path._other_paths(entropy, first_path, paths, halvings)

    def coarsened(self) -> PolygonalPath:
        """A user's object for the same paths on every second node, of a driver that `other_paths` has just halved."""
        return self._path._coarsened()


def _controls(polygon: Polygon, control_type: ControlType) -> Tensor:
    depth, space_time = control_type
    if depth > 1 and polygon.areas is not None and np.array_equal(polygon.times, polygon.nodes):
        return _signatures_of_cells(polygon, polygon.areas, depth)
    if depth > 1:
        return lift_polygon(polygon, geometric_lift("pysiglib", depth, log=False), with_time=True)
    parts = [polygon.increments(), *([polygon.map_segments(space_time_integral)] if space_time else [])]
    parts = [part.reshape(*part.shape[:2], -1) for part in parts]
    return torch.cat(parts, dim=2) if space_time else parts[0]


def _signatures_of_cells(polygon: Polygon, pairs: Tensor, depth: int) -> Tensor:
    """The usual use of matched areas, one cell to a step, with paths last in memory throughout."""
    steps, batch, channels = polygon.cells.shape
    durations = torch.from_numpy(np.diff(polygon.times))[:, None, None].expand(-1, 1, batch)
    moves, pairs = (polygon.deliver(part) for part in (torch.cat([polygon.cells.mT, durations], dim=1), pairs.mT))
    rows, columns = torch.triu_indices(channels, channels, 1, device=pairs.device)
    areas = pairs.new_zeros(steps, channels + 1, channels + 1, batch)
    areas[:, rows, columns], areas[:, columns, rows] = pairs, -pairs
    return torch.cat(exponential(moves, areas.flatten(1, 2), depth), dim=1).mT
