"""A wrapper that keeps stopped paths fixed at every stage of a step.

Resetting them after the step is not enough: Newton's method would have to converge on them, and a field that mixes
paths would see them move.
"""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..derivatives.strong_zeros import use_strong_zeros
from ..equation.contract import Equation
from ..equation.facts import FieldFacts
from ..equation.field import Field
from ..torch_compat.autograd import next_node
from .base import FieldFunction, Scheme, StepInterval, Wrapper


class HeldInterval(NamedTuple):
    """A `StepInterval` with a mask of the stopped paths. Wrapping schemes pass it on unchanged."""

    start: Tensor
    end: Tensor
    h: Tensor
    stopped: Tensor  # (batch, 1)
    y: Tensor  # the states at which they are kept
    stages: Any = None
    damping: Any = None


class Holding(Wrapper):
    """`scheme`, whose field is zero on the stopped paths of a `HeldInterval`.

    It is applied before the conversion of an Itô equation, so that the drift correction is zero on them too.
    """

    def fitted_to(self, facts: FieldFacts) -> Scheme:
        return Holding(self._scheme.fitted_to(facts))

    def initial_state(self, equation: Equation, carried: tuple[Tensor, ...]) -> Tensor:
        first_node, state = next_node(), self._scheme.initial_state(equation, carried)
        use_strong_zeros([state], first_node)  # it may contain the field's value on a path stopped from the start
        return state

    def carried(self, state: Tensor) -> tuple[Tensor, ...]:
        return self._scheme.carried(state)

    def step(self, field: FieldFunction, interval: StepInterval | HeldInterval, y: Tensor, control: Tensor) -> Tensor:
        if not isinstance(interval, HeldInterval):
            return self._scheme.step(field, interval, y, control)
        # Euler's method evaluates only at the start, where stopped paths have not moved.
        if self.order != 1 or not self.traits.reads_start_alone:
            field = _HeldField(field, interval.stopped, interval.y)
        plain = StepInterval(interval.start, interval.end, interval.h, interval.stages, interval.damping)
        return self._scheme.step(field, plain, y, control)


class _HeldField(Field):
    """A `Field`, or a plain F(t, y, h, dx), that evaluates stopped paths at their fixed state and is zero on them."""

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
        # Return the step's own state uncopied, so that in-place writes behave as they do without `stop`.
        return y if y is self._y else torch.where(self._stopped, self._y, y)

    def _zeroed(self, value: Tensor) -> Tensor:
        return torch.where(self._stopped if value.ndim == 2 else self._stopped[:, :, None], 0, value)
