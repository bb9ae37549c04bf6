"""The plan of a solve with `stop` or `project`."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ..checks import warn
from ..compiler.loop import CompiledLoop
from ..derivatives.transforms import holds_anywhere
from ..equation.lookups import Lookups, lookups_in, may_read_time
from ..random_state import keeping_random_state
from ..schemes.euler import EulerMaruyama
from ..schemes.holding import Holding
from ..solve.boundary import Boundary
from ..solve.bounded_loop import BoundedLoop, BoundedPath, all_stopped, flagged
from ..solve.loop import Plan
from ..times import Array, Times
from .insets import inset_for
from .options import Options
from .planning import make_plan
from .problem import Problem


def with_owners(problem: Problem, options: Options) -> Problem:
    """So that trials and second evaluations treat the modules of `stop` and `project` as they do the field's."""
    spec, functions = problem.equation.spec, [f for f in (options.stop, options.project) if f is not None]
    owners = (*spec.owners, *functions, *(f.__self__ for f in functions if hasattr(f, "__self__")))
    return replace(problem, equation=replace(problem.equation, spec=replace(spec, owners=owners)))


def make_bounded_plan(problem: Problem, options: Options) -> tuple[Plan | None, Array]:
    """As `make_plan`."""
    equation, recording = problem.equation, problem.equation.recording
    stop, project = (None if f is None else partial(recording.evaluate, f) for f in (options.stop, options.project))
    trial = Boundary(stop, project, options.shape, equation.field)
    with equation.on_trial(), keeping_random_state(equation.y.device):
        if trial.stops:
            trial.stop(equation.t, equation.y)
        requires_grad = trial.projects and trial.project(equation.t, equation.y.clone()).requires_grad
    _warn_if_time_is_blurred(problem, options)

    plan, rows = _holding_plan(problem, options) if trial.stops else make_plan(problem, options)
    if plan is None:
        return plan, rows
    boundary = Boundary(options.stop, options.project, options.shape, equation.field)
    eager = BoundedLoop(plan.eager.scheme, plan.eager.field, boundary, equation.y.shape[1])
    traced = replace(eager, keeps_nan=problem.is_ito_beside_rough)
    reads_single = lookups_in(each for each in recording.evaluations if each.function is options.stop).single
    watched_at = _watched_times(problem, plan.path.times, plan.outputs[rows], reads_single)
    path = BoundedPath(**vars(plan.path), watched_at=watched_at)
    loop = CompiledLoop(traced, recording, path, equation.requires_grad or requires_grad) if options.compile else eager
    plan = replace(plan, loop=loop, eager=eager, path=path)
    if boundary.stops:
        plan = replace(plan, start=flagged(plan.start, torch.zeros_like(plan.start[:, :1])), has_ended=all_stopped)
    return plan, rows


def _holding_plan(problem: Problem, options: Options) -> tuple[Plan | None, Array]:
    y, options = problem.equation.start, replace(options, scheme=Holding(options.scheme))
    if not holds_anywhere(~y.isfinite()):
        return make_plan(problem, options)
    # Planning tries the field at the start, where a path that is already lost would choose the method for all.
    equation = replace(problem.equation, start=y.nan_to_num(1, 1, 1), y=y.nan_to_num(1, 1, 1))
    plan, rows = make_plan(replace(problem, equation=equation), options)
    return plan and replace(plan, start=torch.cat([y, plan.start[:, y.shape[1] :]], dim=1)), rows


def _watched_times(problem: Problem, steps: Array, due: Array, reads_single: bool) -> Array:
    """The start of each step, moved on by its rounding error, so that an end time on the grid has been reached."""
    # The margin is that of a field which jumps in time. Its test for equality spares the trial evaluations.
    equation = replace(problem.equation, lookups=Lookups(jumps=True, single=reads_single, tests_equality=True))
    inset = inset_for(equation, EulerMaruyama(), problem.times, Times(steps[due]).rising())
    assert inset is not None
    first = float(steps[0])
    is_exact = first == problem.times.values[0] == float(np.float32(first))  # so that `t > 0` is false at the start
    return inset._replace(exact=(first,) if is_exact else ()).ends(steps)[0]


def _warn_if_time_is_blurred(problem: Problem, options: Options) -> None:
    first, last = problem.times.values[[0, -1]].tolist()
    for name, function in (("stop", options.stop), ("project", options.project)):
        reads_time = function is not None and may_read_time(function)
        if reads_time and problem.times.blurred_in(problem.equation.t.dtype):
            warn(
                f"`{name}` gets `t` in float32, like the state, which cannot tell the times from {first} to {last} "
                "well apart. Start time at 0, or solve in float64."
            )
