"""The gradient of `sdeint_adjoint`, and a check for when torchsde's own backward pass takes its place."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..derivatives.linearisation import temporary_leaf
from ..derivatives.saved_tensors import SuspendedHooks
from ..drivers.interface import Driver
from ..equation.buffers import Buffers
from ..equation.contract import Equation
from ..equation.trials import trial
from ..random_state import keeping_random_state
from ..times import Times
from ..untraced import untraced
from .closures import Closure
from .reversible import Reversible


class Adjoint(Reversible):
    """The reversible mode for any scheme. Stepping back adds truncation error, so it warns only of large errors."""

    tolerance = 0.1

    def can_be_retraced(self) -> bool:
        return not self._draws()  # the user did not ask to step back, so checkpoints will do


def with_zero_gradients(y0: Tensor, params: Sequence[Tensor]) -> Tensor:
    """Return `y0`, linked to `params` so that one that the field does not use gets a zero gradient, as in torchsde."""
    dense = [param for param in params if param.layout is torch.strided]
    return _WithZeroGradients.apply(y0, *dense) if dense else y0


class _WithZeroGradients(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(y0: Tensor, *params: Tensor) -> Tensor:
        return y0.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.layouts = [(param.shape, param.dtype, param.device) for param in inputs[1:]]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        return gradients[0], *(torch.zeros(shape, dtype=dtype, device=device) for shape, dtype, device in ctx.layouts)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0]


def keep_buffers_in_backward(ys: Tensor, equation: Equation) -> None:
    """Undo the buffer updates of torchsde's backward pass, which evaluates the field again."""
    if ys.grad_fn is not None:
        modules, before = equation.spec.modules, []
        ys.grad_fn.register_prehook(untraced(lambda *_: before.append(Buffers(modules))))
        ys.grad_fn.register_hook(untraced(lambda *_: before.pop().restore()))


def check_torchsde_adjoint(equation: Equation, driver: Driver, times: Times, known: Sequence[Tensor]) -> None:
    """Raise if a tensor outside `known` needs a gradient, which torchsde's backward pass would silently omit."""
    closure = Closure(lambda: keeping_random_state(equation.y.device))

    def evaluate() -> Tensor:
        y = temporary_leaf(equation.y.detach())
        return equation.field(equation.t, y, torch.ones_like(equation.t), equation.generic_increment())

    with trial(equation.spec, equation.y.device), SuspendedHooks():
        closure.collect(evaluate, evaluate)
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
