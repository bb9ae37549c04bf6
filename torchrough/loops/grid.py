"""The times at which a solve steps: no further apart than `dt`, and through every output time."""

import itertools

import numpy as np

from ..drivers.interface import Driver
from ..limits import MAX_STEPS, check_limit
from ..times import SINGLE_ROUNDING, Array, Times, are_nodes, subdivide


def step_times(driver: Driver, outputs: Times, dt: float | None) -> Array:
    """Rising step times that include `outputs`, which the driver has already located."""
    if (grid := driver.grid()) is None:
        if dt is None:
            raise ValueError("`dt` is needed, because only a torchrough driver has a grid. Pass `dt`.")
        return _cut_to(Times(np.unique(outputs.values), outputs.single), dt)
    nodes = grid.values
    places = nodes.searchsorted(outputs.values[[0, -1]])
    if are_nodes(nodes, outputs.values):  # the usual case, which needs no sorting
        # Return the same array for the whole grid, so that later checks can compare by identity.
        is_whole = places[-1] - places[0] == len(nodes) - 1
        points = Times(nodes if is_whole else nodes[places[0] : places[-1] + 1], grid.single)
    else:
        points = Times(np.union1d(nodes[places[0] : places[-1]], outputs.values), grid.single)
    if dt is None:
        return points.values
    gaps = np.diff(points.values)
    if 0.8 * dt < gaps.min(initial=dt) and gaps.max(initial=0) <= dt * (1 + SINGLE_ROUNDING):
        return points.values  # no two steps can be merged, and none is too long
    return _cut_to(_thin_to(points, np.searchsorted(points.values, outputs.values), dt), dt)


def _longest_steps(points: Times, dt: float) -> Array:
    """The longest step from each point that equals `dt` up to rounding."""
    return dt * (1 + SINGLE_ROUNDING) + 2 * points.rounding(points.values[0], dt / 4)


def _thin_to(points: Times, stops: Array, dt: float) -> Times:
    """From each stop onwards, keep the furthest point within `dt`."""
    values = points.values
    reached = values + _longest_steps(points, dt)
    if (values[2:] > reached[:-2]).all():
        return points
    furthest, kept = np.searchsorted(values, reached, "right") - 1, [0]
    for index, stop in itertools.pairwise(stops.tolist()):
        while index < stop:
            index = min(max(furthest.item(index), index + 1), stop)
            kept.append(index)
    return Times(values[kept], points.single)


def _cut_to(points: Times, dt: float) -> Array:
    """Cut each gap that is longer than `dt` into equal steps."""
    gaps = np.diff(points.values)
    excess = (gaps - _longest_steps(points, dt)[1:]).clip(min=0)
    if not excess.any():
        return points.values
    counts = 1 + np.ceil(excess / (dt * (1 + SINGLE_ROUNDING)))
    check_limit(f"steps of dt={dt}", counts.sum(), MAX_STEPS, "Use a larger `dt`, or solve in pieces.")
    return subdivide(points.values, counts.astype(int))
