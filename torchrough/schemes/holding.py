"""Any scheme, with stopped paths held still at every stage of a step.

Putting them back after the step would not do: Newton's method would have to converge on them, and a field that mixes
paths would see them move.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..derivatives.strong_zeros import use_strong_zeros
from ..equation.contract import Equation
from ..equation.facts import FieldFacts
from ..equation.field import Field
from ..torch_compat.autograd import next_node
from .base import FieldFunction, Scheme, StepInterval, Wrapper


class HeldInterval(NamedTuple):
    """A `StepInterval` that also names the stopped paths. Schemes that wrap others hand it on unread."""

    start: Tensor
    end: Tensor
    h: Tensor
    stopped: Tensor  # (batch, 1)
    y: Tensor  # where they stay


class Holding(Wrapper):
    """`scheme`, whose field is zero on the stopped paths of a `HeldInterval`.

    It lies inside any fitting to an Itô equation, so that the correction of the drift is held too.
    """

    def fitted_to(self, facts: FieldFacts) -> Scheme:
        return Holding(self._scheme.fitted_to(facts))

    def initial_state(self, equation: Equation, carried: tuple[Tensor, ...]) -> Tensor:
        first_node, state = next_node(), self._scheme.initial_state(equation, carried)
        use_strong_zeros([state], first_node)  # it may hold the field's value on a path that never starts
        return state

    def carried(self, state: Tensor) -> tuple[Tensor, ...]:
        return self._scheme.carried(state)

    def step(self, field: FieldFunction, interval: StepInterval | HeldInterval, y: Tensor, control: Tensor) -> Tensor:
        if not isinstance(interval, HeldInterval):
            return self._scheme.step(field, interval, y, control)
        # Euler's step has no stage but its start.
        held = (
            field
            if self.order == 1 and self.traits.reads_start_alone
            else _HeldField(field, interval.stopped, interval.y)
        )
        return self._scheme.step(held, StepInterval(interval.start, interval.end, interval.h), y, control)


class _HeldField(Field):
    """A `Field`, or a plain F(t, y, h, dx), that sees stopped paths where they stay, and is zero on them."""

    def __init__(self, field: Field | FieldFunction, stopped: Tensor, y: Tensor) -> None:
        self._field, self._stopped, self._y = cast(Field, field), stopped, y
        self.is_complex = isinstance(field, Field) and field.is_complex

    def __call__(self, t: Tensor, y: Tensor, h: Tensor, dx: Tensor) -> Tensor:
        return self._zeroed(self._field(t, self._held(y), h, dx))

    def drift_or_zeros(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        return self._zeroed(self._field.drift_or_zeros(t, self._held(y), dx))

    def noise(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        return self._zeroed(self._field.noise(t, self._held(y), dx))

    def matrix(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        return self._zeroed(self._field.matrix(t, self._held(y), dx))

    def coefficients(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor, Tensor]:
        drift, g = self._field.coefficients(t, self._held(y), dx)
        return self._zeroed(drift), self._zeroed(g)

    def for_components(self, dx: Tensor) -> Tensor:
        return self._field.for_components(dx)

    def _held(self, y: Tensor) -> Tensor:
        # Not a copy of the step's own state, so that a write into it lasts as it does without `stop`.
        return y if y is self._y else torch.where(self._stopped, self._y, y)

    def _zeroed(self, value: Tensor) -> Tensor:
        return torch.where(self._stopped if value.ndim == 2 else self._stopped[:, :, None], 0, value)
