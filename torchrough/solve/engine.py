"""One solve, from a checked problem to its outputs. Both entry points end here."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
import torchsde
from torch import Tensor

from ..checks import warn
from ..derivatives.transforms import inside_vmap
from ..drivers.base import Driver
from ..drivers.foreign import check_depth, check_space_time, underlying
from ..drivers.increments import Increments
from ..equation.meaning import warn_if_too_rough
from ..equation.probes import warn_if_time_is_blurred
from ..schemes.ito import warn_if_run_backwards
from ..times import Array, Times, count_steps, subdivide
from .adaptive import adapt
from .captured import without_gradient
from .checkpoint import Checkpoints
from .course import Course
from .given_lift import with_lift
from .grid import locate, step_times
from .options import Options
from .plain import Loop, PlainLoop, walk
from .problem import Problem
from .random_state import RandomState
from .replay import Leg, replayed
from .reversible import Retrace

# Cells to a step on a grid that the solve itself fixes, if a lift or adaptive steps will look inside steps.
FINER = 16
# How far a retraced path may drift, as a share of its size. The adjoint retraces any method, with its own
# truncation error, so only a gross drift is reported.
DRIFT = {"reversible": 1e-3, "adjoint": 0.1}


class Solution(NamedTuple):
    ys: Tensor  # (len(ts), batch, state)
    carried: tuple[Tensor, ...]  # torchsde's `extra_solver_state`


def solve(problem: Problem, options: Options, frozen: Sequence[Tensor] = ()) -> Solution:
    """`frozen` tensors get no gradient, in the modes that keep no graph."""
    y0 = problem.equation.y
    with unchanged_on_failure(problem.bm):
        leg, rows = plan(problem, options, frozen)
        if leg is None:
            return Solution(y0.repeat(len(rows), 1, 1), problem.carried)
        with _progress(leg, options.progress) as leg:
            states = _states(leg, options.gradient, problem.equation.spelling.owners, frozen)
        warn_if_run_backwards(leg.plain.scheme, problem.times)
        ys = states if states.shape[2] == y0.shape[1] else states[..., : y0.shape[1]].contiguous()
        return Solution(finish(ys, rows, problem.times), leg.plain.scheme.carried(states[-1]))


def _states(leg: Leg, gradient: str, owners: Sequence[Any], frozen: Sequence[Tensor]) -> Tensor:
    if gradient == "backprop" or not torch.is_grad_enabled():
        return torch.stack([leg.start, *walk(leg.loop, leg.course, leg.start, 0, leg.outputs[1:])])
    # No step back undoes a left-point step, so a solve that takes one keeps checkpoints instead.
    if gradient != "checkpoint" and not leg.plain.scheme.forward_only:
        random_state = RandomState(leg.start.device)
        states = replayed(leg, Retrace(leg, DRIFT[gradient]), owners, frozen)
        if not leg.plain.scheme.forward_only:
            return states
        random_state.restore()
    return replayed(leg, Checkpoints(leg), owners, frozen)


def unchanged_on_failure(bm: Any) -> AbstractContextManager[None]:
    driver = underlying(bm)
    return driver._transaction() if isinstance(driver, Driver) else nullcontext()


def plan(problem: Problem, options: Options, frozen: Sequence[Tensor]) -> tuple[Leg | None, Array]:
    """The leg to run, if any time passes, and the row of its outputs that answers each of the times."""
    equation, times, bm = problem.equation, problem.times, problem.bm
    plain = PlainLoop(problem.fit(options.scheme), equation.field)
    depth, space_time = plain.scheme.depth, plain.scheme.space_time
    if bm is not None and not isinstance(bm, Driver):
        check_depth(bm, depth)
        if space_time:
            check_space_time(bm)
    with without_gradient(frozen if plain.scheme.carries_state else ()):
        start = plain.scheme.initial_state(equation, problem.carried)
    warn_if_too_rough(equation, underlying(bm), plain.scheme.order)
    warn_if_time_is_blurred(equation, times)

    outputs = locate(bm, times.rising(), options.dt, FINER if depth > 1 or space_time or options.adaptive else 1)
    if outputs.values[0] == outputs.values[-1]:
        return None, np.zeros(len(times.values), dtype=int)
    if bm is None:
        bm = _brownian_motion(problem, outputs, options)
        space_time = space_time and not isinstance(bm, Increments)  # which then holds the integrals as channels
    if options.adaptive:
        directed = replace(outputs, values=outputs.values[:: -1 if times.falling else 1])
        steps = adapt(plain, bm, start, problem, directed, options)
    else:
        steps = step_times(problem.bm, outputs, options.dt)

    course, due = Course.along(bm, steps, depth, space_time), np.searchsorted(steps, outputs.values)
    if options.lift is not None:
        course = with_lift(course, options.lift, problem, depth)
    if times.falling:
        course, due = course.backwards(), course.steps - due[::-1]
    due, rows = np.unique(due, return_inverse=True)
    loop = _compiled(plain, equation.requires_grad) if options.compile else plain
    return Leg(loop, plain, course, due, start), rows


def _compiled(plain: PlainLoop, field_requires_grad: bool) -> Loop:
    from .compiled.loop import CompiledLoop  # Dynamo takes seconds to import

    return CompiledLoop(plain, field_requires_grad)


def finish(ys: Tensor, rows: Array, times: Times) -> Tensor:
    ys = ys if len(ys) == len(rows) else ys[rows]
    # A step adds to the state, so what stops being finite stays so: the last output tells.
    if not inside_vmap() and not ys[-1].isfinite().all():
        bad = ~ys.isfinite().all(2)
        first = int(bad.any(1).nonzero()[0])
        warn(
            f"The solution is not finite from the output time t={times.values[first]:.6g} on, first on path "
            f"{int(bad[first].nonzero()[0])}. It may blow up, or reach a point where the field is not "
            "smooth, such as a square root's zero. Else use a smaller `dt` or an implicit method."
        )
    return ys


def brownian_interval(problem: Problem, dt: float, with_areas: bool) -> Any:
    """A new Brownian motion for steps that are not known in advance, seeded from torch's generator."""
    y, span = problem.equation.y, problem.times.rising().values[[0, -1]].tolist()
    count_steps(span[1] - span[0], dt)  # refuses a tree too large to build
    return torchsde.BrownianInterval(
        *span,
        size=(len(y), problem.equation.channels),
        dtype=y.dtype,
        device=y.device,
        entropy=int(torch.randint(2**31, (), device="cpu")),
        dt=dt,
        levy_area_approximation="foster" if with_areas else "none",
    )


def _brownian_motion(problem: Problem, outputs: Times, options: Options) -> Any:
    y, lifted = problem.equation.y, options.scheme.depth > 1
    if options.adaptive and options.dt is not None:
        bm = brownian_interval(problem, options.dt, with_areas=lifted or options.scheme.space_time)
        check_depth(bm, options.scheme.depth)
        return bm
    steps = step_times(None, outputs, options.dt)
    if options.scheme.space_time:
        return Increments.brownian_with_integrals(steps, (len(y), problem.equation.channels), y)
    cells = subdivide(steps, np.full(len(steps) - 1, FINER)) if lifted else steps
    return Increments.brownian(cells, (len(y), problem.equation.channels), y)


@contextmanager
def _progress(leg: Leg, shown: bool) -> Iterator[Leg]:
    if not shown:
        yield leg
        return
    from tqdm.auto import tqdm

    def counted(y: Tensor, clocks: Tensor, moves: Tensor, keep: list[int]) -> list[Tensor]:
        states = leg.loop(y, clocks, moves, keep)
        bar.update(len(moves))
        return states

    loop: Loop = counted
    with tqdm(total=leg.course.steps, unit="step") as bar:
        yield replace(leg, loop=loop, course=replace(leg.course, block=min(leg.course.block, 64)))
