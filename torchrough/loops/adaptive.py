"""Adaptive step times by step doubling. The solve then uses them as a fixed grid."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..checks import as_number, as_positive, warn
from ..drivers.discrete_path import Inset
from ..drivers.interface import Driver
from ..limits import MAX_STEPS, check_limit
from ..loops.run import integrate
from ..times import Array, Times
from ..torch_compat.functorch import inside_vmap
from .eager import EagerLoop
from .grid import step_times

_Trial = tuple[float, float | None, float, bool]  # start, middle, end, and whether no smaller trial exists


@dataclass(frozen=True)
class Tolerances:
    """The error allowed in an adaptive step, and the shortest step, as in torchsde."""

    rtol: float
    atol: float
    dt_min: float

    @classmethod
    def checked(cls, rtol: object, atol: object, dt_min: object) -> "Tolerances":
        rtol, atol = as_number("rtol", rtol), as_number("atol", atol)
        if min(rtol, atol) < 0 or rtol == atol == 0:
            raise ValueError(f"`rtol` and `atol` must be >= 0 and not both 0, but got {rtol} and {atol}.")
        return cls(rtol, atol, as_positive("dt_min", dt_min))


@torch.no_grad()
def adapt(
    loop: EagerLoop,
    driver: Driver,
    trial_noise: Callable[[Array], Driver] | None,
    y: Tensor,
    columns: int,
    outputs: Times,
    dt: float | None,
    limits: Tolerances,
    inset: Inset | None,
) -> Array:
    """Choose rising step times that include `outputs`, which are ordered in the direction of the solve.

    Args:
        trial_noise: Gives independent noise over some times, on which left-point steps are tried. A step chosen
            by its own increment would give an Itô integral a drift (Gaines and Lyons, 1997).
        y: The scheme's state, whose first `columns` count towards the error.
    """
    if inside_vmap():
        raise ValueError("adaptive=True cannot run under `torch.func.vmap`. Use the batch axis of `y0`.")
    sign = -1 if outputs.falling else 1
    has_grid = driver.grid() is not None
    on_grid = has_grid and not driver.straight_between_nodes
    # Work in the time sign * t, which always rises.
    points = np.sort(sign * (step_times(driver, outputs.rising(), None) if has_grid else outputs.values))
    stops, grid = (sign * outputs.values, points.tolist()) if on_grid else (points, None)

    def advance(source: Driver, state: Tensor, *times: float) -> Tensor:
        path = replace(source.discretise(np.sort(sign * np.array(times)), loop.scheme.control_type), inset=inset)
        return integrate(loop, path if sign > 0 else path.backwards(), state, 0, np.array([len(times) - 1]))[0]

    accepted, size, missed_at = [float(stops[0])], dt or float(stops[-1] - stops[0]), None
    for stop in stops[1:].tolist():
        while accepted[-1] < stop:
            start, middle, end, smallest = _trial(grid, accepted[-1], stop, max(size, limits.dt_min), limits.dt_min)
            times = [start, end] if middle is None else [start, middle, end]
            new_noise = trial_noise if loop.scheme.has_stepped_forwards_only else None
            trial = new_noise(np.sort(sign * np.array(times))) if new_noise else driver
            whole = advance(trial, y, start, end)
            halves = whole if middle is None else advance(trial, y, *times)
            error = _error(whole[:, :columns], halves[:, :columns], y[:, :columns], limits)
            if error <= 1 or smallest:
                missed_at = sign * start if missed_at is None and error > 1 else missed_at
                y = halves if trial is driver else advance(driver, y, *times)
                accepted += times[1:]
                check_limit("adaptive steps", len(accepted), MAX_STEPS, "Use a larger `dt_min`.")
            factor = min(2.0, max(0.2, 0.9 / max(error, 1e-9) ** (1 / 3)))
            # A step that was shortened by an output time or the grid must not reduce the step size.
            size = (end - start) * factor if error > 1 else min(size * factor, max(size, 4 * (end - start)))
    if missed_at is not None:
        remedy = "Refine the driver's grid, lower `dt_min`," if on_grid else "Lower `dt_min`"
        warn(
            f"Adaptive steps could not get small enough to meet the tolerance, first at t={missed_at:.6g}. "
            f"{remedy} or loosen `rtol` and `atol`."
        )
    elif on_grid and (one_cell := np.diff(np.searchsorted(points, stops)) == 1).any():
        untested_at = sign * stops[one_cell.argmax()]
        warn(
            f"Adaptive steps could not test the tolerance, first at t={untested_at:.6g}, because no point of the "
            "driver's grid lies between two output times. Refine the grid, or ask for fewer times."
        )
    return np.sort(sign * np.array(accepted))


def _trial(grid: list[float] | None, start: float, stop: float, size: float, dt_min: float) -> _Trial:
    if grid is None:
        end = stop if start + size >= stop - size / 16 else start + size
        middle = (start + end) / 2
        return (start, middle, end, size <= dt_min) if start < middle < end else (start, None, stop, True)
    first = bisect.bisect_left(grid, start)
    last = min(max(bisect.bisect_right(grid, start + size) - 1, first + 2), bisect.bisect_left(grid, stop))
    midpoint = grid[(first + last) // 2] if last > first + 1 else None
    return start, midpoint, grid[last], last <= first + 2 or size <= dt_min


def _error(whole: Tensor, halves: Tensor, before: Tensor, limits: Tolerances) -> float:
    """torchsde's error norm: the root mean square over the batch, in units of the tolerance."""
    allowed = limits.atol + limits.rtol * torch.maximum(whole.abs(), halves.abs())
    ratios = torch.where(before.isfinite().all(1, keepdim=True) & (whole != halves), (whole - halves) / allowed, 0)
    return float(ratios.square().mean().sqrt().nan_to_num(nan=torch.inf))
