"""Milstein's method for diagonal, scalar or additive noise (Kloeden and Platen, sections 10.3 and 11.1)."""

import copy
from typing import cast

import torch
from torch import Tensor

from ..derivatives.linearisation import linearise
from ..equation.facts import FieldFacts
from ..equation.field import Field
from .base import FieldFunction, Scheme, StepInterval, Traits, require_independent_paths, require_visible_derivative
from .euler import refuse_general_noise


class Milstein(Scheme):
    """Euler's step plus ½ g g' (dW² - h), or ½ g g' dW² for a Stratonovich equation.

    The Itô term has mean zero for any estimate of g g', so it allows any diffusion. The Stratonovich term does not.

    Args:
        grad_free: Take a difference of two values of g in place of its derivative.
    """

    order = 2
    _ito = _additive = False

    def __init__(self, grad_free: bool = False) -> None:
        self.traits = Traits(takes_ito=True, reads_start_alone=True, forward_only=True, takes_differences=grad_free)

    def fitted_to(self, facts: FieldFacts) -> Scheme:
        equation = facts.equation
        refuse_general_noise(equation, "milstein")
        fitted = copy.copy(self)
        fitted._ito = equation.spec.ito
        fitted._additive = equation.noise_type == "additive"
        if not fitted._ito and not fitted._additive:
            self._check_stratonovich(facts)
        return fitted

    def _check_stratonovich(self, facts: FieldFacts) -> None:
        require_independent_paths(facts, 'On a Stratonovich equation, "milstein"', with_drift=False)
        if not self.traits.takes_differences:
            require_visible_derivative(facts, '"milstein"', 'use method="heun3"', with_drift=False)
        elif facts.equation.channels > 1 and facts.couples_components():
            raise ValueError(
                "`grad_free` needs diagonal Stratonovich noise in which each entry of g reads its own component of "
                "y alone, but this one reads others. Drop `grad_free`."
            )

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        if self._additive:
            return y + field(interval.start, y, interval.h, control)
        field, t, h = cast(Field, field), interval.start, interval.h
        dw = field.for_components(control)
        square = dw * dw - h if self._ito else dw * dw
        if self.traits.takes_differences:
            drift, g = field.coefficients(t, y, control)
            g, root = g.flatten(1).clone(), h.abs().sqrt()  # clone, because g may reuse one buffer
            support = torch.addcmul(torch.addcmul(y, drift, h) if self._ito else y, g, root)
            term = (field.matrix(t, support, control).flatten(1) - g) * square / root
        else:
            drift = field.drift_or_zeros(t, y, control)
            linearisation = linearise(lambda z: (field.matrix(t, z, control).flatten(1),), y)
            (g,) = linearisation.values
            if self._ito and field.is_complex:  # a transpose would conjugate g'
                term = linearisation.push_forward()(g * square)
            elif self._ito:  # with the Jacobian transposed, as torchsde has it
                term = linearisation.pull_back(g * square)[0]
            else:
                term = linearisation.push_forward()(g * dw) * dw
        return torch.addcmul(torch.addcmul(y, drift, h), g, dw).add(term, alpha=0.5)
