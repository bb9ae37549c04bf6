"""The driver that `bm.given` returns: fBm on one grid, through given values."""

import zlib
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..data import as_finite_tensor
from ..derivatives.transforms import holds_anywhere, is_learnable, is_tracked
from ..times import Array, Reals, Times, TimesLike, as_times, nearest
from ..torch_compat.functorch import inside_transform
from .discrete_path import ControlType, DiscretePath
from .fbm.kriging import through_values
from .fractional import FractionalDriver
from .law import Law
from .leading import Leading
from .polygon import Polygon
from .polygonal import PolygonalDriver
from .streams import Purpose

_NAME = "A driver from `given`"
_FINER = "Call `given` on a driver with a `dt` that divides every time and step."


class ConditionedDriver(FractionalDriver):
    """It draws free paths as its base class does, and moves them onto the values when they are read."""

    refinable = could_match_areas = False
    _given_times: Array  # nodes of the grid
    _given_values: Tensor  # (times, batch or 1, *size[1:])

    @classmethod
    def of(cls, free: FractionalDriver, ts: TimesLike, values: Reals) -> "ConditionedDriver":
        if isinstance(free, cls):
            raise ValueError(f"{_NAME} cannot be given more values. Give them all at once to the first driver.")
        driver = object.__new__(cls)
        vars(driver).update(vars(free))
        driver._condition(ts, values)
        return driver

    def _condition(self, ts: TimesLike, given: Reals) -> None:
        cells = len(self._own_grid("`given`")) - 1
        self._invertible_mixing("`given`")
        self._require_shared_hurst("cannot be given values", "Call `given` for one `hurst` at a time.")
        if self.has_matched_areas:
            raise ValueError('`given` has no law for matched areas. Drop levy_area_approximation="matched".')
        times = self._snap_to_nodes(self._clip(as_times(ts)))
        self._require_nodes(times, _NAME, _FINER)
        if (repeats := np.diff(times.values) == 0).any():
            raise ValueError(f"Two times of `ts` mean the node {times.values[repeats.argmax()]}. Drop one.")
        values = as_finite_tensor("values", given)
        shapes = dict.fromkeys([(len(times.values), *self.shape), (len(times.values), 1, *self.shape[1:])])
        if values.shape not in shapes:
            raise ValueError(
                f"`values` must have shape {' or '.join(map(str, shapes))}, which is (len(ts), batch or 1, channels), "
                f"but has shape {tuple(values.shape)}. For one series, reshape it to {list(shapes)[-1]}."
            )
        self._given_times, self._given_values = times.values.copy(), values if is_learnable(values) else values.clone()
        self._values_after_start()
        # With the same seed, a driver that is given more of its own past would forecast its own future.
        places = zlib.crc32(nearest(self.fixed_nodes(), times.values).astype("<i8").tobytes())
        self.streams, self.leading = self.streams.derived(Purpose.GIVEN, places), None
        self._start_again(cells)

    def _values_after_start(self) -> tuple[Array, Tensor]:
        """They are checked at each use, as training may change them."""
        times, values = self._given_times, as_finite_tensor("values", self._given_values).cpu().double()
        if times[0] > self.t0:
            return times, values
        if holds_anywhere(values[0] != 0):
            raise ValueError(
                f"`values` count from X(t0) = 0, but at t0={self.t0} they reach {values[0].abs().max():.6g}. Pass "
                "`values - values[0]`."
            )
        return times[1:], values[1:]

    def law(self) -> Law:
        return replace(super().law(), is_conditioned=True)

    def log_density(self, given: Reals) -> NoReturn:
        raise ValueError(
            f"{_NAME} has no `log_prob`, as some sums of its increments are fixed. Use the first driver's."
        )

    def subdivide(self, factor: int) -> None:
        if factor > 1:
            raise ValueError(f"{_NAME} cannot be refined. Refine the first driver, and call `given` again.")

    def _prepare_steps(self, dt: float, finer: int) -> None:
        if self._count_cells(dt) > (level := self._record.levels[-1]).cells:
            raise ValueError(
                f"{_NAME} cannot be refined, and steps of dt={dt:.9g} are finer than its grid. Pass "
                f"dt={level.spacing!r} to the solve (torchsde's default is 0.001). Or: {_FINER}"
            )

    def _prepare_query(self, times: Times) -> None:
        pass

    def _snap(self, times: Times) -> Times:
        self._require_nodes(times := self._snap_to_nodes(times), _NAME, _FINER)
        return times

    def _polygon(self, times: Times) -> Polygon:
        times = self._snap(times)  # a solve's step times are not snapped yet
        nodes, rows = self._crop(times)
        return Polygon(times.values, nodes, self._cells()[rows], self.dtype, self.device)

    def _cells(self) -> Tensor:
        """They are kept while the law and the values stay the same, unless a derivative follows those."""
        law, values = self.law(), self._given_values
        is_learnt = any(isinstance(x, Tensor) and is_tracked(x) for x in (self.hurst, law.mixing))
        if is_learnt or is_learnable(values) or inside_transform():
            return self._through_values()
        if (kept := self._record.conditioned) is None or kept[0] != law.key:
            kept = self._record.conditioned = law.key, self._through_values().numpy()
        return torch.from_numpy(kept[1])

    def _through_values(self) -> Tensor:
        (times, values), nodes = self._values_after_start(), self.fixed_nodes()
        cells = super()._polygon(Times(nodes)).cells
        if not len(times):
            return cells
        values = values.expand(len(times), *self.shape) if self.shape else values
        free, values = (x.reshape(len(x), -1, self.last_axis) for x in (cells, values))
        return through_values(free, nearest(nodes, times), values, self.hurst).reshape(cells.shape)

    # The base class has shortcuts that hand out its free paths.
    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        return PolygonalDriver.discretise(self, steps, control_type)

    def own_increments(self, times: Times) -> Tensor:
        return PolygonalDriver.own_increments(self, times)

    def other_paths(
        self, entropy: int, first_path: int, paths: int, halvings: int = 0, leading: Leading | None = None
    ) -> "ConditionedDriver":
        if self._given_values.shape[1] > 1:
            raise ValueError(
                f"{_NAME} with values for each of {self.batch} paths has no paths beyond its batch. For a mean, give "
                "it values of shape (len(ts), 1, channels)."
            )
        return super().other_paths(entropy, first_path, paths, halvings, leading)

    def _stored(self) -> dict[str, Any]:
        return {**super()._stored(), "given": (self._given_times, self._given_values)}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._given_times, self._given_values = state["given"]
