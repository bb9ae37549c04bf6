"""Any scheme, with a record of the noise's shift at the start of each step."""

import torch
from torch import Tensor

from ..equation.contract import Equation
from ..equation.noise_shift import NoiseShift
from .base import FieldFunction, Scheme, StepInterval, Wrapper


class Recording(Wrapper):
    """`scheme`, whose state ends with the shift of the step just taken. So every loop and gradient mode carries it."""

    def __init__(self, scheme: Scheme, shift: NoiseShift) -> None:
        super().__init__(scheme)
        self._shift = shift

    def initial_state(self, equation: Equation, carried: tuple[Tensor, ...]) -> Tensor:
        return torch.nn.functional.pad(self._scheme.initial_state(equation, carried), (0, self._shift.columns))

    def carried(self, state: Tensor) -> tuple[Tensor, ...]:
        return self._scheme.carried(state[:, : -self._shift.columns])

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        y = y[:, : -self._shift.columns].contiguous()
        shift = self._shift(interval.start, y)
        return torch.cat([self._scheme.step(field, interval, y, control), shift], dim=1)
