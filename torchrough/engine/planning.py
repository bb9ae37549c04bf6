"""From a problem and its options to a `Plan`: the fitted scheme, the steps, their controls and the loop."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..compiler.loop import CompiledLoop
from ..drivers.interface import CELLS_PER_STEP, Driver
from ..drivers.new_brownian import NewBrownian
from ..equation.probes import warn_if_time_is_blurred
from ..equation.well_posedness import warn_if_areas_are_ignored, warn_if_too_rough
from ..gradients.closures import without_gradient
from ..schemes.with_shift import WithShift
from ..solve.adaptive import adapt
from ..solve.grid import step_times
from ..solve.loop import EagerLoop, Loop, Plan
from ..times import Array
from .given_lift import with_lift
from .insets import inset_for
from .options import Options
from .problem import Problem
from .stage_bias import warn_if_stages_bias

_TRIAL_ENTROPY = 2**64  # beyond the seeds of users' drivers


def make_plan(problem: Problem, options: Options) -> tuple[Plan | None, Array]:
    """The plan, if any time passes, and the row of its outputs that answers each of the problem's times."""
    equation, times, driver = problem.equation, problem.times, problem.driver
    scheme = problem.fit(options.scheme)
    if problem.divergence is not None:
        scheme = WithShift(scheme, problem.divergence.shift)
    eager, has_areas = EagerLoop(scheme, equation.field), scheme.depth > 1 or scheme.space_time
    with without_gradient(problem.frozen if scheme.carries_state else ()):
        start = scheme.initial_state(equation, problem.carried)
    warn_if_too_rough(equation, driver, times, scheme.order)
    warn_if_time_is_blurred(equation, times)
    if scheme.depth == 1:
        warn_if_areas_are_ignored(driver)

    outputs = driver.locate(times.rising(), options.dt, CELLS_PER_STEP if has_areas or options.adaptive else 1)
    if outputs.values[0] == outputs.values[-1]:
        return None, np.zeros(len(times.values), dtype=int)
    inset = None if options.exact_times else inset_for(equation, options.scheme, times, outputs)
    if options.adaptive:
        driver = driver.repeatable(times, options.dt, has_areas)
        directed = replace(outputs, values=outputs.values[:: -1 if times.falling else 1])
        noise, columns = _trial_noise(problem), equation.y.shape[1]
        with equation.on_trial():
            steps = adapt(eager, driver, noise, start, columns, directed, options.dt, options.adaptive, inset)
    else:
        steps = step_times(driver, outputs, options.dt)

    warn_if_stages_bias(problem, options.scheme, steps)
    path, due = driver.discretise(steps, scheme.control_type), np.searchsorted(steps, outputs.values)
    if inset is not None:
        path = replace(path, inset=inset)
    if options.lift is not None:
        path = with_lift(path, options.lift, problem, scheme.depth)
    if times.falling:
        path, due = path.backwards(), path.steps - due[::-1]
    due, rows = np.unique(due, return_inverse=True) if problem.divergence is None else (np.arange(len(steps)), due)
    loop: Loop = CompiledLoop(eager, equation.recording, path, equation.requires_grad) if options.compile else eager
    return Plan(loop, eager, path, due, start), rows


def _trial_noise(problem: Problem) -> Callable[[Array], Driver] | None:
    if not problem.has_ito_integral:
        return None
    driver, entropies = problem.driver, itertools.count(_TRIAL_ENTROPY)
    return lambda times: NewBrownian(driver.dtype, driver.device, driver.shape, next(entropies)).drawn_on(times)
