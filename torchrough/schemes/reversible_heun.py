"""The reversible Heun method (Kidger et al., arXiv 2105.13493)."""

import copy
import math
from typing import cast

import torch
from torch import Tensor

from ..equation.contract import Equation
from ..equation.facts import FieldFacts
from ..equation.field import Field
from .base import FieldFunction, Scheme, StepInterval, Traits


class ReversibleHeun(Scheme):
    """An algebraically reversible method with one evaluation a step. It carries a second state z, and f and g at z."""

    order = 2
    traits = Traits(reversible=True, exactly_reversible=True, carries_state=True, reads_nodes_alone=True)
    _shape: tuple[int, ...] = ()  # of g on one path

    def fitted_to(self, facts: FieldFacts) -> Scheme:
        equation = facts.equation
        if equation.spec.ito:
            raise ValueError(
                'method="reversible_heun" solves Stratonovich equations, but got sde_type="ito". Use "ees25", which '
                "takes both and is reversible too."
            )
        fitted, size = copy.copy(self), equation.y.shape[1]
        fitted._shape = (size,) if equation.noise_type == "diagonal" else (size, equation.channels)
        return fitted

    def initial_state(self, equation: Equation, carried: tuple[Tensor, ...]) -> Tensor:
        y = equation.start.clone()  # the field may write into it
        carried = carried or (*equation.field.coefficients(equation.t, y, equation.generic_increment()), y)
        shapes, expected = [tuple(x.shape) for x in carried], [tuple(y.shape), (len(y), *self._shape), tuple(y.shape)]
        if shapes != expected:
            raise ValueError(
                f"`extra_solver_state` must hold tensors of shapes {expected}, but has {shapes}. Pass what "
                "`extra=True` returned."
            )
        return _packed(y, *carried)

    def carried(self, state: Tensor) -> tuple[Tensor, ...]:
        size = self._shape[0]
        _, drift, g, z = state.split([size, size, math.prod(self._shape), size], dim=1)
        return drift, g.reshape(-1, *self._shape), z

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        field, (drift, g, z), y = cast(Field, field), self.carried(y), y[:, : self._shape[0]]
        before = torch.addcmul(field.product(g, control), drift, interval.h)
        z = 2 * y - z + before
        drift, g = field.coefficients(interval.end, z, control)
        after = torch.addcmul(field.product(g, control), drift, interval.h)
        return _packed(y.add(before + after, alpha=0.5), drift, g, z)


def _packed(y: Tensor, drift: Tensor, g: Tensor, z: Tensor) -> Tensor:
    return torch.cat([y, drift, g.flatten(1), z], dim=1)
