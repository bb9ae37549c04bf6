"""One solve, from a checked problem to its outputs. Both entry points end here."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from ..checks import warn
from ..derivatives import inside_vmap
from ..drivers.base import Driver
from ..drivers.foreign import check_depth, underlying
from ..drivers.increments import Increments
from ..equation.meaning import warn_if_too_rough
from ..equation.probes import warn_if_time_is_blurred
from ..times import Array, Times, count_steps, subdivide
from .adaptive import adapt
from .checkpoint import Checkpoints
from .course import Course
from .given_lift import with_lift
from .grid import locate, step_times
from .options import Options
from .plain import Loop, PlainLoop, walk
from .problem import Problem
from .replay import Leg, replayed
from .reversible import Retrace

# Cells to a step on a grid that the solve itself fixes, if a lift or adaptive steps will look inside steps.
FINER = 16
_REVERSIBLE_DRIFT = 1e-3


def solve(problem: Problem, options: Options) -> Tensor:
    """Shape (len(ts), batch, state)."""
    y0, owners = problem.equation.y, problem.equation.spelling.owners
    with unchanged_on_failure(problem.bm):
        leg, rows = plan(problem, options)
        if leg is None:
            return y0.repeat(len(rows), 1, 1)
        with _progress(leg, options.progress) as leg:
            if options.gradient == "backprop" or not torch.is_grad_enabled():
                ys = torch.stack([y0, *walk(leg.loop, leg.course, y0, 0, leg.outputs[1:])])
            else:
                starts = Checkpoints(leg) if options.gradient == "checkpoint" else Retrace(leg, _REVERSIBLE_DRIFT)
                ys = replayed(leg, starts, y0, owners)
        return finish(ys, rows, problem.times)


def unchanged_on_failure(bm: Any) -> AbstractContextManager[None]:
    driver = underlying(bm)
    return driver._transaction() if isinstance(driver, Driver) else nullcontext()


def plan(problem: Problem, options: Options) -> tuple[Leg | None, Array]:
    """The leg to run, if any time passes, and the row of its outputs that answers each of the times."""
    equation, times, bm = problem.equation, problem.times, problem.bm
    plain = PlainLoop(options.scheme.fitted_to(equation), problem.stratonovich_field())
    depth = plain.scheme.depth
    if bm is not None and not isinstance(bm, Driver):
        check_depth(bm, depth)
    warn_if_too_rough(equation, underlying(bm), plain.scheme.order)
    warn_if_time_is_blurred(equation, times)

    outputs = locate(bm, times.rising(), options.dt, FINER if depth > 1 or options.adaptive else 1)
    if outputs.values[0] == outputs.values[-1]:
        return None, np.zeros(len(times.values), dtype=int)
    if bm is None:
        bm = _brownian_motion(problem, outputs, options)
    if options.adaptive:
        directed = replace(outputs, values=outputs.values[:: -1 if times.falling else 1])
        steps = adapt(plain, bm, equation.y, directed, options.dt, options.adaptive)
    else:
        steps = step_times(problem.bm, outputs, options.dt)

    course, due = Course.along(bm, steps, depth), np.searchsorted(steps, outputs.values)
    if options.lift is not None:
        course = with_lift(course, options.lift, problem, depth)
    if times.falling:
        course, due = course.backwards(), course.steps - due[::-1]
    due, rows = np.unique(due, return_inverse=True)
    return Leg(_compiled(plain, equation.requires_grad) if options.compile else plain, plain, course, due), rows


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
        bm = brownian_interval(problem, options.dt, with_areas=lifted)
        check_depth(bm, options.scheme.depth)
        return bm
    steps = step_times(None, outputs, options.dt)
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
