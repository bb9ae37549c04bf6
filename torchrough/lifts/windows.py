"""A driver's polygon, window by window, in the form that the back ends take."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..drivers.base import Driver
from ..drivers.polygon import Polygon
from ..limits import MAX_VALUES, check_limit
from ..times import as_times

# From points (paths, length, channels) and the durations (paths, length - 1) between them, to (paths, terms).
Lift = Callable[[Tensor, Tensor], Tensor]


def count_channels(bm: Any) -> int:
    if not isinstance(bm, Driver):
        raise ValueError(
            f"A lift needs a torchrough driver, whose grid gives the polygon, but got {type(bm).__name__}. "
            "Wrap values in a `PathDriver`; Brownian motion is `FractionalBrownianInterval(hurst=0.5)`."
        )
    return math.prod(bm.shape[1:])


def lift_driver(bm: Driver, ts: Any, lift: Lift, terms: int, with_time: bool) -> Tensor:
    """Shape (len(ts) - 1, batch, terms). With falling times each window is run backwards."""
    times = as_times(ts, may_fall=True)
    if len(times.values) < 2:
        raise ValueError(f"`ts` must hold at least the two ends of one window, but is {times.values}.")
    size = (len(times.values) - 1) * math.prod(bm.shape[:1]) * terms
    check_limit("values in the lift", size, MAX_VALUES, "Use a lower `depth`, or fewer windows at a time.")
    with bm._transaction():
        values = lift_polygon(bm._query(times.rising()), lift, with_time, times.falling)
    return values.flip(0) if times.falling else values


def lift_polygon(polygon: Polygon, lift: Lift, with_time: bool, backwards: bool = False) -> Tensor:
    def lift_windows(durations: Tensor, moves: Tensor) -> Tensor:
        if backwards:
            durations, moves = -durations.flip(1), -moves.flip(1)
        batch = math.prod(moves.shape[2:3])
        moves = moves.reshape(*durations.shape, batch, -1).transpose(1, 2)
        durations = durations[:, None].expand(-1, batch, -1)
        if with_time:
            moves = torch.cat([moves, durations[..., None]], dim=-1)
        # Each window starts from zero, so a late one loses nothing to the size of the path.
        points = torch.nn.functional.pad(moves, (0, 0, 1, 0)).cumsum(2)
        return lift(points.flatten(0, 1), durations.flatten(0, 1)).unflatten(0, (-1, batch))

    return polygon.map_segments(lift_windows)
