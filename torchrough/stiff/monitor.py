"""Watches the steps of a Chebyshev solve for signs that they had too few stages."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import largest
from ..equation.contract import Equation
from ..equation.trials import trial
from ..loops.eager import EagerLoop
from ..loops.run import Compiled
from ..schemes.base import StepInterval
from ..times import Array, as_tensor_like
from ..torch_compat.functorch import inside_transform
from .jacobian import Jacobian, autograd_follows
from .linearised_step import LinearisedStep
from .power_method import INSIDE_STEP, PowerMethod, Readings, converged

_SURGE = 32  # a growth of the drift in one step, beyond its largest value so far


class Signs(NamedTuple):
    """What a block of steps shows. Each has a row for each step."""

    radius: Array  # h times the largest rate of decay
    drift_size: Array
    loses_path: Array  # whether one is no longer finite
    is_doubtful: Array  # whether any path is
    doubtful: Tensor  # the paths that surged, jumped or grow fast, as after unstable stages
    vectors: Tensor  # of the power method
    drift_sizes: Tensor  # of each path


class Monitor:
    """It knows the end of the last accepted step. Use it inside `trial`."""

    def __init__(self, equation: Equation, power_method: PowerMethod) -> None:
        self._equation, self._power_method, self._columns = equation, power_method, power_method.columns
        # Fixed, so that the user's generators are left alone, and a solve repeats.
        self._random = as_tensor_like(np.random.default_rng(0).uniform(-1, 1, (2, *equation.y.shape)), equation.y)
        self._vector = self._random[0]

    @contextmanager
    def trial(self) -> Iterator[None]:
        needs_gradient = self._power_method.needs_leaf and torch.is_grad_enabled()
        with trial(self._equation.spec, self._equation.y.device), torch.set_grad_enabled(needs_gradient):
            yield

    def start(self, interval: Tensor, y: Tensor) -> float:
        """Returns the radius at the start of the first step."""
        self.check_autograd(interval, y, at=0)
        jacobian = self._jacobian(interval, y, at=0)
        self._drift_sizes = jacobian.largest(jacobian.drift).expand(len(y), 1)[:, 0] / interval[2].abs()
        self.drift_size = largest(self._drift_sizes)  # the largest so far
        self._vector, radius = converged(jacobian, [self._vector])
        return radius

    def signs(self, y: Tensor, intervals: Tensor, controls: Tensor, states: Tensor, probe: Compiled | None) -> Signs:
        """Of the steps from `y` to `states`. `probe` is a compiled loop of the power method, if there is one."""
        vectors, seen = self._readings(intervals[:, :3], torch.cat([states, controls], dim=2), probe)
        lengths, ys = intervals[:, 2:3].abs(), torch.cat([y[None], states])[..., : self._columns]
        sizes, (change, extent) = seen.drift_size / lengths, (x.abs().amax(2) for x in (ys.diff(dim=0), ys))
        before = torch.cat([self._drift_sizes[None], sizes[:-1]])
        twice_expected = seen.drift_size + before * lengths + 2 * seen.noise_size
        doubtful = change > twice_expected + 16 * torch.finfo(y.dtype).eps * extent[1:]
        doubtful = doubtful | (sizes > _SURGE * before.amax(1).cummax(0).values.clamp(min=self.drift_size)[:, None])
        doubtful = doubtful | (torch.minimum(seen.radius, seen.drift_radius) < -1)
        is_finite, radius = extent.isfinite(), torch.maximum(seen.radius, seen.drift_radius).clamp(min=0)
        table = torch.stack(
            [radius, sizes, *(x.to(y.dtype) for x in (is_finite[:-1] & ~is_finite[1:], doubtful))]
        ).amax(2)
        rows = np.array([list(map(largest, row)) for row in table] if inside_transform() else table.tolist())
        return Signs(rows[0], rows[1], rows[2] > 0, rows[3] > 0, doubtful, vectors, sizes)

    def advance(self, signs: Signs, steps: int, vector: Tensor | None = None) -> None:
        """Moves on by the first so many steps."""
        self._vector = signs.vectors[steps - 1].clone() if vector is None else vector
        self._drift_sizes = signs.drift_sizes[steps - 1]
        self.drift_size = max(self.drift_size, signs.drift_size[:steps].max())

    def estimate(self, interval: Tensor, state: Tensor) -> tuple[Tensor, float]:
        """The power method's vector and radius near the end of the interval, converged."""
        jacobian = self._jacobian(interval, state)
        return converged(jacobian, [self._vector, jacobian.drift, self._random[0]])

    def linearised_step(self, interval: Tensor, state: Tensor, stiffness: float, at: float) -> LinearisedStep:
        return LinearisedStep(self._jacobian(interval, state, at), self._random, stiffness)

    def check_autograd(self, interval: Tensor, state: Tensor, at: float = INSIDE_STEP) -> bool:
        """Turns to finite differences if autograd misses a part of the drift here. Returns whether it has now."""
        drift = self._power_method.drift(self._equation.field, StepInterval(*interval[:3]).at(at))
        if self._power_method.takes_differences or autograd_follows(drift, state[:, : self._columns], self._random[0]):
            return False
        return self.turn_to_differences()

    def turn_to_differences(self) -> bool:
        is_new, self._power_method.takes_differences = not self._power_method.takes_differences, True
        return is_new

    def _readings(self, intervals: Tensor, controls: Tensor, probe: Compiled | None) -> tuple[Tensor, Readings]:
        count, eager = len(Readings._fields), EagerLoop(self._power_method, self._equation.field)
        start = torch.nn.functional.pad(self._vector, (0, count))
        arguments = start, intervals, controls, np.arange(len(controls)) + 1
        with torch.no_grad():
            is_compiled = probe and not self._power_method.takes_differences and probe.compiles(start, controls)
            found = probe(*arguments) if probe and is_compiled else None
        if found is None:
            try:
                found = eager(*arguments)
            except RuntimeError:  # as when the drift starts to call NumPy. Any other error is raised again
                self.turn_to_differences()
                found = eager(*arguments)
        return found[..., :-count], Readings(*found[..., -count:].unbind(2))

    def _jacobian(self, interval: Tensor, state: Tensor, at: float = INSIDE_STEP) -> Jacobian:
        return self._power_method.jacobian(self._equation.field, StepInterval(*interval[:3]).at(at), interval[2], state)
