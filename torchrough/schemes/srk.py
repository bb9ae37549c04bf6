"""Rößler's stochastic Runge-Kutta methods of strong order 1.5 (SIAM J. Numer. Anal. 48, 2010)."""

import copy
from typing import cast

from torch import Tensor

from ..equation.facts import FieldFacts
from ..equation.field import Field
from .base import FieldFunction, Scheme, StepInterval, Traits
from .euler import refuse_general_noise, require_ito


class StochasticRungeKutta(Scheme):
    """SRI2W1 for diagonal or scalar noise, and SRA1 for additive noise."""

    order = 2
    traits = Traits(space_time=True, takes_ito=True, takes_differences=True, forward_only=True)
    _additive = False

    def fitted_to(self, facts: FieldFacts) -> Scheme:
        equation = facts.equation
        require_ito(equation, "srk")
        refuse_general_noise(equation, "srk")
        fitted = copy.copy(self)
        fitted._additive = equation.noise_type == "additive"
        return fitted

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        increment, integral = control.chunk(2, dim=1)
        step = _additive_step if self._additive else _diagonal_step
        return step(cast(Field, field), interval, y, increment.contiguous(), integral / interval.h)


def _drift_step(field: Field, interval: StepInterval, fraction: float, y: Tensor, dw: Tensor) -> Tensor:
    return field.drift_or_zeros(interval.at(fraction), y, dw) * interval.h


def _additive_step(field: Field, interval: StepInterval, y: Tensor, dw: Tensor, mean: Tensor) -> Tensor:
    """`mean` is the time average of W - W(start) over the step."""
    first = _drift_step(field, interval, 0, y, dw)
    second = _drift_step(field, interval, 3 / 4, y + 3 / 4 * first + field.noise(interval.end, y, 3 / 2 * mean), dw)
    y_new = y + first / 3 + 2 / 3 * second + field.noise(interval.end, y, dw - mean)
    return y_new + field.noise(interval.start, y, mean)


def _diagonal_step(field: Field, interval: StepInterval, y: Tensor, dw: Tensor, mean: Tensor) -> Tensor:
    h, root = interval.h, interval.h.sqrt()
    w, mean = field.for_components(dw), field.for_components(mean)

    def g(fraction: float, state: Tensor) -> Tensor:
        return field.matrix(interval.at(fraction), state, dw).flatten(1).clone()  # g may reuse one buffer

    f1, g1 = _drift_step(field, interval, 0, y, dw), g(0, y)
    f2, g2 = _drift_step(field, interval, 1, y + f1, dw), g(1 / 4, y + f1 / 4 - g1 * (root / 2))
    f3 = _drift_step(field, interval, 1 / 2, y + (f1 + f2) / 4 + (g1 + g2 / 2) * mean, dw)
    g3 = g(1, y + f1 + g1 * root)
    g4 = g(1 / 4, y + f3 / 4 + (2 * g1 - g2 + g3 / 2) * root)
    double, triple = (w * w - h) / (2 * root), w * (w * w - 3 * h) / (6 * h)
    # Use differences from the first stage, so that a constant g gives exactly g dW.
    d2, d3, d4 = g2 - g1, g3 - g1, g4 - g1
    noise = g1 * w + (4 * d2 + 2 * d3) / 3 * (w - mean) + (d3 - 4 * d2) / 3 * double
    return y + (f1 + f2 + 4 * f3) / 6 + noise + ((5 * d2 - 2 * d3) / 3 + d4) * triple
