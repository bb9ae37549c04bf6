"""The decisions of a solve: its scheme, its steps and its warnings. They are kept for later calls like it."""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..derivatives.forward_mode import inside_forward_mode
from ..drivers.discrete_path import Inset
from ..drivers.interface import CELLS_PER_STEP, Driver
from ..equation.facts import FieldFacts
from ..equation.recording import value_bytes
from ..equation.well_posedness import convergence_warnings
from ..loops.grid import step_times
from ..loops.run import Run
from ..schemes.base import Scheme
from ..schemes.euler import EulerMaruyama
from ..schemes.holding import Holding
from ..schemes.ito import ItoFitting
from ..schemes.milstein import Milstein
from ..schemes.with_shift import WithShift
from ..times import Array
from ..torch_compat.functorch import inside_transform
from .adaptive import Taken, adaptive_steps
from .default_method import default_scheme
from .events import boundary_times
from .insets import inset_for
from .options import Options
from .problem import Problem
from .stage_bias import stage_bias_warnings, stage_warnings_are_muted

MOST_PLANS = 128
# Past these sizes, making a plan costs little beside the solve, and keeping it would cost memory.
_MOST_TIMES = _MOST_VALUES = 2**14
_LARGE_STATE = 128


@dataclass(frozen=True, eq=False)
class Plan:
    """How to solve a problem. One that is kept holds no field, no start and no path."""

    fitted: Scheme | ItoFitting
    steps: Array  # their ends, rising
    outputs: Array  # the counts of steps, in the direction of the solve, at which the state is kept
    rows: Array | None  # which of those answers each of the problem's times, unless each does in turn
    warnings: tuple[str, ...]
    cells_per_step: int  # for a grid that is still free
    inset: Inset | None = None
    boundary_times: Array | None = None  # (steps, 2): the times that `stop` and `project` get
    values: list[bytes] | None = None  # of the tensors that the field read, if a fact was read from them
    taken: Taken | None = None  # by adaptive steps, while they were chosen

    def scheme_for(self, problem: Problem, method: Scheme | None = None) -> Scheme:
        """`method` replaces the one that was planned for. It holds what no plan may, such as a linear part."""
        return _bound(self.fitted if method is None else _with_method(self.fitted, method), problem)


def plan_for(problem: Problem, options: Options) -> tuple[Plan, Driver]:
    """The plan, and the driver with its grid ready for those steps. Call it inside the driver's transaction."""
    key, driver = _key(problem, options), problem.driver
    if key is not None and (plan := _kept.get(key)) and (plan.values is None or plan.values == _values(problem)):
        if options.dt is not None:
            driver.refine(options.dt, plan.cells_per_step)
        return plan, driver
    facts = problem.facts()
    plan, driver = _new_plan(problem, options, facts)
    # Skipping a trial must change nothing, but a trial may draw from Python's generators or append to a list. The
    # compiler refuses such a field, and its plan is then forgotten.
    if key is None or len(plan.steps) > _MOST_TIMES or (facts.has_evaluated and not options.compile):
        return plan, driver
    if facts.read_from_values:
        plan = replace(plan, values=_values(problem))
    if plan.values is not None or not facts.read_from_values:
        _kept.put(key, plan)
    return plan, driver


def forget_unless_compiled(plan: Plan, run: Run) -> None:
    if run.loop is not run.eager and run.loop_name == "eager":
        _kept.discard(plan)


def _key(problem: Problem, options: Options) -> Hashable | None:
    """All that a plan depends on besides values, or None if it must not be kept."""
    equation, times, grid = problem.equation, problem.times, problem.driver.grid_key()
    if grid is None or (method := options.key) is None or not equation.recording.is_whole_program:
        return None
    if len(times.values) > _MOST_TIMES or inside_transform() or inside_forward_mode() or torch.jit.is_tracing():
        return None
    spec, mode = equation.spec, (torch.is_inference_mode_enabled(), stage_warnings_are_muted())
    kind = spec.ito, spec.has_idle_channel, equation.noise_type, equation.channels, problem.may_correct
    return equation.recording.key, kind, problem.law.key, grid, times.values.tobytes(), times.single, method, mode


def _values(problem: Problem) -> list[bytes] | None:
    """Those of the start and of all that the field reads, unless comparing them would cost more than new probes."""
    sources = [problem.equation.start, *problem.equation.recording.sources]
    tensors = [x for x in sources if isinstance(x, torch.Tensor) and x.is_cpu and x.layout is torch.strided]
    if len(tensors) < len(sources) or sum(x.numel() for x in tensors) > _MOST_VALUES:
        return None
    return list(map(value_bytes, tensors))


def _new_plan(problem: Problem, options: Options, facts: FieldFacts) -> tuple[Plan, Driver]:
    times, driver = problem.times, problem.driver
    named = options.scheme if options.is_named else default_scheme(facts, problem.law)
    if problem.is_ito_beside_rough and isinstance(named, Milstein):
        # Its term takes each coefficient to read its own component alone, and would leak into the rough ones.
        named = EulerMaruyama()
    fitted = problem.fit(named if options.stop is None else Holding(named), facts)
    scheme = _bound(fitted, problem)
    warnings = [
        *convergence_warnings(facts, problem.law, scheme.order, scheme.depth > 1),
        *options.time_warnings(facts),
        *_large_jacobian_warnings(scheme, problem),
    ]
    has_areas = scheme.depth > 1 or scheme.traits.space_time
    cells_per_step = CELLS_PER_STEP if has_areas or options.adaptive else 1
    located = driver.locate(times.rising(), options.dt, cells_per_step)
    if located.values[0] == located.values[-1]:
        return Plan(fitted, located.values[:1], np.zeros(1, int), None, tuple(warnings), cells_per_step), driver

    inset = None if options.exact_times else inset_for(facts, named, located)
    if options.adaptive:
        driver = driver.repeatable(times, options.dt, scheme.control_type)
        steps, taken = adaptive_steps(replace(problem, driver=driver), options, facts, scheme, located, inset)
    else:
        steps, taken = step_times(driver, located, options.dt), None
    warnings += stage_bias_warnings(facts, problem.law, named, steps, options.is_stiff)
    outputs, rows = _outputs(steps, located.values, times.falling, every_step=problem.divergence is not None)
    boundary = boundary_times(facts, steps, located) if options.has_boundary else None
    return Plan(fitted, steps, outputs, rows, tuple(warnings), cells_per_step, inset, boundary, taken=taken), driver


def _bound(fitted: Scheme | ItoFitting, problem: Problem) -> Scheme:
    scheme = fitted if isinstance(fitted, Scheme) else fitted.scheme_for(problem.equation, problem.law)
    return scheme if problem.divergence is None else WithShift(scheme, problem.divergence.shift)


def _with_method(fitted: Scheme | ItoFitting, method: Scheme) -> Scheme | ItoFitting:
    method = Holding(method) if isinstance(fitted if isinstance(fitted, Scheme) else fitted.scheme, Holding) else method
    return method if isinstance(fitted, Scheme) else replace(fitted, scheme=method, drift_scheme=method)


def _large_jacobian_warnings(scheme: Scheme, problem: Problem) -> Iterator[str]:
    if scheme.traits.iterates and (size := problem.equation.y.shape[1]) >= _LARGE_STATE:
        yield (
            f"This implicit method inverts a dense Jacobian of at least {size} × {size} for each path in each step, "
            'which is slow. For a large stiff system use method="rkc" or the option `linear`: see "Stiff systems" in '
            "the manual."
        )


def _outputs(steps: Array, located: Array, falling: bool, every_step: bool) -> tuple[Array, Array | None]:
    if len(steps) == len(located) and np.array_equal(steps, located):
        return np.arange(len(steps)), None
    due = steps.searchsorted(located)
    due = len(steps) - 1 - due[::-1] if falling else due
    if every_step:
        return np.arange(len(steps)), due
    return (due, None) if (due[1:] > due[:-1]).all() else np.unique(due, return_inverse=True)


class _KeptPlans:
    """The most recently used plans, shared by all threads."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._lock, self._plans = threading.Lock(), OrderedDict[Hashable, Plan]()

    def __len__(self) -> int:
        return len(self._plans)

    def get(self, key: Hashable) -> Plan | None:
        with self._lock:
            if (plan := self._plans.get(key)) is not None:
                self._plans.move_to_end(key)
            return plan

    def put(self, key: Hashable, plan: Plan) -> None:
        with self._lock:
            self._plans[key] = plan
            while len(self._plans) > MOST_PLANS:
                self._plans.popitem(last=False)

    def discard(self, plan: Plan) -> None:
        with self._lock:
            for key in [key for key, kept in self._plans.items() if kept is plan]:
                del self._plans[key]


_kept = _KeptPlans()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_kept.clear)  # another thread may have held the lock
