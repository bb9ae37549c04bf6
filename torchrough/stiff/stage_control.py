"""Chooses the number of stages of each Chebyshev step, and takes a step again if that was not enough."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import holds_anywhere
from ..loops.eager import Loop
from ..schemes.chebyshev import stability_limit, stages_for
from ..times import Array
from .monitor import Monitor, Signs

# The power method approaches the radius from below. Stages are chosen by the first factor, and kept by the second.
_SAFETY, _MARGIN = 1.25, 1.1
_FALSE_ALARMS = 16  # in a row, after which doubtful steps are taken to be the equation's own, as under `project`


class Attempt(NamedTuple):
    """Steps from the state `y`, all detached. The first has the number `step`."""

    step: int
    y: Tensor
    intervals: Tensor
    controls: Tensor
    stages: Array
    states: Tensor


class StageControl:
    """The stages of one solve. Once a step is accepted its count stays, so that a backward pass repeats it.

    A step stands if the spectral radius at its end is within its stability limit. One that is doubtful, or loses a
    path, is taken again with twice the stages, until that passes or makes no difference.
    """

    def __init__(self, monitor: Monitor, times: Array, dtype: torch.dtype) -> None:
        self._monitor, self._times, self._lengths, self._dtype = monitor, times, np.abs(np.diff(times)), dtype
        self.counts = np.zeros(len(self._lengths), int)  # 0 until a step is accepted
        self._most = int(stages_for(np.inf, dtype))
        self._bound: float | None = None  # on the spectral radius
        self._retry_stages = 0  # after a rejection
        self._doubted: Tensor | None = None  # the result of that attempt
        self._false_alarms, self._retries_losses = 0, True
        self._next_check, self._checked_size = 0, 0.0  # a step, and a size of the drift

    def proposed(self, step: int, y: Tensor, intervals: Tensor) -> Array:
        """The stages for the `intervals` from this `step` on, or for the first of them alone."""
        if self._bound is None:
            with self._monitor.trial():
                radius = self._monitor.start(intervals[0], y)
                self._bound = _SAFETY * radius / self._lengths[step]
                if self._is_check_due(step, self._monitor.drift_size) and radius > 1 / 2:
                    self._refuse_oscillation(step, intervals[0], y, int(stages_for(_SAFETY * radius, self._dtype)))
        if self._retry_stages:
            return np.array([self._retry_stages])
        return stages_for(self._bound * self._lengths[step : step + len(intervals)], self._dtype)

    def accept(self, attempt: Attempt, probe: Loop | None) -> int:
        """How many of the steps stand. `probe` is a compiled loop of the power method, if there is one."""
        step, y, intervals, controls, stages, states = attempt
        with self._monitor.trial():
            signs = self._monitor.signs(y, intervals, controls, states, probe)
            is_plain = _MARGIN * signs.radius <= stability_limit(stages)
            is_plain &= stages_for(2 * _SAFETY * signs.radius, self._dtype) >= stages  # or fewer stages would do
            is_plain &= ~(signs.loses_path & self._retries_losses) & ~(signs.is_doubtful & self._heeds_doubts)
            if count := 0 if self._retry_stages else int(np.append(is_plain, False).argmin()):
                self._monitor.advance(signs, count)
            else:
                count = int(self._review(attempt, signs))
            for index in range(count):
                if self._is_check_due(step + index + 1, signs.drift_size[index]):
                    self._monitor.check_autograd(intervals[index], states[index])
                    if signs.radius[index] > 1 / 2:
                        self._refuse_oscillation(step + index, intervals[index], states[index], stages[index])
        self.counts[step : step + count] = stages[:count]
        return count

    @property
    def _heeds_doubts(self) -> bool:
        return self._false_alarms < _FALSE_ALARMS

    def _review(self, attempt: Attempt, signs: Signs) -> bool:
        """Whether the first step stands. This also sets the stages of the next attempt."""
        step, y, interval, state, stages = (
            attempt.step,
            attempt.y,
            attempt.intervals[0],
            attempt.states[0],
            attempt.stages[0],
        )
        doubled, doubted, self._doubted = min(2 * int(stages), self._most), self._doubted, None
        if self._monitor.check_autograd(interval, y):
            self._retry_stages = int(stages)
            return False
        if signs.loses_path[0] and self._retries_losses:
            if stages == self._most and self._is_within_limit(step, self._monitor.estimate(interval, y)[1]):
                self._retries_losses = False  # the equation itself loses paths, and later ones are not worth this
            self._retry_stages = doubled if self._retries_losses else 0
            return False
        vector, radius = self._monitor.estimate(interval, state)
        if _MARGIN * radius > stability_limit(stages):
            if stages == self._most:
                self._is_within_limit(step, radius)
            # After an unstable step the radius may be far too large.
            self._retry_stages = min(doubled, int(stages_for(_SAFETY * radius, self._dtype)))
            return False
        if signs.is_doubtful[0] and self._heeds_doubts:
            if doubted is None:
                self._refuse_oscillation(step, interval, y, stages)
            if stages < self._most and (doubted is None or _differ(y, state, doubted, signs.doubtful[0])):
                self._retry_stages, self._doubted = doubled, state
                return False
            self._false_alarms += 1 if stages < self._most else _FALSE_ALARMS
        elif doubted is not None:
            self._false_alarms = 0
        # Far from a normal matrix a single reading exceeds the radius, and would call for a review in every step.
        self._bound = _SAFETY * max(radius, min(signs.radius[0], 4 * radius)) / self._lengths[step]
        self._retry_stages = 0
        self._monitor.advance(signs, 1, vector)
        return True

    def _is_check_due(self, done: int, drift_size: float) -> bool:
        """The costly checks come at ever longer intervals, at the end, and whenever the drift has grown."""
        if done < min(self._next_check, len(self._lengths)) and drift_size <= 4 * self._checked_size:
            return False
        self._next_check = 8 * max(done, 32) if done >= self._next_check else self._next_check
        self._checked_size = max(self._checked_size, drift_size)
        return True

    def _refuse_oscillation(self, step: int, interval: Tensor, state: Tensor, stages: int) -> None:
        length = self._lengths[step]
        if frequency := self._monitor.amplified_frequency(interval, state, int(stages), len(self._lengths)) / length:
            raise ValueError(
                f'method="rkc" is for stiffness that damps, but near t={self._times[step]:.6g} the drift oscillates at '
                f"an angular frequency of about {frequency:.3g}, which steps of {length:.3g} amplify. Move that part "
                'of the drift to the option `linear`, with method="heun3". If it is not linear, use a `dt` well '
                f"below {1 / frequency:.2g}."
            )

    def _is_within_limit(self, step: int, radius: float) -> bool:
        """If not, it tries finite differences, which pass over a slope like a root's near 0, and then raises."""
        if _MARGIN * radius <= (limit := float(stability_limit(self._most))):
            return True
        if self._monitor.turn_to_differences():
            return False
        length, precision = self._lengths[step], "" if self._dtype == torch.float64 else ", float64"
        raise ValueError(
            f"Near t={self._times[step]:.6g} the drift's spectral radius is about {radius / length:.3g}, and with "
            f'steps of {length:.3g} method="rkc" would need more than its {self._most} stages. Use a `dt` below '
            f"{length * limit / (_SAFETY * radius):.2g}{precision}, or the option `linear`."
        )


def _differ(start: Tensor, end: Tensor, other_end: Tensor, paths: Tensor) -> bool:
    gap, change = ((end - x).abs().amax(1) for x in (other_end, start))
    return holds_anywhere(paths & (gap > change / 8))
