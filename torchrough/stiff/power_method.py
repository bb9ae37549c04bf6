"""What the end of a step shows of its stability: the drift's spectral radius, and the size of the field."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..derivatives.linearisation import temporary_leaf
from ..derivatives.transforms import largest
from ..equation.field import Field
from ..loops.state import RUNNING, STATUS
from ..schemes.base import FieldFunction, Scheme, StepInterval
from ..torch_compat.functorch import inside_transform
from .jacobian import DifferencedJacobian, Drift, Jacobian

INSIDE_STEP = 63 / 64  # near the end, where a coefficient may already have jumped to the next step's value
_MOST_ITERATIONS = 16  # pairs of them, for one estimate


class Readings(NamedTuple):
    """For each path. A radius is h times the spectral radius, and negative if its mode grows."""

    radius: Tensor  # along the vector that is carried from step to step
    drift_radius: Tensor  # along the drift itself, in which a mode that has turned unstable soon dominates
    drift_size: Tensor  # the largest entry of f h
    noise_size: Tensor  # and of g dx


class PowerMethod(Scheme):
    """The power method as a scheme, so that any loop can run it along a block of steps.

    Its state is its vector and then the `Readings`. Its control is the solver's state after a step, and then that
    step's control.

    Args:
        needs_leaf: Whether the field calls autograd, and so may need its argument to require grad.
    """

    order = 1

    def __init__(self, columns: int, channels: int, stops: bool, is_coupled: bool, needs_leaf: bool) -> None:
        self.columns, self._channels, self._stops, self._is_coupled = columns, channels, stops, is_coupled
        self.needs_leaf, self.takes_differences = needs_leaf, False

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        field, vector, state = cast(Field, field), y[:, : self.columns], control[:, : -self._channels]
        jacobian = self.jacobian(field, interval.at(INSIDE_STEP), interval.h, state)
        (moved, radius), (_, drift_radius) = jacobian.iterated(vector), jacobian.iterated(jacobian.drift)
        dx = control[:, -self._channels :].clone(memory_format=torch.contiguous_format)
        reached = self._as_argument(state[:, : self.columns].clone(memory_format=torch.contiguous_format))
        noise = jacobian.counted(field.noise(interval.at(INSIDE_STEP), reached, dx).detach())
        readings = radius, drift_radius, jacobian.largest(jacobian.drift), jacobian.largest(noise)
        vector = torch.where(jacobian.largest(moved) > 0, moved, vector)  # it must survive a Jacobian of zero
        return torch.cat([vector, *(x.expand(len(y), 1) for x in readings)], dim=1)

    def jacobian(self, field: Field, t: Tensor, h: Tensor, state: Tensor) -> Jacobian:
        running = state[:, STATUS] == RUNNING if self._stops else None
        kind = DifferencedJacobian if self.takes_differences else Jacobian
        return kind(self.drift(field, t), state[:, : self.columns].contiguous(), h, running, self._is_coupled)

    def drift(self, field: Field, t: Tensor) -> Drift:
        return lambda y: field.drift_or_zeros(t, self._as_argument(y), y.new_zeros(len(y), self._channels))

    def _as_argument(self, y: Tensor) -> Tensor:
        needs_leaf = self.needs_leaf and torch.is_grad_enabled() and not y.requires_grad and not inside_transform()
        return temporary_leaf(y) if needs_leaf else y


def converged(jacobian: Jacobian, starts: list[Tensor]) -> tuple[Tensor, float]:
    """The power method from each start. Returns each path's best vector, and the largest radius of a decaying mode."""
    best, best_radii = starts[-1], torch.zeros_like(starts[-1][:, :1])
    for vector in starts:
        before = 0.0
        for _ in range(_MOST_ITERATIONS):
            vector, radii = jacobian.iterated(vector)
            if abs((now := largest(radii.abs())) - before) <= now / 100:
                break
            before = now
        best, best_radii = torch.where(radii > best_radii, vector, best), torch.maximum(radii, best_radii)
    return best, largest(best_radii)
