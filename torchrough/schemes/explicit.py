"""The paper's simplified Runge-Kutta step, for an explicit tableau."""

from collections.abc import Sequence

from torch import Tensor

from .base import FieldFunction, Scheme, StepInterval, Traits
from .tableau import Tableau


class Explicit(Scheme):
    """An explicit Runge-Kutta method, with the path's increment as its step size. It costs one evaluation a stage."""

    def __init__(self, tableau: Tableau, order: int, reversible: bool = False) -> None:
        self.tableau, self.order, self._weights = tableau, order, tableau.b
        self._stages = tuple(zip(tableau.c, tableau.a, strict=True))
        times = set(tableau.c)
        self.traits = Traits(reversible=reversible, reads_start_alone=times == {0}, reads_nodes_alone=times <= {0, 1})

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        slopes: list[Tensor] = []
        for fraction, row in self._stages:
            slopes.append(field(interval.at(fraction), combine(y, row, slopes), interval.h, control))
        return combine(y, self._weights, slopes)


def combine(y: Tensor, weights: Sequence[float], slopes: Sequence[Tensor]) -> Tensor:
    """Return y + Σ weight × slope. Weights beyond the last slope are ignored."""
    for index, slope in enumerate(slopes):
        if weights[index] != 0:
            y = y.add(slope, alpha=weights[index])
    return y
