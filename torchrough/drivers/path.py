"""Data as a piecewise-linear driver."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_choice, as_real_tensor
from ..derivatives.transforms import holds_anywhere, is_tracked, unwrapped
from ..precision import undo_autocast
from ..times import Array, Reals, Times, TimesLike, as_times
from ..torch_compat.functorch import outside_transforms
from .polygon import Polygon
from .polygonal import PolygonalDriver
from .polygonal_path import PolygonalPath


class DataDriver(PolygonalDriver):
    """The driver behind a `PathDriver`."""

    name = "PathDriver"
    straight_between_nodes = True

    def __init__(self, values: Reals, ts: TimesLike | None, missing: str, levy_area_approximation: str) -> None:
        values = undo_autocast(as_real_tensor("values", values))
        if values.ndim != 3 or values.shape[1] < 2:
            raise ValueError(
                f"`values` must have shape (batch, length, channels) with length >= 2, but has shape "
                f"{tuple(values.shape)}. Add a missing axis with `values[None]` or `values[..., None]`."
            )
        check_no_infinity("values", values)
        batch, length, channels = values.shape
        times = Times(np.arange(length, dtype=np.float64)) if ts is None else as_times(ts)
        if len(times.values) != length:
            raise ValueError(f"`ts` has {len(times.values)} times, but `values` has {length}. Give one each.")
        super().__init__(times, (batch, channels), values.dtype, values.device, levy_area_approximation)
        self._missing = as_choice("missing", missing, ("hold", "linear"))
        self._times = times.values
        self._values = values if is_tracked(values) else self._filled(values).clone()

    def _nodes(self) -> Array:
        return self._times

    def _polygon(self, times: Times) -> Polygon:
        nodes, cells = self._crop(times)
        rows = slice(cells.start, cells.stop + 1)
        values = self._filled(self._values) if holds_anywhere(self._values[:, rows].isnan()) else self._values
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
        times = torch.from_numpy(self._times)
        start, gap = times[before.cpu()], times[after.cpu()] - times[before.cpu()]
        share = torch.where(gap > 0, (times[:, None] - start) / gap, 0)
        return torch.lerp(held, values.gather(1, after), share.to(values.dtype).to(values.device))

    def _stored(self) -> dict[str, Any]:
        return {"values": self._values, "times": self._times, "missing": self._missing}

    def _restore(self, state: dict[str, Any]) -> None:
        self._values, self._times, self._missing = state["values"], state["times"], state["missing"]


class PathDriver(PolygonalPath[DataDriver]):
    """The polygon through observed values, differentiable in them.

    Args:
        values: A tensor or array of shape (batch, length, channels). NaN means missing. A tensor that
            requires grad is read at each use, so an optimiser's steps are seen; anything else is copied.
        ts: Strictly increasing times of shape (length,), at any spacing. Defaults to 0, 1, 2, ...
        missing: "hold" keeps a channel's last value, which is causal, and makes NaN padding serve for
            unequal lengths. "linear" interpolates across gaps, and so looks ahead. With either, a channel
            stands still before its first value and after its last.
        levy_area_approximation: As in torchsde, whose `log_ode` and `srk` check it.
    """

    _driver_type = DataDriver

    def __init__(
        self,
        values: Reals,
        ts: TimesLike | None = None,
        *,
        missing: str = "hold",
        levy_area_approximation: str = "none",
    ) -> None:
        super().__init__(DataDriver(values, ts, missing, levy_area_approximation))


def last_seen(seen: Tensor) -> Tensor:
    """For a mask (batch, length, channels), the latest index at which it was true, or -1."""
    index = torch.arange(seen.shape[1], device=seen.device)[:, None]
    return torch.where(seen, index, -1).cummax(1).values


def check_no_infinity(name: str, values: Tensor) -> None:
    if holds_anywhere(infinite := values.isinf()):
        with outside_transforms():
            index = tuple(unwrapped(infinite).nonzero()[0].tolist())
        raise ValueError(f"`{name}` is infinite at index {index}. Use NaN to mark a missing value.")
