"""The times at which a driver has been queried: a uniform grid, and the points off it."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ...limits import MAX_KRIGING_WEIGHTS, MAX_OFF_GRID_POINTS, MAX_STEPS, MAX_VALUES, check_limit
from ...times import Array, Times, are_nodes, nearest

_NO_POINTS = np.empty(0)


@dataclass(frozen=True)
class Level:
    t0: float
    t1: float
    cells: int
    points: Array = field(default_factory=lambda: _NO_POINTS)  # off-grid times, in the order of drawing
    slack: Array = field(default_factory=lambda: _NO_POINTS)  # the rounding error of each point

    @property
    def spacing(self) -> float:
        return (self.t1 - self.t0) / self.cells

    @property
    def nodes(self) -> Array:
        return _uniform_nodes(self.t0, self.t1, self.cells)

    def positions(self, times: Array) -> Array:
        return (times - self.t0) / self.spacing

    def holds(self, times: Times) -> bool:
        return bool(self.near_nodes(times.values, times.rounding(self.t0, self.spacing)).all())

    def near_nodes(self, times: Array, slack: Array) -> Array:
        positions = self.positions(times)
        return np.abs(positions - np.round(positions)) <= np.minimum(slack / self.spacing, 0.25)

    def snap_to_points(self, times: Times) -> Times:
        """Move off-grid times that lie within rounding of a point already drawn onto it."""
        if not len(self.points):
            return times
        points = np.sort(self.points)
        closest = points[nearest(points, times.values)]
        close = np.abs(closest - times.values) <= times.rounding(self.t0, self.spacing, guess_single=False)
        return Times(np.where(close & self._off_grid(times.values), closest, times.values), times.single)

    def point_rows(self, times: Array) -> Array:
        """The index of each time among `points`, or -1."""
        if not len(self.points):
            return np.full(len(times), -1)
        order = np.argsort(self.points)
        rows = order[nearest(self.points[order], times)]
        return np.where(self.points[rows] == times, rows, -1)

    def with_times(self, times: Times) -> "Level":
        if are_nodes(self.nodes, times.values):
            return self
        new = self._off_grid(times.values) & (self.point_rows(times.values) < 0)
        if not new.any():
            return self
        points = np.unique(times.values[new])
        slack = Times(points, times.single).rounding(self.t0, self.spacing)
        return replace(self, points=np.append(self.points, points), slack=np.append(self.slack, slack))

    def refined(self, factor: int) -> "Level":
        """The finer level. Points that its grid passes through, to rounding, become nodes."""
        fine = replace(self, cells=self.cells * factor)
        absorbed = fine.near_nodes(self.points, self.slack)
        nodes = np.round(fine.positions(self.points[absorbed]))
        if len(np.unique(nodes)) < len(nodes) or (nodes % factor == 0).any():
            raise ValueError(
                f"Refining by {factor} would merge two times that were drawn separately but differ only by "
                "rounding, so their values cannot both be kept. Make the driver with the finer `dt` at once."
            )
        return replace(fine, points=self.points[~absorbed], slack=self.slack[~absorbed])

    def check_size(self, series: int, laws: int) -> None:
        check_limit("grid cells", self.cells, MAX_STEPS, "Use a larger `dt`.")
        fix = "Use a larger `dt` or a smaller batch; `monte_carlo` streams any number of paths."
        check_limit("values in the driver", (self.cells + 2 * len(self.points)) * series, MAX_VALUES, fix)
        fix = "Make the driver with a `dt` whose grid holds these times, or `refine` before asking for them."
        check_limit("times off the driver's grid", len(self.points), MAX_OFF_GRID_POINTS, fix)
        weights = laws * len(self.points) * (self.cells + len(self.points))
        check_limit("weights (off-grid times x grid cells)", weights, MAX_KRIGING_WEIGHTS, fix)

    def _off_grid(self, times: Array) -> Array:
        return self.nodes[np.round(self.positions(times)).astype(int)] != times


@lru_cache(maxsize=4)
def _uniform_nodes(t0: float, t1: float, cells: int) -> Array:
    nodes = np.linspace(t0, t1, cells + 1)
    if (np.diff(nodes) <= 0).any():
        raise ValueError(
            f"float64 cannot tell {cells} steps on [{t0}, {t1}] apart. Use a larger `dt`, or start time at 0."
        )
    nodes.flags.writeable = False
    return nodes
