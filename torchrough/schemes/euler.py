"""The Euler-Maruyama method."""

from torch import Tensor

from ..equation.contract import Equation
from ..equation.facts import FieldFacts
from .base import FieldFunction, Scheme, StepInterval, Traits


class EulerMaruyama(Scheme):
    """The step y + f h + g dW, for Itô equations. It evaluates the field once, and has strong order 1/2."""

    order = 1
    traits = Traits(takes_ito=True, reads_start_alone=True, forward_only=True)

    def fitted_to(self, facts: FieldFacts) -> Scheme:
        require_ito(facts.equation, "euler")
        return self

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        return y + field(interval.start, y, interval.h, control)


def require_ito(equation: Equation, method: str) -> None:
    if not equation.spec.ito:
        raise ValueError(
            f'method="{method}" solves Itô equations, but this one is Stratonovich, as a plain function always is. '
            'Use a method such as "heun3" or "midpoint", or an object with sde_type="ito".'
        )


def refuse_general_noise(equation: Equation, method: str) -> None:
    if equation.noise_type == "general" and equation.channels > 1:
        raise ValueError(
            f'method="{method}" needs diagonal, scalar or additive noise, but got general noise in '
            f'{equation.channels} channels. Use a method such as "heun3".'
        )
