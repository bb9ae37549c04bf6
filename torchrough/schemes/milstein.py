"""Milstein's method for diagonal, scalar or additive noise (Kloeden and Platen, sections 10.3 and 11.1)."""

import copy
from typing import cast

import torch
from torch import Tensor

from ..derivatives.linearisation import linearise
from ..equation.contract import Equation
from ..equation.field import Field
from ..equation.probes import require_visible_derivative, spreads_along
from .base import FieldFunction, Scheme, StepInterval, require_independent_paths
from .euler import refuse_general_noise


class Milstein(Scheme):
    """Euler's step plus ½ g g' (dW² - h), or ½ g g' dW² for a Stratonovich equation.

    The Itô term has mean zero whatever stands for g g', so it suits any diffusion. The Stratonovich term has not.

    Args:
        grad_free: Take a difference of two values of g in place of its derivative.
    """

    order = 2
    takes_ito = reads_start_alone = forward_only = True
    _ito = _additive = False

    def __init__(self, grad_free: bool = False) -> None:
        self.takes_differences = grad_free

    def fitted_to(self, equation: Equation) -> Scheme:
        refuse_general_noise(equation, "milstein")
        fitted = copy.copy(self)
        fitted._ito = equation.spec.ito
        fitted._additive = equation.noise_type == "additive"
        if not fitted._ito and not fitted._additive:
            self._check_stratonovich(equation)
        return fitted

    def _check_stratonovich(self, equation: Equation) -> None:
        require_independent_paths(equation, 0.0, 'On a Stratonovich equation, "milstein"')
        if not self.takes_differences:
            require_visible_derivative(equation, '"milstein"', 'use method="heun3"', of_drift=False)
        elif equation.channels > 1 and _couples_components(equation):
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
        if self.takes_differences:
            drift, g = field.coefficients(t, y, control)
            g, root = g.flatten(1).clone(), h.abs().sqrt()  # g may reuse one buffer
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


def _couples_components(equation: Equation) -> bool:
    dx = equation.generic_increment()
    try:
        with equation.on_trial():
            noise = linearise(lambda z: (equation.field.noise(equation.t, z, dx),), equation.y.detach())
            return spreads_along(noise, 1)
    except RuntimeError:  # autograd cannot follow g, which is what `grad_free` is for
        return False
