"""The adaptive steps of a problem. Choosing them solves it, so they are taken again only for their other effects."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiler.loop import CompiledLoop
from ..drivers.bridged_brownian import BridgedBrownian
from ..drivers.discrete_path import ControlType, DiscretePath, Inset
from ..drivers.interface import Driver
from ..drivers.new_brownian import NewBrownian
from ..equation.facts import FieldFacts
from ..loops.adaptive import adapt
from ..loops.eager import EagerLoop
from ..schemes.base import Scheme
from ..times import Array, Times
from .options import Options
from .problem import Problem

_TRIAL_ENTROPY = 2**64  # beyond the seeds of users' drivers
_OUTLINE_STEPS = 64


class Taken(NamedTuple):
    """The states at a solve's outputs, and the name of the loop that found them."""

    states: Tensor
    loop: str


def adaptive_steps(
    problem: Problem, options: Options, facts: FieldFacts, scheme: Scheme, located: Times, inset: Inset | None
) -> tuple[Array, Taken | None]:
    """The steps' rising ends, and the states unless a gradient or a side effect needs the steps again."""
    assert options.adaptive is not None
    equation, driver, entropies = problem.equation, problem.driver, itertools.count(_TRIAL_ENTROPY)
    generator = np.random.default_rng(_TRIAL_ENTROPY)

    def trial_noise(times: Array) -> Driver:
        if scheme.control_type == ControlType():
            return BridgedBrownian(driver, times.item(0), generator)
        return NewBrownian(driver.dtype, driver.device, driver.shape, next(entropies)).drawn_on(times)

    eager, compiled, is_tracked = EagerLoop(scheme, equation.field), None, torch.is_grad_enabled()
    if options.compile:
        compiled = CompiledLoop(eager, equation.recording, _outline(problem, scheme, located), equation.requires_grad)
    directed = replace(located, values=located.values[:: -1 if problem.times.falling else 1])
    noise = trial_noise if problem.has_ito_integral else None
    with facts.trial("adaptive steps"), torch.set_grad_enabled(is_tracked and equation.recording.calls_autograd):
        start, columns = scheme.initial_state(equation, problem.carried), equation.y.shape[1]
        steps, states = adapt(
            eager, compiled, driver, noise, start, columns, directed, options.dt, options.adaptive, inset
        )
    if compiled is None or options.progress or not compiled.is_pure:
        return steps, None
    inputs_are_learnt = any(x.requires_grad for x in (equation.start, *problem.carried))
    if is_tracked and (inputs_are_learnt or compiled.reads_learnt or driver.requires_grad(problem.times)):
        return steps, None
    return steps, Taken(states, compiled.name)


def _outline(problem: Problem, scheme: Scheme, located: Times) -> DiscretePath:
    """Even steps over the solve's span, at some of which the compiler checks its step."""
    driver, times = problem.driver, np.linspace(located.values.item(0), located.values.item(-1), _OUTLINE_STEPS + 1)

    def read(low: int, high: int) -> Tensor:
        return driver.discretise(times, scheme.control_type).read(low, high)

    path = DiscretePath.reading(read, times, scheme.control_type, driver.channels, driver.batch * driver.channels)
    return path.backwards() if problem.times.falling else path
