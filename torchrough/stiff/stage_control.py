"""Chooses the number of stages of each Chebyshev step, and takes a step again if that was not enough."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import holds_anywhere
from ..loops.run import Compiled
from ..schemes.chebyshev import DAMPINGS, stability_limit, stages_for
from ..times import Array
from .monitor import Monitor, Signs
from .power_method import INSIDE_STEP

# The power method approaches the radius from below. Stages are chosen by the first factor, and kept by the second.
_SAFETY, _MARGIN = 1.25, 1.1
_FALSE_ALARMS = 16  # in a row, after which doubtful steps are taken to be the equation's own, as under `project`


class Attempt(NamedTuple):
    """Steps from the state `y`, all detached. The first has the number `step`."""

    step: int
    y: Tensor
    intervals: Tensor
    controls: Tensor
    choices: Array  # (steps, 2): the number of stages, and the damping
    states: Tensor


class StageControl:
    """The stages and the damping in one solve. Those of an accepted step stay, so that a backward pass repeats it.

    A step stands if the spectral radius at its end is within its stability limit. One that is doubtful, or loses a
    path, is taken again with twice the stages, until that passes or makes no difference.
    """

    def __init__(self, monitor: Monitor, times: Array, dtype: torch.dtype) -> None:
        self._monitor, self._times, self._lengths, self._dtype = monitor, times, np.abs(np.diff(times)), dtype
        self.choices = np.zeros((len(self._lengths), 2), int)  # zeros until a step is accepted
        self._damping, self._has_started = DAMPINGS[0], False
        self._most = int(self._stages_for(np.inf))
        self._bound = 0.0  # on the spectral radius
        self._retry_stages = 0  # after a rejection
        self._doubted: Tensor | None = None  # the result of that attempt
        self._false_alarms, self._retries_losses = 0, True
        self._next_check, self._checked_size = 0, 0.0  # a step, and a size of the drift

    def proposed(self, step: int, y: Tensor, intervals: Tensor) -> Array:
        """The choices for the `intervals` from this `step` on, or for the first of them alone."""
        if not self._has_started:
            with self._monitor.trial():
                radius = self._monitor.start(intervals[0], y)
                self._bound, self._has_started = _SAFETY * radius / self._lengths[step], True
                if self._is_check_due(step, self._monitor.drift_size):
                    self._raise_damping(step, intervals[0], y, radius, at=0)
        lengths = self._lengths[step : step + len(intervals)]
        stages = np.array([self._retry_stages]) if self._retry_stages else self._stages_for(self._bound * lengths)
        return np.column_stack([stages, np.full_like(stages, self._damping)])

    def accept(self, attempt: Attempt, probe: Compiled | None) -> int:
        """How many of the steps stand. `probe` is a compiled loop of the power method, if there is one."""
        step, y, intervals, controls, choices, states = attempt
        with self._monitor.trial():
            signs, stages = self._monitor.signs(y, intervals, controls, states, probe), choices[:, 0]
            is_plain = _MARGIN * signs.radius <= stability_limit(stages, self._damping)
            is_plain &= self._stages_for(2 * _SAFETY * signs.radius) >= stages  # or fewer stages would do
            is_plain &= ~(signs.loses_path & self._retries_losses) & ~(signs.is_doubtful & self._heeds_doubts)
            if self._retry_stages or not is_plain[0]:
                count = int(self._review(attempt, signs))
            else:
                plain = int(np.append(is_plain, False).argmin())
                if count := next((i for i in range(plain) if not self._passes_checks(attempt, signs, i)), plain):
                    self._monitor.advance(signs, count)
        self.choices[step : step + count] = choices[:count]
        return count

    @property
    def _heeds_doubts(self) -> bool:
        return self._false_alarms < _FALSE_ALARMS

    def _stages_for(self, stiffness: Array | float) -> Array:
        return stages_for(stiffness, self._damping, self._dtype)

    def _review(self, attempt: Attempt, signs: Signs) -> bool:
        """Whether the first step stands. This also sets the stages of the next attempt."""
        step, y, interval, state = attempt.step, attempt.y, attempt.intervals[0], attempt.states[0]
        stages, doubted, self._doubted = int(attempt.choices[0, 0]), self._doubted, None
        doubled = min(2 * stages, self._most)
        if self._monitor.check_autograd(interval, y):
            self._retry_stages = stages
            return False
        if signs.loses_path[0] and self._retries_losses:
            if stages == self._most and self._is_within_limit(step, self._monitor.estimate(interval, y)[1]):
                self._retries_losses = False  # the equation itself loses paths, and later ones are not worth this
            self._retry_stages = doubled if self._retries_losses else 0
            return False
        vector, radius = self._monitor.estimate(interval, state)
        if _MARGIN * radius > stability_limit(stages, self._damping):
            if stages == self._most:
                self._is_within_limit(step, radius)
            # After an unstable step the radius may be far too large.
            self._retry_stages = min(doubled, int(self._stages_for(_SAFETY * radius)))
            return False
        if signs.is_doubtful[0] and self._heeds_doubts:
            if doubted is None and self._raise_damping(step, interval, y, self._monitor.estimate(interval, y)[1]):
                return False
            if stages < self._most and (doubted is None or _differ(y, state, doubted, signs.doubtful[0])):
                self._retry_stages, self._doubted = doubled, state
                return False
            self._false_alarms += 1 if stages < self._most else _FALSE_ALARMS
        elif doubted is not None:
            self._false_alarms = 0
        if not self._passes_checks(attempt, signs, 0):
            return False
        # Far from a normal matrix a single reading exceeds the radius, and would call for a review in every step.
        self._bound = _SAFETY * max(radius, min(signs.radius[0], 4 * radius)) / self._lengths[step]
        self._retry_stages = 0
        self._monitor.advance(signs, 1, vector)
        return True

    def _passes_checks(self, attempt: Attempt, signs: Signs, index: int) -> bool:
        step, interval, state = attempt.step + index, attempt.intervals[index], attempt.states[index]
        if not self._is_check_due(step + 1, signs.drift_size[index]):
            return True
        turned = self._monitor.check_autograd(interval, state)
        return not (turned or self._raise_damping(step, interval, state, signs.radius[index]))

    def _is_check_due(self, done: int, drift_size: float) -> bool:
        """The costly checks come at ever longer intervals, at the end, and whenever the drift has grown."""
        if done < self._next_check and drift_size <= 4 * self._checked_size:
            return False
        if done >= self._next_check:
            self._next_check = max(done + 1, min(8 * max(done, 32), len(self._lengths)))
        self._checked_size = max(self._checked_size, drift_size)
        return True

    def _raise_damping(
        self, step: int, interval: Tensor, state: Tensor, radius: float, at: float = INSIDE_STEP
    ) -> bool:
        """Returns whether the Jacobian here called for that. It is an error if no damping is enough."""
        length, stiffness = self._lengths[step], _SAFETY * radius
        if not 1 / 2 < radius < stability_limit(self._most, self._damping) / _SAFETY:
            return False
        if (linearised := self._monitor.linearised_step(interval, state, stiffness, at)).is_symmetric:
            return False
        damping = linearised.needed_damping(self._damping)
        if frequency := linearised.amplified_frequency(damping or self._damping, len(self._lengths)) / length:
            fault, dt = f"oscillates at an angular frequency of about {frequency:.3g}", 1 / frequency
        elif damping is None:
            fault, dt = "has a Jacobian that is far from normal, as a long chain of fast decays does", length / radius
        else:
            is_raised, self._damping = damping > self._damping, damping
            self._retry_stages = 0 if is_raised else self._retry_stages
            return is_raised
        raise ValueError(
            f'Near t={self._times[step]:.6g} the drift {fault}, and method="rkc" would amplify errors in steps of '
            f'{length:.3g}. Move that part of the drift to the option `linear`, with method="heun3". If it is not '
            f"linear, use a `dt` well below {dt:.2g}."
        )

    def _is_within_limit(self, step: int, radius: float) -> bool:
        """If not, it tries finite differences, which pass over a slope like a root's near 0, and then raises."""
        if _MARGIN * radius <= (limit := float(stability_limit(self._most, self._damping))):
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
