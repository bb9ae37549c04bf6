"""Data as a piecewise-linear driver."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_choice
from ..data import as_series, check_no_infinity
from ..derivatives.transforms import holds_anywhere, is_learnable, is_tracked
from ..times import Array, Reals, Times, TimesLike, as_times
from .declared_law import declared_law
from .fbm.hurst import as_hurst, hurst_values
from .law import Law
from .polygon import Polygon
from .polygonal import PolygonalDriver
from .polygonal_path import PolygonalPath

_DECLARE = (
    "If its values sample Brownian motion, say so with `PathDriver(values, ts, hurst=0.5)`, or give one H for each "
    "channel."
)
_OFF_GRID_FIX = (
    "A straight line between its values is not that noise. Take times from `bm.grid`, and use a `dt` no smaller than "
    "its spacing (torchsde's default is 0.001). torchsde's own methods also need adaptive=False."
)


class DataDriver(PolygonalDriver):
    """The driver behind a `PathDriver`."""

    name = "PathDriver"
    _law: Law | None = None
    _parts: Tensor | list[Any] | None = None  # learnt values that must be joined again at each use

    def __init__(
        self, given: Reals, ts: TimesLike | None, missing: str, levy_area_approximation: str, hurst: Reals | None
    ) -> None:
        data = as_series("values", given)
        (batch, length, channels), dtype = data.values.shape, data.dtype or torch.get_default_dtype()
        if length < 2:
            raise ValueError(
                f"`values` must have shape (batch, length, channels) with length >= 2, but has shape "
                f"{tuple(data.values.shape)}."
            )
        times = Times(np.arange(length, dtype=np.float64)) if ts is None else as_times(ts)
        if len(times.values) != length:
            raise ValueError(f"`ts` has {len(times.values)} times, but `values` has {length}. Give one each.")
        super().__init__(times, (batch, channels), dtype, data.device, levy_area_approximation)
        self._missing = as_choice("missing", missing, ("hold", "linear"))
        self._times = times.values
        # Values keep their own precision, and only their increments are converted to the driver's.
        values = data.up_to_a_level(1).to(torch.promote_types(data.values.dtype, dtype))
        if values.dtype != dtype:
            check_no_infinity("values", values.to(dtype))
        self._set_hurst(None if hurst is None else _as_declared_hurst(hurst, values))
        self._values = values if is_learnable(values) else self._filled(values).clone()
        if is_tracked(values) and (isinstance(given, Sequence) or getattr(given, "is_nested", False)):
            self._parts = given if isinstance(given, Tensor) else list(given)  # type: ignore[arg-type]

    def _current_values(self) -> Tensor:
        if self._parts is None:
            return self._values
        return as_series("values", self._parts).up_to_a_level(1).to(self._values.dtype)

    def _set_hurst(self, hurst: float | Tensor | None) -> None:
        self.hurst, self.straight_between_nodes = hurst, hurst is None

    def law(self) -> Law:
        if self.hurst is None:
            return replace(super().law(), remedy=_DECLARE)
        if (law := self._law) is None:
            law = declared_law(self._current_values(), self._times, hurst_values(self.hurst))
            self._law = None if is_learnable(self._values) else law
        return law

    def _snap(self, times: Times) -> Times:
        return self._checked(super()._snap(times))

    def _checked(self, times: Times) -> Times:
        if self.hurst is not None:
            self._require_nodes(times, "A PathDriver with `hurst`", _OFF_GRID_FIX)
        return times

    def _nodes(self) -> Array:
        return self._times

    def _polygon(self, times: Times) -> Polygon:
        nodes, cells = self._crop(self._checked(times))  # a solve's steps have not been snapped
        rows, values = slice(cells.start, cells.stop + 1), self._current_values()
        values = self._filled(values) if holds_anywhere(values[:, rows].isnan()) else values
        increments = values[:, rows].diff(dim=1).transpose(0, 1)
        return Polygon(times.values, nodes, increments, self.dtype, self.device)

    def _filled(self, values: Tensor) -> Tensor:
        if not holds_anywhere(values.isnan()):
            return values
        seen, length = ~values.isnan(), values.shape[1]
        before = last_seen(seen)
        after = length - 1 - last_seen(seen.flip(1)).flip(1)
        before = torch.where(before < 0, after, before).clamp(max=length - 1)
        values = torch.where(seen, values, 0)
        held = values.gather(1, before)
        if self._missing == "hold":
            return held
        after = torch.where(after == length, before, after)
        times = torch.from_numpy(self._times - self._times[0])[None]
        gap = time_between(times, before, after, values.dtype)
        rows = torch.arange(length, device=values.device)[:, None].expand_as(before)
        share = torch.where(gap > 0, time_between(times, before, rows, values.dtype) / gap, 0)
        return torch.lerp(held, values.gather(1, after), share)

    def _stored(self) -> dict[str, Any]:
        return {"values": self._current_values(), "times": self._times, "missing": self._missing, "hurst": self.hurst}

    def _restore(self, state: dict[str, Any]) -> None:
        self._values, self._times, self._missing = state["values"], state["times"], state["missing"]
        self._set_hurst(state.get("hurst"))


class PathDriver(PolygonalPath[DataDriver]):
    """The polygon through observed values, differentiable in them.

    Args:
        values: Shape (batch, length, channels): a tensor, an array or a list. Series of unequal length, in a list
            or a nested tensor, are padded with NaN. A pandas frame is one series. NaN, a mask and `pd.NA` mean missing.
            A parameter, or tensors that require grad, are read at each use, so an optimiser's steps are seen;
            anything else is copied. Lists and integers give a driver of torch's default dtype.
        ts: Strictly increasing times of shape (length,), at any spacing. Defaults to 0, 1, 2, ...
        missing: "hold" keeps a channel's last value, which is causal, and makes NaN padding serve for
            unequal lengths. "linear" interpolates across gaps, and so looks ahead. With either, a channel
            stands still before its first value and after its last.
        levy_area_approximation: As in torchsde, whose `log_ode` and `srk` check it.
        hurst: Declares that the values sample noise of this Hurst index: a number, or one for each channel. 0.5 is
            standard Brownian motion, in independent channels. A solve then has the default method, the Itô rules and
            the warnings of that noise. Missing values, and times off `ts`, are refused.
    """

    _driver_type = DataDriver

    def __init__(
        self,
        values: Reals,
        ts: TimesLike | None = None,
        *,
        missing: str = "hold",
        levy_area_approximation: str = "none",
        hurst: Reals | None = None,
    ) -> None:
        super().__init__(DataDriver(values, ts, missing, levy_area_approximation, hurst))


def _as_declared_hurst(given: object, values: Tensor) -> float | Tensor:
    if isinstance(hurst := as_hurst(given, values.shape[2]), Tensor) and is_tracked(hurst):
        raise ValueError("`hurst` requires grad, but it only describes the values. Pass `hurst.detach()`.")
    if holds_anywhere(values.isnan()):
        raise ValueError(
            "`values` has missing values or series of unequal length, and a filled gap is no noise of the declared "
            "`hurst`. Keep only the times at which all series are known, or drop `hurst`."
        )
    return hurst.detach().clone() if isinstance(hurst, Tensor) else hurst


def time_between(times: Tensor, earlier: Tensor, later: Tensor, dtype: torch.dtype) -> Tensor:
    """For the host's float64 `times` (batch or 1, length), the differences between rows (batch, any, channels).

    The rows' device may have no float64, so each time goes there as the sum of two numbers (double-float arithmetic).
    """
    high = times.to(dtype)
    parts = [high] if dtype == times.dtype else [high, (times - high).to(dtype)]
    moved = (part.to(later.device)[..., None].expand(len(later), -1, later.shape[2]) for part in parts)
    return functools.reduce(torch.add, (part.gather(1, later) - part.gather(1, earlier) for part in moved))


def last_seen(seen: Tensor) -> Tensor:
    """For a mask (batch, length, channels), the latest index at which it was true, or -1."""
    index = torch.arange(seen.shape[1], device=seen.device)[:, None]
    return torch.where(seen, index, -1).cummax(1).values
