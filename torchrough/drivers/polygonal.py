"""The base class of our own drivers, whose controls and lifts are those of the polygon through their grid."""

import abc
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..checks import as_choice, as_float_dtype, as_integer
from ..limits import MAX_VALUES, check_limit
from ..signatures.backends import geometric_lift
from ..signatures.chen import exponential
from ..times import Array, Times, are_nodes, nearest
from ..torch_compat.misc import device_when_loaded
from . import time_drift
from .discrete_path import ControlType, DiscretePath
from .interface import Driver
from .law import Law
from .leading import Leading
from .polygon import Polygon, copied, covering_cells, lift_polygon, space_time_integral
from .span import clip_to_span
from .streams import Streams

Device = torch.device | str | int | None
_Self = TypeVar("_Self", bound="PolygonalDriver")
_FORMAT = 3
_TEMPORARIES = 8  # of a lift in torch, for each value. Blocks that are small enough reuse their memory
_MOST_NODES_IN_A_KEY = 2**14


@dataclass
class Use:
    """A record of how a driver and all its copies have been read."""

    dts: set[float] = field(default_factory=set)  # that our solvers and lifts were given
    times: set[float] = field(default_factory=set)
    is_adaptive: bool = False

    def __deepcopy__(self, memo: dict[int, object]) -> "Use":
        return self


class PolygonalDriver(Driver):
    """A path on [t0, t1] with a grid. A subclass supplies the grid's nodes and the increments between them."""

    shape: tuple[int, ...]
    name: str  # of the class that users know it by
    refinable = False
    streams: Streams | None = None  # of a random path
    leading: Leading | None = None  # values for a random path's leading components, if they are not left to its seed
    use: Use | None = None  # if that is being recorded
    _area_approximations: tuple[str, ...] = ("none", "space-time", "davie", "foster")

    def __init__(
        self, span: Times, size: object, dtype: torch.dtype | None, device: Device, levy_area_approximation: str
    ) -> None:
        self.t0, self.t1, self.single = float(span.values[0]), float(span.values[-1]), span.single
        if self.t0 >= self.t1:
            raise ValueError(f"`t0` must be less than `t1`, but got t0={self.t0} and t1={self.t1}.")
        if not isinstance(size, tuple | list):
            raise ValueError(f"`size` must be a tuple such as (batch, channels), but got {size!r}.")
        self.shape = tuple(as_integer(f"size[{axis}]", length) for axis, length in enumerate(size))
        check_limit("values in one increment", math.prod(self.shape), MAX_VALUES, "Use a smaller `size`.")
        self.dtype = as_float_dtype("A driver's dtype", torch.get_default_dtype() if dtype is None else dtype)
        self.device = as_device(device)
        self.levy_area_approximation = as_choice(
            "levy_area_approximation", levy_area_approximation, self._area_approximations
        )
        self._readings: dict[float, float] = {}  # of drifting clocks, with the node that each means

    @abc.abstractmethod
    def _nodes(self) -> Array | None: ...

    @abc.abstractmethod
    def _polygon(self, times: Times) -> Polygon:
        """The polygon over rising times that `_snap` returned."""

    def _stored(self) -> dict[str, Any]:
        """The subclass's part of the stored format: plain data, tensors and arrays only."""
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> None:
        raise NotImplementedError

    def other_paths(
        self: _Self, entropy: int, first_path: int, paths: int, halvings: int = 0, leading: Leading | None = None
    ) -> _Self:
        """Other paths of the same law, with each cell halved so often. A subclass that has `streams` supplies this."""
        raise NotImplementedError

    def coarsened(self: _Self) -> _Self:
        """After `other_paths` has halved the cells: the same paths on every second node, with that grid's own law."""
        raise NotImplementedError

    def _prepare_query(self, times: Times) -> None:
        """Let the grid adapt to a direct query."""

    def _prepare_steps(self, dt: float, finer: int) -> None:
        """Let the grid adapt to steps of `dt`. A grid that is still free gets `finer` cells a step."""

    def _has_point(self, time: float) -> bool:
        """Whether this time has been drawn off the grid."""
        return False

    @property
    def last_axis(self) -> int:
        """The length of the axis along which `hurst` and `correlation` vary."""
        return self.shape[-1] if len(self.shape) > 1 else 1

    @property
    def has_matched_areas(self) -> bool:
        return self.levy_area_approximation == "matched" and self.last_axis > 1

    @property
    def could_match_areas(self) -> bool:
        """Whether asking for matched areas would work, and give it any."""
        return False

    def law(self) -> Law:
        return Law(None, False, f"the driver is a {self.name}")

    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        def read(start: int, stop: int) -> Tensor:
            if steps_are_cells:
                return polygon.deliver(polygon.cells if stop - start == count else polygon.cells[start:stop])
            return _controls(polygon.windows(start, stop), control_type)

        batch, channels, count = self.batch, self.channels, len(steps) - 1
        values, polygon = control_type.count_values(batch, channels), self.polygon(steps)
        steps_are_cells = control_type == (1, False) and len(self.shape) == 2 and steps is polygon.nodes
        values += (len(polygon.nodes) - 1) * batch * channels // count
        if polygon.areas is not None and control_type.depth > 1:
            values *= _TEMPORARIES
        path = DiscretePath.reading(read, steps, control_type, channels, values)
        return path.holding(path.read_all()) if polygon.cells.requires_grad else path

    def locate(self, times: Times, dt: float | None, cells_per_step: int) -> Times:
        times = self._clip(times)
        if dt is not None:
            self.refine(dt, cells_per_step)
        return self._snap(times)

    def refine(self, dt: float, cells_per_step: int = 1) -> None:
        if self.use is not None:
            self.use.dts.add(dt)
        self._prepare_steps(dt, cells_per_step)

    def grid(self) -> Times | None:
        nodes = self._nodes()
        return None if nodes is None else Times(nodes, self.single)

    def grid_key(self) -> Hashable | None:
        nodes = self._nodes()
        if nodes is not None and len(nodes) > _MOST_NODES_IN_A_KEY:
            return None
        return self.name, self.t0, self.t1, self.single, None if nodes is None else nodes.tobytes()

    def repeatable(self, span: Times, dt: float | None, control_type: ControlType) -> Driver:
        if self.use is not None:
            self.use.is_adaptive = True
        return self

    def requires_grad(self, times: Times) -> bool:
        return self.query(Times(times.values)).cells.requires_grad

    def polygon(self, steps: Array, single: bool = False) -> Polygon:
        """Over rising times that have been located."""
        if self.use is not None:
            self.use.times.update(steps.tolist())
        return self._polygon(Times(steps, single))

    def own_increments(self, times: Times) -> Tensor:
        """Increments over rising times, which the user may overwrite."""
        polygon = self.query(times)
        increments = polygon.increments()
        return copied(increments, increments.dtype) if increments.dtype == polygon.cells.dtype else increments

    def query(self, times: Times) -> Polygon:
        """The polygon over any rising times that a user asks for."""
        times = self._as_grid(times)
        meant = time_drift.corrected(times.values, self._readings) if self._readings else times.values
        node = self._follow_clock(times, meant)
        if node is None:
            return self._polygon_at(Times(meant, times.single))
        polygon = self._polygon_at(Times(np.array([meant[0], node]), times.single))
        self._readings[float(times.values[1])] = node
        return polygon

    def _as_grid(self, times: Times) -> Times:
        """With the grid's own array if it is equal, which later checks then know without reading it."""
        nodes = self._nodes()
        if nodes is None or times.values is nodes or not np.array_equal(times.values, nodes):
            return times
        return Times(nodes, times.single)

    def _follow_clock(self, times: Times, meant: Array) -> float | None:
        """The node that a query ends on, if it is one more step of a float32 clock that has drifted."""
        nodes = self._nodes()
        if len(meant) != 2 or nodes is None or self.straight_between_nodes:
            return None
        ta, tb = times.values.tolist()
        if tb in self._readings or not time_drift.is_single(times.values) or self._has_point(tb):
            return None
        start, end = self._snap_to_nodes(Times(meant, times.single or self.single)).values
        node = time_drift.node_after_float32_step(nodes, start, ta, tb)
        return None if node == end else node

    def _polygon_at(self, times: Times) -> Polygon:
        times = self._clip(times)
        with self.transaction():
            self._prepare_query(times)
            if times.values[0] == times.values[-1]:  # nothing need be drawn, and there may be no grid yet
                nothing = torch.zeros((1, *self.shape), dtype=self.dtype, device=self.device)
                return Polygon(times.values, np.array([self.t0, self.t1]), nothing, self.dtype, self.device)
            return self.polygon(self._snap(times).values, times.single)

    def _clip(self, times: Times) -> Times:
        """Refuse times outside the span, and pull in those that only rounding put there."""
        return clip_to_span(Times(times.values, times.single or self.single), self.t0, self.t1)

    def _snap(self, times: Times) -> Times:
        """Move each time that lies within rounding of a known time onto it."""
        return self._snap_to_nodes(times)

    def _snap_to_nodes(self, times: Times) -> Times:
        if are_nodes(nodes := self.fixed_nodes(), times.values):
            return times
        cell = nodes[1:-1].searchsorted(times.values)
        left, right = nodes[cell], nodes[cell + 1]
        closest = np.where(times.values - left < right - times.values, left, right)
        # Near 0, where a time's own rounding vanishes, that of its position in the cell remains.
        slack = np.maximum(times.rounding(self.t0, right - left), np.spacing(right - left))
        return Times(np.where(np.abs(closest - times.values) <= slack, closest, times.values), times.single)

    def _require_nodes(self, times: Times, what: str, fix: str) -> None:
        """For a path that is known on its grid alone. `times` have been snapped."""
        if not are_nodes(nodes := self.fixed_nodes(), times.values):
            closest = nodes[nearest(nodes, times.values)]
            first = int((closest != times.values).argmax())
            raise ValueError(
                f"{what} is known only on its grid, and t={times.values[first]} is not on it (the nearest node is "
                f"{closest[first]}, and the spacing {np.diff(nodes).max()}). {fix}"
            )

    def fixed_nodes(self) -> Array:
        nodes = self._nodes()
        if nodes is None:
            raise ValueError("The driver has no grid yet. Pass `dt`, to the driver or to this call.")
        return nodes

    def _crop(self, times: Times) -> tuple[Array, slice]:
        """The nodes that cover `times`, and the cells between them."""
        nodes = self.fixed_nodes()
        first, last = covering_cells(nodes, times.values)
        return nodes if nodes is times.values else nodes[first : last + 1], slice(first, last)

    def stored(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "span": (self.t0, self.t1, self.single),
            "size": self.shape,
            "dtype": self.dtype,
            "device": str(self.device),
            "levy_area_approximation": self.levy_area_approximation,
            "readings": self._readings,
            **self._stored(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError(
                f"This driver was stored in format {state['format']}, and this release reads up to format "
                f"{_FORMAT}. Upgrade torchrough."
            )
        self.t0, self.t1, self.single = state["span"]
        self.shape, self.dtype, self.device = state["size"], state["dtype"], device_when_loaded(state["device"])
        self.levy_area_approximation = state["levy_area_approximation"]
        self._readings = state["readings"]
        self._restore(state)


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


def as_device(device: Device) -> torch.device:
    # Through a tensor, so that "cuda" and "cuda:0" compare equal.
    return torch.empty(0, device=device, dtype=torch.float32).device
