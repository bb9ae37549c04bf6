"""A wrapper that appends to the state the noise shift at the start of the last step, for `logqp`."""

from typing import cast

import torch
from torch import Tensor

from ..equation.contract import Equation
from ..equation.field import Field
from ..equation.noise_shift import NoiseShift
from .base import FieldFunction, Scheme, StepInterval, Wrapper
from .euler import EulerMaruyama
from .explicit import Explicit


class WithShift(Wrapper):
    """`scheme`, with the last step's shift appended to its state, so that every loop and gradient mode carries it."""

    def __init__(self, scheme: Scheme, shift: NoiseShift) -> None:
        super().__init__(scheme)
        self._shift = shift

    def initial_state(self, equation: Equation, carried: tuple[Tensor, ...]) -> Tensor:
        return torch.nn.functional.pad(self._scheme.initial_state(equation, carried), (0, self._shift.columns))

    def carried(self, state: Tensor) -> tuple[Tensor, ...]:
        return self._scheme.carried(state)

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        y = y[:, : -self._shift.columns].contiguous()
        drift, g, prior = self._shift.coefficients(interval.start, y)
        record = self._shift.record(drift, g, prior)
        if isinstance(self._scheme, (EulerMaruyama, Explicit)):  # torch 2.9 cannot trace a union of classes
            field = _with_first_stage(field, torch.addcmul(cast(Field, field).product(g, control), drift, interval.h))
        return torch.cat([self._scheme.step(field, interval, y, control), *record], dim=1)


def _with_first_stage(field: FieldFunction, slope: Tensor) -> FieldFunction:
    """Wrap `field` so that its first call returns `slope`, which the caller has already computed."""
    known = [slope]
    return lambda t, y, h, dx: known.pop() if known else field(t, y, h, dx)
