"""The gradient of `sdeint_adjoint`, and a check for when torchsde's own backward pass takes its place."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..drivers.interface import Driver
from ..equation.contract import Equation
from ..times import Times
from .closures import Closure
from .reversible import Reversible


class Adjoint(Reversible):
    """The reversible mode for any scheme. Stepping back adds truncation error, so only a gross miss is reported."""

    tolerance = 0.1


def check_torchsde_adjoint(equation: Equation, driver: Driver, times: Times, known: Sequence[Tensor]) -> None:
    """torchsde's backward pass differentiates in `adjoint_params` alone, and is silent about the rest."""
    closure = Closure()

    def evaluate() -> list[Tensor]:
        y = equation.y.detach().requires_grad_()
        return [equation.field(equation.t, y, torch.ones_like(equation.t), equation.generic_increment())]

    closure.watch(evaluate, evaluate)
    for tensor in closure.tensors():
        if not any(tensor is other for other in known):
            raise ValueError(
                f"The field uses a tensor of shape {tuple(tensor.shape)} that requires grad, and torchsde's "
                'adjoint methods would give it none. Add it to `adjoint_params`, or use adjoint_method="heun3".'
            )
    if driver.requires_grad(times):
        raise ValueError(
            "The driver requires grad, and torchsde's adjoint methods would give it none. Detach its values "
            'or `hurst`, or use adjoint_method="heun3".'
        )
