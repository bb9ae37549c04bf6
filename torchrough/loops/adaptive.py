"""Adaptive steps by step doubling. A gradient is that of the accepted steps, as a fixed grid."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..checks import as_number, as_positive, warn
from ..drivers.discrete_path import DiscretePath, Inset
from ..drivers.interface import Driver
from ..limits import MAX_STEPS, check_limit
from ..times import Array, Times
from ..torch_compat.functorch import inside_vmap
from .eager import EagerLoop
from .grid import step_times
from .restarts import Restarts, restarting
from .run import Compiled

_ONE_AND_THREE = np.array([1, 3])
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


def adapt(
    loop: EagerLoop,
    compiled: Compiled | None,
    driver: Driver,
    trial_noise: Callable[[Array], Driver] | None,
    y: Tensor,
    columns: int,
    outputs: Times,
    dt: float | None,
    limits: Tolerances,
    inset: Inset | None,
) -> tuple[Array, Tensor]:
    """Rising step times that include `outputs`, and the state at each distinct one of those, detached.

    The outputs and their states are ordered in the direction of the solve.

    Args:
        trial_noise: Gives independent noise over some times, on which left-point steps are tried. A step chosen
            by its own increment would give an Itô integral a drift (Gaines and Lyons, 1997).
        y: The scheme's state, whose first `columns` count towards the error.
    """
    if inside_vmap():
        raise ValueError("adaptive=True cannot run under `torch.func.vmap`. Use the batch axis of `y0`.")
    scheme, sign = loop.scheme, -1 if outputs.falling else 1
    has_grid = driver.grid() is not None
    on_grid = has_grid and not driver.straight_between_nodes
    # Work in the time sign * t, which always rises.
    points = np.sort(sign * (step_times(driver, outputs.rising(), None) if has_grid else outputs.values))
    stops, grid = (sign * outputs.values, points.tolist()) if on_grid else (points, None)

    def path_of(source: Driver, times: list[float]) -> DiscretePath:
        path = source.discretise(_rising(sign, times), scheme.control_type)
        path = path if inset is None else replace(path, inset=inset)
        return path if sign > 0 else path.backwards()

    def rows_of(source: Driver, times: list[float]) -> tuple[Tensor, Tensor]:
        """The intervals and controls of the whole step and then of its halves. That keeps a Brownian tree flat."""
        paths = [path_of(source, ends) for ends in (times[::2], times)[3 - len(times) :]]
        rows = [(path.intervals(0, path.steps, y), path.read(0, path.steps).detach()) for path in paths]
        return torch.cat([intervals for intervals, _ in rows]), torch.cat([controls for _, controls in rows])

    def advance(source: Driver, times: list[float]) -> Tensor:
        intervals, controls = (rows[1 - len(times) :] for rows in rows_of(source, times))
        return (compiled or loop)(y, intervals, controls, np.array([len(times) - 1]))[0].detach()

    def by_whole_and_halves(source: Driver, times: list[float]) -> Tensor:
        """As three steps, of which the second restarts from `y`, so that a kernel is called once."""
        restart = Restarts(_ONE_AND_THREE[:1], y[None])
        both = compiled.restarting(restart) if compiled else restarting(loop, restart)
        return both(y, *rows_of(source, times), _ONE_AND_THREE).detach()

    y = y.detach()
    states, wanted = {float(stops[0]): y}, set((sign * outputs.values).tolist())
    accepted, size, missed_at = [float(stops[0])], dt or float(stops[-1] - stops[0]), None
    for stop in stops[1:].tolist():
        while accepted[-1] < stop:
            start, middle, end, smallest = _trial(grid, accepted[-1], stop, max(size, limits.dt_min), limits.dt_min)
            times = [start, end] if middle is None else [start, middle, end]
            new_noise = trial_noise if scheme.has_stepped_forwards_only else None
            trial = new_noise(_rising(sign, times)) if new_noise else driver
            if middle is None:
                halves, error = advance(trial, times), 0.0
            else:
                ends = by_whole_and_halves(trial, times)
                halves, error = ends[1], _error(ends[..., :columns], y[:, :columns], limits)
            if error <= 1 or smallest:
                missed_at = sign * start if missed_at is None and error > 1 else missed_at
                y = halves if trial is driver else advance(driver, times)
                accepted += times[1:]
                check_limit("adaptive steps", len(accepted), MAX_STEPS, "Use a larger `dt_min`.")
            factor = min(2.0, max(0.2, 0.9 / max(error, 1e-9) ** (1 / 3)))
            # A step that was shortened by an output time or the grid must not reduce the step size.
            size = (end - start) * factor if error > 1 else min(size * factor, max(size, 4 * (end - start)))
        if stop in wanted:
            states[stop] = y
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
    return _rising(sign, accepted), torch.stack(list(states.values()))


def _rising(sign: int, times: list[float]) -> Array:
    return np.array(times) if sign > 0 else -np.array(times[::-1])


def _trial(grid: list[float] | None, start: float, stop: float, size: float, dt_min: float) -> _Trial:
    if grid is None:
        end = stop if start + size >= stop - size / 16 else start + size
        middle = (start + end) / 2
        return (start, middle, end, size <= dt_min) if start < middle < end else (start, None, stop, True)
    first = bisect.bisect_left(grid, start)
    last = min(max(bisect.bisect_right(grid, start + size) - 1, first + 2), bisect.bisect_left(grid, stop))
    midpoint = grid[(first + last) // 2] if last > first + 1 else None
    return start, midpoint, grid[last], last <= first + 2 or size <= dt_min


def _error(ends: Tensor, before: Tensor, limits: Tolerances) -> float:
    """torchsde's error norm of the two `ends`: the root mean square over the batch, in units of the tolerance."""
    whole, halves = ends.unbind()
    ratios = (whole - halves) / (limits.atol + limits.rtol * ends.abs().amax(0))
    if math.isfinite(mean := ratios.square().mean().item()):
        return math.sqrt(mean)
    counted = before.isfinite().all(1, keepdim=True) & (whole != halves)  # not a path that was lost earlier, nor 0 / 0
    return float(ratios.where(counted, 0).square().mean().sqrt().nan_to_num(nan=torch.inf))
