"""The adjoint: retrace the solution backwards, and differentiate each step on the way."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..drivers.base import Driver
from ..times import Times
from .captured import Captured
from .engine import DRIFT, finish, plan
from .options import Options
from .problem import Problem
from .replay import replayed
from .reversible import Retrace


def retrace_outputs(problem: Problem, options: Options, frozen: Sequence[Tensor], ys: Tensor) -> Tensor | None:
    """`ys`, which another method computed, with this one's gradient; or None if its steps cannot be retraced."""
    leg, rows = plan(problem, options, frozen)
    if leg is None:
        return problem.equation.y.repeat(len(rows), 1, 1)
    if not leg.plain.scheme.forward_only:
        owners, ys = problem.equation.spelling.owners, ys[np.unique(rows, return_index=True)[1]]
        ys = replayed(leg, Retrace(leg, DRIFT["adjoint"]), owners, frozen, ys)
    return None if leg.plain.scheme.forward_only else finish(ys, rows, problem.times)


def check_stock_adjoint(problem: Problem, known: Sequence[Tensor]) -> None:
    """torchsde's backward pass differentiates in `adjoint_params` alone, and is silent about the rest."""
    equation, captured = problem.equation, Captured()

    def evaluate() -> list[Tensor]:
        y = equation.y.detach().requires_grad_()
        return [equation.field(equation.t, y, torch.ones_like(equation.t), equation.uneven_move())]

    captured.watch(evaluate, evaluate)
    for tensor in captured.tensors():
        if not any(tensor is other for other in known):
            raise ValueError(
                f"The field uses a tensor of shape {tuple(tensor.shape)} that requires grad, and torchsde's "
                'adjoint methods would give it none. Add it to `adjoint_params`, or use adjoint_method="heun3".'
            )
    if isinstance(problem.bm, Driver) and problem.bm._query(Times(problem.times.values)).cells.requires_grad:
        raise ValueError(
            "The driver requires grad, and torchsde's adjoint methods would give it none. Detach its values "
            'or `hurst`, or use adjoint_method="heun3".'
        )
