"""One solve, from a checked problem to its outputs. Both entry points end here."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..compiler.loop import CompiledLoop
from ..derivatives.graph import autograd_on_this_thread
from ..derivatives.saved_tensors import SuspendedHooks
from ..derivatives.transforms import holds_anywhere
from ..drivers.discrete_path import DiscretePath
from ..gradients.adjoint import Adjoint
from ..gradients.base import Backprop, GradientMode
from ..gradients.checkpoint import Checkpoint
from ..gradients.closures import without_gradient
from ..gradients.reversible import Reversible
from ..loops.boundary import Boundary
from ..loops.boundary_loop import BoundaryLoop, BoundaryPath, all_stopped
from ..loops.eager import EagerLoop
from ..loops.run import Run
from ..loops.state import RUNNING, Layout, with_status
from ..schemes.ito import warn_if_run_backwards
from ..schemes.newton import NotConverged
from ..times import Array, Times
from ..torch_compat.functorch import inside_vmap
from .events import warn_of_gradient_through_stop
from .given_lift import with_lift
from .options import Options
from .plan import Plan, forget_unless_compiled, plan_for
from .problem import Problem
from .solution import Solution
from .stiff import exponential_scheme, resolves_linear_part, with_stages

_GRADIENT_MODES: dict[str, type[GradientMode]] = {
    "backprop": Backprop,
    "checkpoint": Checkpoint,
    "reversible": Reversible,
    "adjoint": Adjoint,
}
_STEPS_BETWEEN_HOOKS = 16  # of an eager loop, whose saved tensors are all held until then


@dataclass(frozen=True)
class Outcome:
    """The outputs of a solve, and all that an entry point may want to return with them."""

    ys: Tensor  # (len(ts), batch, state), and with `logqp` on fBm one more column for it
    carried: tuple[Tensor, ...]  # torchsde's `extra_solver_state`
    run: Run | None = None  # if any time has passed
    status: Tensor | None = None  # (batch, 1) after the last step, with `stop`

    def solution(self, shape: tuple[int, ...], times: Times) -> Solution:
        ys, run = self.ys.reshape(-1, *shape), self.run
        dtype = torch.float64 if times.blurred_in(ys.dtype.to_real()) else ys.dtype.to_real()
        if run is None or self.status is None:
            stop_times = torch.full(shape[:1], math.inf, dtype=dtype, device=ys.device)
        else:
            by_status = torch.from_numpy(np.append(math.inf, run.path.times)).to(dtype).to(ys.device)
            stop_times = by_status[self.status.detach()[:, 0].long()]
        return Solution(ys, stop_times, run.loop_name if run else "eager")


def solve(problem: Problem, options: Options) -> Outcome:
    equation, divergence = problem.equation, problem.divergence
    precision = options.precision(equation.y.device)
    with problem.driver.transaction(), precision, autograd_on_this_thread(), SuspendedHooks() as hooks:
        problem = problem.with_boundary(options) if options.has_boundary else problem
        problem = problem.with_stiffness(options) if options.is_stiff else problem
        plan, run = prepare(problem, options)
        if run is None:
            ys = equation.field.unpacked(equation.start.repeat(len(problem.times.values), 1, 1))
            padded = ys if divergence is None else torch.nn.functional.pad(ys[..., : options.shape[1]], (0, 1))
            return Outcome(padded, problem.carried)
        with nullcontext() if problem.rough_channels is None else problem.rough_channels.deferred():
            plan, run, states, is_finite = _solved(problem, options, plan, run, hooks)
        forget_unless_compiled(plan, run)
        warn_if_run_backwards(run.eager.scheme, problem.times)
        if plan.boundary_times is not None:
            warn_of_gradient_through_stop(states, problem.equation, plan.boundary_times[:, 0])
        shift = 0 if divergence is None else divergence.shift.columns
        layout = Layout.of(states.shape[2], equation.y.shape[1], shift, int(run.eager.stops))
        if divergence is not None:
            totals = divergence.accumulated(run.path.times, states, layout)
            ys = torch.cat([states[..., : options.shape[1]], totals[..., None]], dim=2)
        else:
            ys = states if states.shape[2] == layout.y.stop else states[..., layout.y].contiguous()
        scheme, status = run.eager.scheme, states[-1, :, layout.status] if run.eager.stops else None
        carried = scheme.carried(states[-1, :, layout.scheme]) if scheme.traits.carries_state else ()
        ys = finish(ys, plan.rows, problem.times, is_finite and divergence is None)
        return Outcome(equation.field.unpacked(ys), carried, run, status)


def prepare(problem: Problem, options: Options) -> tuple[Plan, Run | None]:
    """The plan, and its run on this problem if any time passes."""
    plan, driver = plan_for(problem, options)
    if problem.may_correct and problem.has_ito_integral and not resolves_linear_part(problem, plan.steps):
        return prepare(replace(problem, may_correct=False), options)
    for message in plan.warnings:
        warn(message)
    equation, scheme = problem.equation, plan.scheme_for(problem, exponential_scheme(problem, options, plan.steps))
    with without_gradient(problem.frozen) if scheme.traits.carries_state else nullcontext():
        start = scheme.initial_state(equation, problem.carried)
    if len(plan.steps) == 1:
        return plan, None
    path: DiscretePath = driver.discretise(plan.steps, scheme.control_type)
    if plan.inset is not None:
        path = replace(path, inset=plan.inset)
    if options.lift is not None:
        path = with_lift(path, options.lift, equation, scheme.depth)
    if problem.times.falling:
        path = path.backwards()
    eager = traced = EagerLoop(scheme, equation.field)
    if plan.boundary_times is not None:
        boundary = Boundary(options.stop, options.project, options.shape, equation.field)
        eager = BoundaryLoop(scheme, equation.field, boundary, equation.y.shape[1])
        traced = replace(eager, keeps_nan=problem.is_ito_beside_rough)
        path = BoundaryPath(**vars(path), boundary_times=plan.boundary_times)
        start = with_status(start, torch.full_like(start[:, :1], RUNNING)) if eager.stops else start
    has_ended = all_stopped if eager.stops else None
    if scheme.traits.varies_stages:
        run = Run(eager, eager, path, plan.outputs, start, has_ended)
        return plan, with_stages(run, problem, traced if options.compile else None)
    compiled = CompiledLoop(traced, equation.recording, path, equation.requires_grad) if options.compile else None
    return plan, Run(compiled or eager, eager, path, plan.outputs, start, has_ended, compiled)


class _Attempt(NamedTuple):
    """One pass over all steps."""

    plan: Plan
    run: Run
    states: Tensor
    is_finite: bool  # known to be, at the end. A step adds to the state, so what stops being finite stays so

    @property
    def loses_a_path(self) -> bool:
        states = self.states
        return not self.is_finite and holds_anywhere(states[0].isfinite().all(1) & ~states[-1].isfinite().all(1))


def _solved(problem: Problem, options: Options, plan: Plan, run: Run, hooks: SuspendedHooks) -> _Attempt:
    """By the left point if the Itô correction fails, as autograd's slope of a fine g can be 0 × inf."""
    corrects_drift = run.eager.scheme.traits.corrects_drift
    try:
        attempt = _attempt(problem, options, plan, run, hooks)
    except NotConverged:
        if not corrects_drift or not (second_try := _by_left_point(problem, options, hooks)):
            raise
        return second_try
    if corrects_drift and attempt.loses_a_path:
        return _by_left_point(problem, options, hooks) or attempt
    if options.compile and problem.is_ito_beside_rough and attempt.loses_a_path:
        # A compiled step cannot raise, so it gives NaN where a rough coefficient moves. The eager step says why.
        return _attempt(problem, options, replace(plan, taken=None), replace(run, loop=run.eager, compiled=None), hooks)
    return attempt


def _attempt(problem: Problem, options: Options, plan: Plan, run: Run, hooks: SuspendedHooks) -> _Attempt:
    if plan.taken is not None and isinstance(run.loop, CompiledLoop):
        run.loop.name = plan.taken.loop
        return _Attempt(plan, run, plan.taken.states, _ends_finite(plan.taken.states))
    gradient = (options.gradient or "backprop") if torch.is_grad_enabled() else "backprop"
    # `logqp` keeps the state after every step, so stepping back would save nothing.
    mode = Checkpoint if problem.divergence and gradient != "backprop" else _GRADIENT_MODES[gradient]
    if mode is not Backprop and mode(run, problem.equation.spec, problem.frozen).is_needless():
        mode = Backprop
    saves_steps = mode is Backprop and torch.is_grad_enabled()
    hooked = _with_hooks(run, hooks, problem.equation.requires_grad) if saves_steps and hooks.has_any else run
    with _with_progress_bar(hooked) if options.progress else nullcontext(hooked) as counted:
        states = mode(counted, problem.equation.spec, problem.frozen).states()
    return _Attempt(plan, run, states, not inside_vmap() and _ends_finite(states))


def _by_left_point(problem: Problem, options: Options, hooks: SuspendedHooks) -> _Attempt | None:
    """The solve without derivatives of g, if that stays finite."""
    plan, run = prepare(replace(problem, may_correct=False), options)
    assert run is not None
    try:
        attempt = _attempt(problem, options, plan, run, hooks)
    except NotConverged:
        return None
    if attempt.loses_a_path:
        return None
    warn(
        "The Itô correction gave no finite solution, so the equation was solved again by the left point, which has "
        "order 1/2. Use a smaller `dt`, or write g so that nothing in it overflows: `sigmoid` for 1 / (1 + exp)."
    )
    return attempt


def finish(ys: Tensor, rows: Array | None, times: Times, is_known_finite: bool = False) -> Tensor:
    """The `rows` of the plan's outputs, with a warning if they are not finite."""
    ys = ys if rows is None else ys[rows]
    if not (is_known_finite or inside_vmap() or _ends_finite(ys)):
        bad = ~ys.isfinite().all(2)
        first = int(bad.any(1).nonzero()[0])
        warn(
            f"The solution is not finite from the output time t={times.values[first]:.6g} on, first on path "
            f"{int(bad[first].nonzero()[0])}. It may blow up, or reach a point where the field is not "
            "smooth, such as a square root's zero. Else use a smaller `dt`. Explicit methods other than "
            '"rkc" also blow up on a stiff drift: see "Stiff systems" in the manual.'
        )
    return ys


def _ends_finite(ys: Tensor) -> bool:
    end = (ys.detach() if ys.requires_grad else ys)[-1]
    return math.isfinite(end.sum().item()) or bool(end.isfinite().all())  # the sum is quicker, but may overflow


def _with_hooks(run: Run, hooks: SuspendedHooks, field_requires_grad: bool) -> Run:
    """The same run, which gives the hooks the tensors that it has saved after each block of steps."""

    def loop(y: Tensor, intervals: Tensor, controls: Tensor, keep: Array) -> Tensor:
        y = hooks.start_from(y, field_requires_grad or controls.requires_grad)
        hooks.pack_between(y, states := run.loop(y, intervals, controls, keep))
        return states

    block = min(run.path.block, _STEPS_BETWEEN_HOOKS) if run.loop is run.eager else run.path.block
    return replace(run, loop=loop, path=replace(run.path, block=block))


@contextmanager
def _with_progress_bar(run: Run) -> Iterator[Run]:
    from tqdm.auto import tqdm

    def counted(y: Tensor, intervals: Tensor, controls: Tensor, keep: Array) -> Tensor:
        states = run.loop(y, intervals, controls, keep)
        bar.update(len(controls))
        return states

    with tqdm(total=run.path.steps, unit="step") as bar:
        yield replace(run, loop=counted, path=replace(run.path, block=min(run.path.block, 64)))
