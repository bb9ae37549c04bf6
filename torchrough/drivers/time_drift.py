"""Recognises a float32 clock advanced by `t += dt`, whose rounding errors can add up to a large part of a cell."""

import numpy as np

from ..times import SINGLE_ROUNDING, Array, nearest

_MOST_DRIFT = 0.75  # in cells. With more drift, a time could be the rounded value of the next node


def is_single(times: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool((times.astype(np.float32) == times).all())


def node_after_float32_step(nodes: Array, start: float, ta: float, tb: float) -> float | None:
    """The node that `tb` stands for, if `ta` stands for the node `start` and `tb` is one float32 addition later."""
    first, last = nearest(nodes, np.array([start, start + (tb - ta)]))
    step = nodes[last] - start
    rounding = float(np.spacing(np.float32(abs(tb)))) / 2 + SINGLE_ROUNDING * step
    if nodes[first] != start or last == first or abs(tb - ta - step) > rounding:
        return None
    if abs(tb - nodes[last]) >= _MOST_DRIFT * (nodes[last] - nodes[last - 1]):
        raise ValueError(
            f"A float32 clock advanced by `t += dt` has drifted too far to match the grid: it reads {tb} "
            f"where the grid has {nodes[last]}. Keep time in float64, or compute it as `t0 + step * dt`."
        )
    return float(nodes[last])


def corrected(times: Array, readings: dict[float, float]) -> Array:
    """Replace each time that is in `readings` by the grid node that it stands for."""
    meant = np.array([readings.get(time, time) for time in times.tolist()])
    if (crossed := np.diff(meant) < 0).any():
        index = int(np.argmax(crossed))
        raise ValueError(
            f"The times {times[index]} and {times[index + 1]} mean {meant[index]} and {meant[index + 1]}, "
            "which are out of order, because one came from a drifting float32 clock. Keep time in float64."
        )
    return meant
