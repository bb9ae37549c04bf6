"""The base class of the paths that users make: torchsde's query interface, on top of a polygon."""

import abc
import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torchsde
from torch import Tensor

from ..checks import as_choice, as_float_dtype, as_integer
from ..times import Array, Times, as_times, scalar_times
from ..torch_compat.misc import device_when_loaded
from ..untraced import untrace_methods, untraced
from . import time_drift
from .fbm.whitening import Whitening
from .polygon import Polygon, copied, covering_cells, space_time_integral
from .span import clip_to_span
from .streams import Streams

_FORMAT = 2
_Self = TypeVar("_Self", bound="PolygonalPath")


class PolygonalPath(torchsde.BaseBrownian):
    """A path on [t0, t1] with a grid. Subclasses supply the grid's nodes and the increments between them.

    Solvers reach the underscored methods through `PolygonalDriver`, so that users' objects show none of them.
    """

    _straight_between_nodes = False
    _refinable = False
    _area_approximations: tuple[str, ...] = ("none", "space-time", "davie", "foster")
    _streams: Streams | None = None  # of a random path

    def __init_subclass__(cls) -> None:
        untrace_methods(cls)

    def __init__(self, span: Times, size: Any, dtype: Any, device: Any, levy_area_approximation: str) -> None:
        super().__init__()
        self._t0, self._t1, self._single = float(span.values[0]), float(span.values[-1]), span.single
        if self._t0 >= self._t1:
            raise ValueError(f"`t0` must be less than `t1`, but got t0={self._t0} and t1={self._t1}.")
        if not isinstance(size, tuple | list):
            raise ValueError(f"`size` must be a tuple such as (batch, channels), but got {size!r}.")
        self._size = tuple(as_integer(f"size[{axis}]", length) for axis, length in enumerate(size))
        self._dtype = as_float_dtype("A driver's dtype", torch.get_default_dtype() if dtype is None else dtype)
        self._device = _as_device(device)
        self._levy_area_approximation = as_choice(
            "levy_area_approximation", levy_area_approximation, self._area_approximations
        )
        self._readings: dict[float, float] = {}  # of drifting clocks, with the node that each means

    @property
    def t0(self) -> float:
        """The start of the span."""
        return self._t0

    @property
    def t1(self) -> float:
        """The end of the span."""
        return self._t1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one increment, usually (batch, channels)."""
        return self._size

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of every result."""
        return self._dtype

    @property
    def device(self) -> torch.device:
        """The device of every result."""
        return self._device

    @property
    def levy_area_approximation(self) -> str:
        """What torchsde's own methods are told. U and A come from the grid's polygon, and "matched" adds to A."""
        return self._levy_area_approximation

    @property
    @untraced
    def grid(self) -> Tensor | None:
        """The grid's times as a float64 tensor of shape (cells + 1,), or None before first use fixes it."""
        nodes = self._nodes()
        return None if nodes is None else torch.tensor(nodes, device="cpu")

    def __call__(self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False) -> Any:
        """The increment X(tb) - X(ta), of shape `size`; with one time, X(ta) - X(t0).

        `return_U` adds the integral of X(r) - X(ta), of shape `size`, and `return_A` the Lévy area, of
        shape (*size, channels). Both are those of the grid's polygon, so they are as fine as the grid. Matched
        areas are added to A.
        """
        times = scalar_times(t0=self._t0, ta=ta) if tb is None else scalar_times(ta=ta, tb=tb)
        if times.falling and tb is not None:
            raise ValueError(f"A query needs ta <= tb, but got ta={float(ta)} and tb={float(tb)}. Swap them.")
        return answer_query(self._query(times), return_U, return_A)

    def increments(self, ts: Any) -> Tensor:
        """X(ts[i + 1]) - X(ts[i]) for rising or falling `ts`, of shape (len(ts) - 1, *size)."""
        times = as_times(ts, may_fall=True)
        return -self._query(times.rising()).increments().flip(0) if times.falling else self._own_increments(times)

    def to(self: _Self, device: Any = None, dtype: torch.dtype | None = None) -> _Self:
        """A driver of the same path on another device or in another dtype. This one is left as it is."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        moved = copy.copy(self)
        moved._dtype = self._dtype if dtype is None else as_float_dtype("A driver's dtype", dtype)
        moved._device = self._device if device is None else _as_device(device)
        return moved

    def __repr__(self) -> str:
        return f"{type(self).__name__}(t0={self._t0}, t1={self._t1}, size={self._size}, dtype={self._dtype})"

    def __copy__(self: _Self) -> _Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self: _Self, memo: dict[int, Any]) -> _Self:
        # A computed tensor cannot be copied, and detaching it would drop its gradient: share it.
        computed = [value for value in vars(self).values() if isinstance(value, Tensor) and not value.is_leaf]
        memo.update({id(value): value for value in computed})
        twin = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "span": (self._t0, self._t1, self._single),
            "size": self._size,
            "dtype": self._dtype,
            "device": str(self._device),
            "levy_area_approximation": self._levy_area_approximation,
            "readings": self._readings,
            **self._stored(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError(
                f"This driver was stored in format {state['format']}, and this release reads up to format "
                f"{_FORMAT}. Upgrade torchrough."
            )
        self._t0, self._t1, self._single = state["span"]
        self._size, self._dtype, self._device = state["size"], state["dtype"], device_when_loaded(state["device"])
        self._levy_area_approximation = state["levy_area_approximation"]
        self._readings = state["readings"]
        self._restore(state)

    @abc.abstractmethod
    def _nodes(self) -> Array | None: ...

    @abc.abstractmethod
    def _polygon(self, times: Times) -> Polygon:
        """The polygon over rising times that `_snap` returned."""

    @abc.abstractmethod
    def _stored(self) -> dict[str, Any]:
        """The subclass's part of the stored format: plain data, tensors and arrays only."""

    @abc.abstractmethod
    def _restore(self, state: dict[str, Any]) -> None: ...

    @property
    def _channels(self) -> int:
        return self._size[-1] if len(self._size) > 1 else 1

    def _roughness(self) -> list[float] | None:
        """The Hurst index of each channel, if the driver has one."""
        return None

    def _mixing(self) -> Tensor | None:
        """A square root of the channels' correlation matrix, if they have one."""
        return None

    def _why_not_brownian(self) -> str | None:
        return f"the driver is a {type(self).__name__}"

    def _whitening(self) -> Whitening | None:
        return None

    def _has_matched_areas(self) -> bool:
        return self._levy_area_approximation == "matched" and self._channels > 1

    def _other_paths(self, entropy: int, first_path: int, paths: int, halvings: int = 0) -> "PolygonalPath":
        """Other paths of the same law, with each cell halved so often. A subclass that has `_streams` supplies this."""
        raise NotImplementedError

    def _coarsened(self) -> "PolygonalPath":
        """The same paths on every second node, with exactly the law of a driver that was made on that grid."""
        raise NotImplementedError

    def _prepare_query(self, times: Times) -> None:
        """Let the grid adapt to a direct query."""

    def _prepare_steps(self, dt: float, finer: int) -> None:
        """Let the grid adapt to steps of `dt`. A grid that is still free gets `finer` cells a step."""

    def _prepare_adaptive_steps(self) -> None:
        """Called before a solve that chooses its own steps."""

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """Undo any change to the driver if the block fails."""
        yield

    def _has_point(self, time: float) -> bool:
        """Whether this time has been drawn off the grid."""
        return False

    def _own_increments(self, times: Times) -> Tensor:
        """Increments over rising times, which the user may overwrite."""
        polygon = self._query(times)
        increments = polygon.increments()
        return copied(increments, increments.dtype) if increments.dtype == polygon.cells.dtype else increments

    def _query(self, times: Times) -> Polygon:
        meant = time_drift.corrected(times.values, self._readings) if self._readings else times.values
        node = self._follow_clock(times, meant)
        if node is None:
            return self._polygon_at(Times(meant, times.single))
        polygon = self._polygon_at(Times(np.array([meant[0], node]), times.single))
        self._readings[float(times.values[1])] = node
        return polygon

    def _follow_clock(self, times: Times, meant: Array) -> float | None:
        """The node that a query ends on, if it is one more step of a float32 clock that has drifted."""
        nodes = self._nodes()
        if len(meant) != 2 or nodes is None or self._straight_between_nodes:
            return None
        ta, tb = times.values.tolist()
        if tb in self._readings or not time_drift.is_single(times.values) or self._has_point(tb):
            return None
        start, end = self._snap_to_nodes(Times(meant, times.single or self._single)).values
        node = time_drift.end_of_tick(nodes, start, ta, tb)
        return None if node == end else node

    def _polygon_at(self, times: Times) -> Polygon:
        times = self._clip(times)
        with self._transaction():
            self._prepare_query(times)
            if times.values[0] == times.values[-1]:  # nothing need be drawn, and there may be no grid yet
                nothing = torch.zeros((1, *self._size), dtype=self._dtype, device=self._device)
                return Polygon(times.values, np.array([self._t0, self._t1]), nothing, self._dtype, self._device)
            return self._polygon(self._snap(times))

    def _clip(self, times: Times) -> Times:
        """Refuse times outside the span, and pull in those that only rounding put there."""
        return clip_to_span(Times(times.values, times.single or self._single), self._t0, self._t1)

    def _snap(self, times: Times) -> Times:
        """Move each time that lies within rounding of a known time onto it."""
        return self._snap_to_nodes(times)

    def _snap_to_nodes(self, times: Times) -> Times:
        nodes = self._fixed_nodes()
        cell = nodes[1:-1].searchsorted(times.values)
        left, right = nodes[cell], nodes[cell + 1]
        closest = np.where(times.values - left < right - times.values, left, right)
        if (closest == times.values).all():
            return times
        # Near 0, where a time's own rounding vanishes, that of its position in the cell remains.
        slack = np.maximum(times.rounding(self._t0, right - left), np.spacing(right - left))
        return Times(np.where(np.abs(closest - times.values) <= slack, closest, times.values), times.single)

    def _fixed_nodes(self) -> Array:
        nodes = self._nodes()
        if nodes is None:
            raise ValueError("The driver has no grid yet. Pass `dt`, to the driver or to this call.")
        return nodes

    def _crop(self, times: Times) -> tuple[Array, slice]:
        """The nodes that cover `times`, and the cells between them."""
        nodes = self._fixed_nodes()
        first, last = covering_cells(nodes, times.values)
        return nodes[first : last + 1], slice(first, last)


untrace_methods(PolygonalPath)


def answer_query(window: Polygon, return_U: bool, return_A: bool) -> Any:
    """What torchsde expects of `bm(ta, tb, return_U, return_A)`, from a polygon of one window."""
    results = [window.increments()[0].clone(memory_format=torch.contiguous_format)]
    if return_U:
        results.append(window.map_segments(space_time_integral)[0])
    if return_A:
        results.append(window.levy_areas()[0])
    return tuple(results) if len(results) > 1 else results[0]


def _as_device(device: Any) -> torch.device:
    # Through a tensor, so that "cuda" and "cuda:0" compare equal.
    return torch.empty(0, device=device, dtype=torch.float32).device
