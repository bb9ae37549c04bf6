"""`sdeint_adjoint` on the engine: one solve if possible, and otherwise separate forward and backward methods."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from ..derivatives.saved_tensors import SuspendedHooks
from ..drivers.discrete_path import ControlType
from ..equation.buffers import Buffers
from ..gradients.adjoint import Adjoint
from .options import Options
from .plan import forget_unless_compiled
from .problem import Problem
from .solve import Outcome, finish, prepare, solve


def solve_with_adjoint(
    problem: Problem,
    forward: Options | None,
    backward: Options,
    same_method: bool,
    by_torchsde: Callable[[], tuple[Tensor, tuple[Tensor, ...]]] | None,
) -> Outcome:
    """`by_torchsde` runs the forward pass if its solver is torchsde's. `forward` is then our port of it, if any."""

    def in_one_pass(gradient: str) -> Outcome:
        assert forward is not None
        return solve(problem, replace(forward, gradient=gradient, compile=forward.compile or backward.compile))

    if forward is not None:
        takes_left_point = backward.scheme.traits.takes_ito and problem.equation.spec.ito
        chosen = {forward.gradient, backward.gradient}
        if "backprop" in chosen and "checkpoint" not in chosen:
            return in_one_pass("backprop")
        if takes_left_point or "checkpoint" in chosen:
            return in_one_pass("checkpoint")
        if same_method and not backward.adaptive:
            return in_one_pass("adjoint")
    if backward.scheme.traits.carries_state:
        raise ValueError('adjoint_method="reversible_heun" cannot reverse the steps of another method. Drop it.')

    # Both passes must see the same path.
    problem = replace(problem, driver=problem.driver.repeatable(problem.times, backward.dt, ControlType(depth=2)))
    with problem.driver.transaction():
        before = Buffers(problem.equation.spec.modules)
        with torch.no_grad():
            ys, carried = by_torchsde() if by_torchsde else attrgetter("ys", "carried")(in_one_pass("backprop"))
        with before.restored(), backward.precision(ys.device), SuspendedHooks():
            with_gradient = _with_adjoint_gradient(
                replace(problem, carried=()), backward, problem.equation.field.packed(ys)
            )
        if with_gradient is None and forward is None:
            raise ValueError('This `adjoint_method` cannot step backwards. Use one such as "midpoint".')
        if with_gradient is not None:
            return Outcome(problem.equation.field.unpacked(with_gradient), tuple(carried))
        before.restore()
        return in_one_pass("checkpoint")


def _with_adjoint_gradient(problem: Problem, options: Options, ys: Tensor) -> Tensor | None:
    """Attach this method's gradient to `ys`, which another method computed. Return None if it cannot step back."""
    plan, run = prepare(problem, options)
    if run is None:
        return problem.equation.start.repeat(len(ys), 1, 1)
    adjoint = Adjoint(run, problem.equation.spec, problem.frozen)
    states = adjoint.try_states(ys.clone() if plan.rows is None else ys[np.unique(plan.rows, return_index=True)[1]])
    forget_unless_compiled(plan, run)
    return None if states is None else finish(states, plan.rows, problem.times)
