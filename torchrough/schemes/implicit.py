"""The paper's simplified Runge-Kutta step, for any tableau."""

import numpy as np
import torch
from torch import Tensor

from ..equation.facts import FieldFacts
from .base import FieldFunction, Scheme, StepInterval, Traits, require_independent_paths
from .explicit import combine
from .newton import find_fixed_point
from .tableau import Tableau


class Implicit(Scheme):
    """An implicit Runge-Kutta method. Newton's method finds the stages, with a dense Jacobian for each path."""

    def __init__(self, tableau: Tableau, order: int) -> None:
        self.tableau, self.order, on_nodes = tableau, order, set(tableau.c) <= {0, 1}
        a, b = np.array(tableau.a), np.array(tableau.b)
        is_symmetric = bool(np.abs(a + a[::-1, ::-1] - b).max() < 1e-12)
        self.traits = Traits(reversible=is_symmetric, iterates=True, allows_autocast=False, reads_nodes_alone=on_nodes)
        # Solve groups of stages that depend on no later stage in turn, so a DIRK method has small systems.
        cuts = [cut for cut in range(len(b) + 1) if not a[:cut, cut:].any()]
        self._groups = list(map(range, cuts[:-1], cuts[1:]))

    def fitted_to(self, facts: FieldFacts) -> Scheme:
        require_independent_paths(facts, "An implicit method", with_drift=True)
        return self

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        slopes: list[Tensor] = []
        for group in self._groups:
            slopes += self._solve_group(group, slopes, field, interval, y, control)
        return combine(y, self.tableau.b, slopes)

    def _solve_group(
        self, group: range, known: list[Tensor], field: FieldFunction, interval: StepInterval, y: Tensor, dx: Tensor
    ) -> list[Tensor]:
        times = [interval.at(self.tableau.c[stage]) for stage in group]

        def slopes_at(stages: Tensor) -> list[Tensor]:
            states = stages.chunk(len(group), dim=1)
            return [field(t, z.contiguous(), interval.h, dx) for t, z in zip(times, states, strict=True)]

        def mapping(stages: Tensor) -> Tensor:
            slopes = known + slopes_at(stages)
            return torch.cat([combine(y, self.tableau.a[stage], slopes) for stage in group], dim=1)

        # An explicit predictor can overshoot badly on a stiff drift, so the initial guess is y.
        return slopes_at(find_fixed_point(mapping, y.repeat(1, len(group)), interval.start))
