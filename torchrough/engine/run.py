"""One solve, from a checked problem to its outputs. Both doors end here."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..derivatives.transforms import holds_anywhere
from ..gradients.adjoint import Adjoint
from ..gradients.base import Backprop, GradientMode
from ..gradients.checkpoint import Checkpoint
from ..gradients.reversible import Reversible
from ..schemes.ito import warn_if_run_backwards
from ..schemes.newton import NotConverged
from ..solve.loop import Loop, Plan
from ..times import Array, Times
from ..torch_compat.functorch import inside_vmap
from .boundaries import make_bounded_plan, with_owners
from .options import Options
from .planning import make_plan
from .problem import Problem

_GRADIENT_MODES: dict[str, type[GradientMode]] = {
    "backprop": Backprop,
    "checkpoint": Checkpoint,
    "reversible": Reversible,
    "adjoint": Adjoint,
}


class Solution(NamedTuple):
    """The outputs of a solve, and what its scheme needs in order to go on."""

    ys: Tensor  # (len(ts), batch, state), and with a `Divergence` one more column for it
    carried: tuple[Tensor, ...]  # torchsde's `extra_solver_state`


def solve(problem: Problem, options: Options) -> Solution:
    y0, unpacked = problem.equation.start, problem.equation.field.unpacked
    problem = with_owners(problem, options) if options.is_bounded else problem
    with problem.driver.transaction(), options.precision(y0.device):
        plan, rows = _plan(problem, options)
        if plan is None:
            ys = unpacked(y0.repeat(len(rows), 1, 1))
            if problem.divergence is not None:
                ys = torch.nn.functional.pad(ys[..., : options.shape[1]], (0, 1))
            return Solution(ys, problem.carried)
        try:
            states = _states(plan, problem, options)
        except NotConverged:
            if not plan.eager.scheme.corrects_drift or not (second_try := _by_left_point(problem, options)):
                raise
            plan, rows, states = second_try
        else:
            if plan.eager.scheme.corrects_drift and _loses_a_path(states):
                plan, rows, states = _by_left_point(problem, options) or (plan, rows, states)
            elif options.compile and problem.is_ito_beside_rough and _loses_a_path(states):
                # That is how a compiled step reports a rough coefficient that moves. The eager one raises.
                states = _states(replace(plan, loop=plan.eager), problem, options)
        warn_if_run_backwards(plan.eager.scheme, problem.times)
        if problem.divergence is not None:
            totals = problem.divergence.accumulated(plan, states)[rows, :, None]
            ys, rows = torch.cat([states[rows, :, : options.shape[1]], totals], dim=2), np.arange(len(rows))
        else:
            ys = states if states.shape[2] == y0.shape[1] else states[..., : y0.shape[1]].contiguous()
        carried = plan.eager.scheme.carried(states[-1, :, :-1] if plan.eager.stops else states[-1])
        return Solution(unpacked(finish(ys, rows, problem.times)), carried)


def _plan(problem: Problem, options: Options) -> tuple[Plan | None, Array]:
    return (make_bounded_plan if options.is_bounded else make_plan)(problem, options)


def _states(plan: Plan, problem: Problem, options: Options) -> Tensor:
    gradient = options.gradient if torch.is_grad_enabled() else "backprop"
    # A divergence keeps the state after every step, so stepping back would save nothing.
    mode = Checkpoint if problem.divergence and gradient != "backprop" else _GRADIENT_MODES[gradient]
    with _progress(plan, options.progress) as plan:
        return mode(plan, problem.equation.spec, problem.frozen).states()


def _loses_a_path(states: Tensor) -> bool:
    return holds_anywhere(states[0].isfinite().all(1) & ~states[-1].isfinite().all(1))


def _by_left_point(problem: Problem, options: Options) -> tuple[Plan, Array, Tensor] | None:
    """The solve without derivatives of g, if that stays finite. Autograd's can be 0 times infinity where g is fine."""
    plan, rows = _plan(replace(problem, may_correct=False), options)
    assert plan is not None
    try:
        states = _states(plan, problem, options)
    except NotConverged:
        return None
    if _loses_a_path(states):
        return None
    warn(
        "The Itô correction gave no finite solution, so the equation was solved again by the left point, which has "
        "order 1/2. Use a smaller `dt`, or write g so that nothing in it overflows: `sigmoid` for 1 / (1 + exp)."
    )
    return plan, rows, states


def finish(ys: Tensor, rows: Array, times: Times) -> Tensor:
    """The `rows` of the plan's outputs, with a warning if they are not finite."""
    ys = ys if len(ys) == len(rows) else ys[rows]
    # A step adds to the state, so what stops being finite stays so: the last output tells.
    if not inside_vmap() and not _is_finite(ys[-1].detach()):
        bad = ~ys.isfinite().all(2)
        first = int(bad.any(1).nonzero()[0])
        warn(
            f"The solution is not finite from the output time t={times.values[first]:.6g} on, first on path "
            f"{int(bad[first].nonzero()[0])}. It may blow up, or reach a point where the field is not "
            "smooth, such as a square root's zero. Else use a smaller `dt` or an implicit method."
        )
    return ys


def _is_finite(y: Tensor) -> bool:
    return math.isfinite(y.sum().item()) or bool(y.isfinite().all())  # the sum is quicker, but may overflow


@contextmanager
def _progress(plan: Plan, shown: bool) -> Iterator[Plan]:
    if not shown:
        yield plan
        return
    from tqdm.auto import tqdm

    def counted(y: Tensor, intervals: Tensor, controls: Tensor, keep: list[int]) -> list[Tensor]:
        states = plan.loop(y, intervals, controls, keep)
        bar.update(len(controls))
        return states

    loop: Loop = counted
    with tqdm(total=plan.path.steps, unit="step") as bar:
        yield replace(plan, loop=loop, path=replace(plan.path, block=min(plan.path.block, 64)))
