"""The times that `stop` and `project` get, and the warning for a gradient through `stop`."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ..checks import warn
from ..derivatives.transforms import is_tracked
from ..equation.contract import Equation
from ..equation.facts import FieldFacts
from ..equation.operations import operation_of
from ..equation.recording import Evaluation
from ..equation.time_use import time_use_in
from ..equation.trials import trial
from ..times import SINGLE_ROUNDING, Array, Times, nearest
from .insets import margin_for

_TIME, _STATE = 0, 1  # the arguments of both functions
_BY_SIZE = {"ge", "gt", "le", "lt"}
_TRIAL_TIMES = 16
_GRADIENT_THROUGH_STOP = (
    "A gradient passes through a `stop` that reads the state. It treats each path's stopping step as fixed, so it is "
    "biased if the loss depends on when or whether a path stops, as a barrier option's does. Weigh each path by its "
    'chance of survival instead: see "Gradients at a barrier" in the manual\'s page on boundaries.'
)


def boundary_times(facts: FieldFacts, steps: Array, located: Times) -> Array:
    """Shape (steps, 2): the time that `stop` gets before each step, and the one that `project` gets after it.

    An output time is as the user wrote it. Any other time that `stop` gets lies a rounding error inside the step, so
    that an end time on the grid counts as reached. So do all of them if `stop` only compares the time with end times.
    """
    stops, projects = map(facts.equation.recording.of, ("stop", "project"))
    given, order = facts.times.rising(), -1 if facts.times.falling else 1
    places, first = steps.searchsorted(located.values), float(steps[::order][0])
    is_exact = first == facts.times.values[0] == float(np.float32(first))  # so that `t > 0` is false at the start
    inset = margin_for(facts, Times(located.values), time_use_in(stops).single)
    inside = inset._replace(exact=(first,) if is_exact else ()).ends(steps[::order])[0]
    before, after = np.append(inside, 0)[::order], steps.copy()
    shortest = float(np.diff(steps).min())
    if not all(map(_only_compares_time, stops)):
        _put_as_written(before, places, given, stops, shortest)
    _put_as_written(after, places, given, projects, shortest)
    return np.stack([before[::order][:-1], after[::order][1:]], axis=1)


def _only_compares_time(evaluation: Evaluation) -> bool:
    names = [operation_of(call.func).name for call in evaluation.calls_on(_TIME)]
    return evaluation.is_complete and not evaluation.reads and len(names) == 1 and names[0] in _BY_SIZE


def _put_as_written(times: Array, places: Array, given: Times, evaluations: list[Evaluation], shortest: float) -> None:
    """A number that the function names comes first: float32 `ts` have rounded it, and two outputs may share a step."""
    times[places] = given.values
    constants = np.array([constant for each in evaluations for constant in each.constants])
    outputs = nearest(given.values, constants := constants[np.isfinite(constants)])
    slack = np.minimum(SINGLE_ROUNDING / 2 * np.abs(constants), shortest / 4) if given.single else 0
    is_meant = np.abs(given.values[outputs] - constants) <= slack
    times[places[outputs[is_meant]]] = constants[is_meant]


def warn_of_gradient_through_stop(states: Tensor, equation: Equation, times: Array) -> None:
    """Warn when a derivative is taken, since many solves that could be differentiated never are."""
    if not is_tracked(states) or not any(_reads_of_state(equation, times)):
        return
    if states.requires_grad:
        states.register_hook(lambda grad: warn(_GRADIENT_THROUGH_STOP))
    else:
        warn(_GRADIENT_THROUGH_STOP)


def _reads_of_state(equation: Equation, times: Array) -> Iterator[bool]:
    for first in equation.recording.of("stop"):
        yield not first.is_complete or first.depends_on(_STATE)
        # Python may branch on the time, as for a barrier that holds only for a while.
        for time in np.unique(times[np.linspace(0, len(times) - 1, _TRIAL_TIMES).astype(int)]) if first.reads else ():
            with trial(equation.spec, equation.y.device):
                later = first.repeated(float(time))
            yield later is None or later.depends_on(_STATE)
