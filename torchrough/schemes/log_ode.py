"""The log-ODE method: solve the ODE whose field is the log-signature's combination of Lie brackets."""

from torch import Tensor

from ..signatures.words import logarithm
from .base import FieldFunction, Scheme, StepInterval
from .lifted import Differentiating, word_series


class LogODE(Differentiating):
    """The log-ODE method of a given depth, whose ODE takes one step of `flow`."""

    def __init__(self, depth: int, flow: Scheme) -> None:
        self.depth, self.order, self._flow = depth, flow.order, flow

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        lie_element = logarithm(self._levels(control))
        return self._flow.step(lambda t, z, _h, _dx: word_series(field, t, z, lie_element), interval, y, control)
