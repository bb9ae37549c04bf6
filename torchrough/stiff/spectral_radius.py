"""The spectral radius of the drift's Jacobian, by the power method on finite differences."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ..derivatives.linearisation import temporary_leaf
from ..equation.field import Field
from ..loops.state import RUNNING, STATUS
from ..random_state import keeping_random_state
from ..schemes.base import FieldFunction, Scheme, StepInterval
from ..times import Array, as_tensor_like
from ..torch_compat.functorch import inside_transform

_INSIDE_STEP = 63 / 64  # near the end, where a coefficient may already have jumped to the next step's value
_ALIGNED = 0.99  # a cosine


class Readings(NamedTuple):
    """What the end of a step shows, as the largest over all running paths."""

    radius: Array  # times |h|, along the vector that the power method carries from step to step
    drift_radius: Array  # the same along the drift itself, in which a mode that has turned unstable soon dominates
    drift_size: Array
    lost: Array  # the number of paths that are not finite


class Jacobian:
    """Products with h times the drift's Jacobian at `y`. Rows that are not `running`, or not finite, give zeros.

    If `is_coupled`, paths read each other, so that the whole batch is one vector. Else each path is one.
    """

    def __init__(
        self, drift: Callable[[Tensor], Tensor], y: Tensor, h: Tensor, running: Tensor | None, is_coupled: bool
    ) -> None:
        self._drift, self._y, self._running, self._axes = drift, y, running, (0, 1) if is_coupled else (1,)
        self._here, info = drift(y.clone()).clone(), torch.finfo(y.dtype)
        self.drift = self._counted(self._here * h)
        # The cube root leaves room for a field that rounds more coarsely than its state.
        size = self.largest(self._counted(y))
        size = info.eps ** (1 / 3) * torch.where(size > info.tiny / info.eps, size, 1)
        self._distance = size + 64 * info.eps * self.largest(self.drift)
        self._factor = h / self._distance

    def __call__(self, unit: Tensor) -> Tensor:
        """The largest entry of `unit` is 1."""
        moved = self._drift(torch.addcmul(self._y, unit, self._distance))
        return self._counted((moved - self._here) * self._factor)

    def largest(self, x: Tensor) -> Tensor:
        return x.abs().amax(self._axes, keepdim=True)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(self._axes, keepdim=True)

    def normalised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`x` over its largest entry, and that entry."""
        size = self.largest(x)
        return x * (1 / size.clamp(min=torch.finfo(x.dtype).tiny)), size

    def iterated(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """Two iterations, and their mean growth: on a second-order equation the growth of single ones alternates.

        The growth is 0 along a mode that does not decay, since no number of stages changes how that is solved.
        """
        first, _ = self.normalised(start)
        second, growth = self.normalised(self(first))
        third, later_growth = self.normalised(self(second))
        squares = [self.dot(x, x).clamp(min=1) for x in (first, second, third)]
        radius = growth.sqrt() * later_growth.sqrt() * (squares[2] / squares[0]).sqrt().sqrt()
        grows = self.dot(second, third) > _ALIGNED * (squares[1] * squares[2]).sqrt()
        return third, torch.where(grows, 0, radius)

    def _counted(self, x: Tensor) -> Tensor:
        is_counted = x.abs() < torch.inf
        return torch.where(is_counted if self._running is None else is_counted & self._running, x, 0)


class PowerMethod(Scheme):
    """The power method as a scheme, so that any loop can run it along a block of steps.

    Its state is its vector followed by each path's `Readings`. Its control is the solver's state after a step.
    """

    order = 1

    def __init__(self, columns: int, channels: int, stops: bool, is_coupled: bool, needs_leaf: bool = False) -> None:
        self.columns, self._channels, self._stops, self._is_coupled = columns, channels, stops, is_coupled
        self.needs_leaf = needs_leaf  # for a drift that is a gradient in its argument

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        jacobian, vector = self.jacobian(cast(Field, field), interval, control), y[:, : self.columns]
        (moved, radius), (_, drift_radius) = jacobian.iterated(vector), jacobian.iterated(jacobian.drift)
        lost = 1 - (control[:, : self.columns].abs() < torch.inf).to(y.dtype).amin(1, keepdim=True)
        readings = (x.expand(len(y), 1) for x in (radius, drift_radius, jacobian.largest(jacobian.drift), lost))
        # Where the Jacobian is zero for now, the vector must survive.
        return torch.cat([torch.where(jacobian.largest(moved) > 0, moved, vector), *readings], dim=1)

    def jacobian(self, field: Field, interval: StepInterval, state: Tensor, at: float | None = None) -> Jacobian:
        running = state[:, STATUS] == RUNNING if self._stops else None
        drift = functools.partial(self.drift, field, interval.at(_INSIDE_STEP if at is None else at))
        return Jacobian(drift, state[:, : self.columns].contiguous(), interval.h, running, self._is_coupled)

    def drift(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        no_noise = y.new_zeros(len(y), self._channels)
        if is_dynamo_compiling():
            return field.drift_or_zeros(t, y, no_noise)
        with keeping_random_state(y.device):  # so that a difference sees the same dropout twice
            y = temporary_leaf(y) if self.needs_leaf and not inside_transform() else y
            return field.drift_or_zeros(t, y, no_noise).detach()


def random_vectors(like: Tensor, count: int) -> Tensor:
    """Entries in [-1, 1], which are the same in every solve, and leave the user's generators alone."""
    return as_tensor_like(np.random.default_rng(0).uniform(-1, 1, (count, *like.shape)), like)
