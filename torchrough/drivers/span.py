"""Checks that times lie in the span of a driver."""

import numpy as np

from ..times import SINGLE_ROUNDING, Times


def clip_to_span(times: Times, t0: float, t1: float) -> Times:
    """Refuse times outside [t0, t1], and pull in those that only rounding put there."""
    if t0 <= times.values.min() and times.values.max() <= t1:
        return times
    slack = min(SINGLE_ROUNDING * max(abs(t0), abs(t1)), (t1 - t0) / (4 if times.single else 1000))
    # Far from 0, as with timestamps, float32 rounding is large, so allow it only for times that may have been float32.
    could_be_single = times.single | (times.values.astype(np.float32) == times.values)
    narrow = np.maximum(min(slack, 4 * SINGLE_ROUNDING * (t1 - t0)), times.rounding(t0, t1 - t0))
    clipped = np.clip(times.values, t0, t1)
    outside = np.abs(clipped - times.values) > np.where(could_be_single, slack, narrow)
    if outside.any():
        raise ValueError(
            f"The time {times.values[outside][0]} lies outside the driver's span [{t0}, {t1}]. "
            "Ask for times inside it, or make the driver on a wider span."
        )
    return Times(clipped, times.single)
