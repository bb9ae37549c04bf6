"""The log-ODE method: follow the Lie polynomial that the log-signature makes of the fields."""

from torch import Tensor

from ..lifts.words import logarithm
from .base import Clock, FieldFunction, Scheme
from .lifted import Differentiating, word_series


class LogODE(Differentiating):
    def __init__(self, depth: int, flow: Scheme) -> None:
        self.depth, self.order, self._flow = depth, flow.order, flow

    def step(self, field: FieldFunction, clock: Clock, y: Tensor, move: Tensor) -> Tensor:
        lie_element = logarithm(self._levels(move))
        return self._flow.step(lambda t, z, _h, _dx: word_series(field, t, z, lie_element), clock, y, move)
