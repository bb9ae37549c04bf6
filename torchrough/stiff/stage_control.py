"""Chooses the number of stages of each Chebyshev step, and checks afterwards that it was enough."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import largest
from ..equation.contract import Equation
from ..equation.trials import trial
from ..loops.eager import EagerLoop, Loop
from ..schemes.base import StepInterval
from ..schemes.chebyshev import stability_limit, stages_for
from ..times import Array
from ..torch_compat.functorch import inside_transform
from .oscillation import amplified_frequency
from .spectral_radius import Jacobian, PowerMethod, Readings, random_vectors

# The power method approaches the radius from below. Stages are chosen by the first factor, and kept by the second.
_SAFETY, _MARGIN = 1.25, 1.1
_SURGE = 32  # a growth of the drift in one step, beyond its largest value so far, that may be an instability
_MOST_ITERATIONS = 16  # pairs of them, for one estimate


class StageControl:
    """The stages of one solve. Once a step is accepted its count stays, so that a backward pass repeats it.

    A step is accepted if the spectral radius at its end is within its stability limit. It is taken again with more
    stages if that fails, if the drift surges, or if a path is lost, until more stages are seen to make no difference.
    """

    def __init__(self, equation: Equation, times: Array, power_method: PowerMethod) -> None:
        self._equation, self._times, self._lengths = equation, times, np.abs(np.diff(times))
        self._power_method, self._dtype = power_method, equation.y.dtype
        self.counts = np.zeros(len(self._lengths), int)  # 0 until a step is accepted
        self._vector: Tensor | None = None
        self._bound = 0.0  # on the spectral radius
        self._drift_size, self._lost = 0.0, 0.0  # the largest so far; the number of paths that are not finite
        self._retry_stages, self._surge = 0, math.inf  # after a rejection: the next count, and the drift's size
        self._retries_losses = True
        self._next_check, self._checked_size = 0, 0.0  # the step, and the drift's size, for the search for oscillations

    def proposed(self, step: int, y: Tensor, intervals: Tensor) -> Array:
        """The stages for the `intervals` from this `step` on, or for the first of them alone."""
        if self._vector is None:
            self._start(step, y.detach(), intervals[0])
        if self._retry_stages:
            return np.array([self._retry_stages])
        return stages_for(self._bound * self._lengths[step : step + len(intervals)], self._dtype)

    def accept(self, step: int, y: Tensor, intervals: Tensor, states: Tensor, stages: Array, probe: Loop | None) -> int:
        """How many of these steps from `y` stand. `probe` is a compiled loop of the power method, if there is one."""
        lengths, states = self._lengths[step : step + len(stages)], states.detach()
        with self._trial():
            vectors, seen = self._probed(intervals, states, probe)
            radius, sizes = np.maximum(seen.radius, seen.drift_radius), seen.drift_size / lengths
            is_plain = (_MARGIN * radius <= stability_limit(stages)) & (np.diff(seen.lost, prepend=self._lost) <= 0)
            is_plain &= sizes <= _SURGE * np.maximum.accumulate(np.append(self._drift_size, sizes[:-1]))
            is_plain &= stages_for(2 * _SAFETY * radius, self._dtype) >= stages  # or fewer stages would do
            if count := 0 if self._retry_stages else int(np.append(is_plain, False).argmin()):
                self._vector = vectors[count - 1].clone()
            else:
                first = Readings(*(column[0] for column in seen))
                count = int(self._review(step, y.detach(), intervals[0], states[0], int(stages[0]), first))
            for index in range(count):
                if self._is_check_due(step + index + 1, sizes[index]) and radius[index] > 1 / 2:
                    self._refuse_oscillation(
                        step + index, self._jacobian(intervals[index], states[index]), stages[index]
                    )
        if count:
            self.counts[step : step + count] = stages[:count]
            self._drift_size, self._lost = max(self._drift_size, sizes[:count].max()), seen.lost[count - 1]
        return count

    def _start(self, step: int, y: Tensor, interval: Tensor) -> None:
        with self._trial():
            jacobian = self._jacobian(interval, y, at=0)
            self._random = random_vectors(jacobian.drift, 2)
            self._vector, radius = _converged(jacobian, [self._random[0]])
            self._bound = _SAFETY * radius / self._lengths[step]
            self._drift_size = largest(jacobian.drift.abs()) / self._lengths[step]
            self._lost = largest((~y[:, : self._power_method.columns].isfinite().all(1)).sum())
            if self._is_check_due(step, self._drift_size) and radius > 1 / 2:
                self._refuse_oscillation(step, jacobian, int(stages_for(_SAFETY * radius, self._dtype)))

    def _review(self, step: int, y: Tensor, interval: Tensor, state: Tensor, stages: int, seen: Readings) -> bool:
        """Whether a doubtful step from `y` to `state` stands. This also sets the stages of the next attempt."""
        length, limit = self._lengths[step], float(stability_limit(stages))
        doubled, size = int(stages_for(4 * limit, self._dtype)), float(seen.drift_size) / length
        earlier_surge, self._surge = self._surge, math.inf
        if seen.lost > self._lost and self._retries_losses:
            if doubled == stages:  # the equation itself loses paths, and later ones are not worth so many stages
                self._require_within_limit(step, self._estimate(interval, y)[1], stages)
                self._retries_losses = False
            self._retry_stages = doubled if doubled > stages else 0
            return False
        vector, radius = self._estimate(interval, state)
        if has_surged := size > _SURGE * self._drift_size and not size / 2 < earlier_surge < 2 * size:
            self._refuse_oscillation(step, self._jacobian(interval, y), stages)
            self._surge = size
        if doubled == stages:
            self._require_within_limit(step, radius, stages)
        elif has_surged or _MARGIN * radius > limit:
            # After an unstable step the radius may be far too large.
            self._retry_stages = doubled if has_surged else min(doubled, int(stages_for(_SAFETY * radius, self._dtype)))
            return False
        # Far from a normal matrix the drift's reading exceeds the radius, and would call for a review in every step.
        self._bound = _SAFETY * max(radius, min(float(seen.drift_radius), 4 * radius)) / length
        self._vector, self._retry_stages, self._surge = vector, 0, math.inf
        return True

    def _probed(self, intervals: Tensor, states: Tensor, probe: Loop | None) -> tuple[Tensor, Readings]:
        assert self._vector is not None
        count = len(Readings._fields)
        start, keep = torch.nn.functional.pad(self._vector, (0, count)), np.arange(1, len(states) + 1)
        with torch.set_grad_enabled(torch.is_grad_enabled() and probe is None):
            found = (probe or EagerLoop(self._power_method, self._equation.field))(
                start, intervals[:, :3], states, keep
            )
        table = torch.cat([found[..., -count:-1].amax(1), found[..., -1:].sum(1)], dim=1)
        rows = [list(map(largest, row)) for row in table] if inside_transform() else table.tolist()
        return found[..., :-count], Readings(*np.array(rows).T)

    def _estimate(self, interval: Tensor, state: Tensor) -> tuple[Tensor, float]:
        assert self._vector is not None
        jacobian = self._jacobian(interval, state)
        return _converged(jacobian, [self._vector, jacobian.drift, self._random[0]])

    def _jacobian(self, interval: Tensor, state: Tensor, at: float | None = None) -> Jacobian:
        return self._power_method.jacobian(self._equation.field, StepInterval(*interval[:3]), state, at)

    @contextmanager
    def _trial(self) -> Iterator[None]:
        needs_gradient = self._power_method.needs_leaf and torch.is_grad_enabled()
        with trial(self._equation.spec, self._equation.y.device), torch.set_grad_enabled(needs_gradient):
            yield

    def _is_check_due(self, done: int, drift_size: float) -> bool:
        """Oscillations are looked for at ever longer intervals, at the end, and whenever the drift has grown."""
        if done < min(self._next_check, len(self._lengths)) and drift_size <= 4 * self._checked_size:
            return False
        self._next_check = 8 * max(done, 1) if done >= self._next_check else self._next_check
        self._checked_size = max(self._checked_size, drift_size)
        return True

    def _refuse_oscillation(self, step: int, jacobian: Jacobian, stages: int) -> None:
        if frequency := amplified_frequency(jacobian, self._random, stages, len(self._lengths)) / self._lengths[step]:
            raise ValueError(
                f'method="rkc" is for stiffness that damps, but near t={self._times[step]:.6g} the drift oscillates at '
                f"an angular frequency of about {frequency:.3g}, which steps of {self._lengths[step]:.3g} amplify. "
                'Move that part of the drift to the option `linear`, with method="heun3". If it is not linear, use a '
                f"`dt` well below {1 / frequency:.2g}."
            )

    def _require_within_limit(self, step: int, radius: float, stages: int) -> None:
        if _MARGIN * radius > (limit := float(stability_limit(stages))):
            length, precision = self._lengths[step], "" if self._dtype == torch.float64 else ", float64"
            raise ValueError(
                f"Near t={self._times[step]:.6g} the drift's spectral radius is about {radius / length:.3g}, and with "
                f'steps of {length:.3g} method="rkc" would need more than its {stages} stages. Use a `dt` below '
                f"{length * limit / (_SAFETY * radius):.2g}{precision}, or the option `linear`."
            )


def _converged(jacobian: Jacobian, starts: list[Tensor]) -> tuple[Tensor, float]:
    """The power method from each start. Returns each path's best vector, and the largest radius."""
    best, best_radii = starts[-1], torch.zeros_like(starts[-1][:, :1])
    for vector in starts:
        before = 0.0
        for _ in range(_MOST_ITERATIONS):
            vector, radii = jacobian.iterated(vector)
            if abs((now := largest(radii)) - before) <= now / 100:
                break
            before = now
        best, best_radii = torch.where(radii > best_radii, vector, best), torch.maximum(radii, best_radii)
    return best, largest(best_radii)
