"""The solvers that `sdeint` gets from us: our engine, or one of torchsde's own on our grid."""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torchsde
from torch import Tensor

from ..checks import as_flag, as_positive, warn
from ..derivatives.saved_tensors import SuspendedHooks
from ..drivers.adapters import as_polygonal, is_our_path
from ..drivers.interface import CELLS_PER_STEP
from ..engine.options import Options
from ..engine.problem import Problem
from ..engine.solve import solve
from ..engine.stage_bias import stage_bias_warnings
from ..loops.adaptive import Tolerances
from ..loops.grid import step_times
from ..schemes.methods import TORCHSDE_SCHEMES, Method
from ..times import as_times
from ..untraced import untraced
from .call import Call, MethodKind, Route, UserOptions, is_ported
from .default_step import warn_if_default_is_coarse
from .grid_solver import Carried, run_torchsde_solver
from .stock import STOCK

# For the warnings of a method that has no port: the one that takes its stages at the same times.
_NEAREST_PORTS = {"log_ode": "midpoint", "euler_heun": "heun", "adjoint_reversible_heun": "reversible_heun"}


def select(method: Method | None, sde_type: str) -> Callable[..., Any]:
    """In place of torchsde's. Which solver a name means depends on the call, which only its constructor gets."""
    is_stock = MethodKind.of(method) in (MethodKind.PORTED, MethodKind.OTHER)
    return functools.partial(_solver, STOCK.select(method, sde_type) if is_stock else None)


def _solver(stock: Any, *, sde: Any, bm: object, **settings: Any) -> object:
    if isinstance(sde, Call) or is_our_path(bm):
        return _our_solver(stock, sde, bm, **settings)
    return stock(sde=sde, bm=bm, **settings)


@untraced
def _our_solver(
    stock: type, sde: Any, bm: object, dt: float, adaptive: bool, options: UserOptions, **limits: float
) -> object:
    call = sde if isinstance(sde, Call) else None  # torchsde's backward pass has none
    if call is None or call.route is not Route.ENGINE:
        sde = sde if call is None else call.checked_by_torchsde
        return OnOurGrid(
            _with_matched_areas(stock)(sde=sde, bm=bm, dt=dt, adaptive=adaptive, options=options, **limits), call
        )
    tolerances = Tolerances.checked(**limits) if as_flag("adaptive", adaptive) else None
    solver = EngineSolver(call.problem, checked_options(call.method, dt, tolerances, options, call.shape))
    if not adaptive and (is_our_path(bm) or not is_ported(call.method)):
        warn_if_default_is_coarse(dt, call.problem)
    return solver


def checked_options(
    method: Method | None, dt: object, adaptive: Tolerances | None, options: UserOptions, shape: tuple[int, ...] = ()
) -> Options:
    """An option of ours must not change the numbers that one of torchsde's methods gives."""
    return Options.checked(method, dt, adaptive, options or {}, shape, exact_times=is_ported(method))


@dataclass(frozen=True)
class EngineSolver:
    """Our engine, behind the interface that `sdeint` expects of a solver."""

    problem: Problem
    options: Options

    def init_extra_solver_state(self, t0: Tensor, y0: Tensor) -> Carried:
        return ()

    @untraced
    def integrate(self, y0: Tensor, ts: Tensor, extra: Carried) -> tuple[Tensor, Carried]:
        outcome = solve(replace(self.problem, carried=tuple(extra)) if len(extra) else self.problem, self.options)
        return outcome.ys, outcome.carried


@dataclass(frozen=True)
class OnOurGrid:
    """One of torchsde's solvers, which takes our steps because its own clock would drift off the driver's grid."""

    stock: Any
    call: Call | None

    def init_extra_solver_state(self, t0: Tensor, y0: Tensor) -> Carried:
        return self.stock.init_extra_solver_state(t0, y0.clone())

    @untraced
    def integrate(self, y0: Tensor, ts: Tensor, extra: Carried) -> tuple[Tensor, Carried]:
        solver, call = _copied(self.stock), self.call
        mirrored = isinstance(solver.bm, torchsde.ReverseBrownian)
        if (driver := as_polygonal(solver.bm.base_brownian if mirrored else solver.bm)) is None:
            return solver.integrate(y0, ts, extra)

        def step(start: Tensor, end: Tensor, answers: object, y: Tensor, state: Carried) -> tuple[Tensor, Carried]:
            solver.bm = answers
            y, state = solver.step(start, end, before := hooks.start_from(y, False), state)
            hooks.pack_between(before, y, *state)
            return y, state

        dt = as_positive("dt", solver.dt)
        cells_per_step = 1 if "none" in solver.levy_area_approximations else CELLS_PER_STEP
        if call is not None and not solver.adaptive:
            warn_if_default_is_coarse(solver.dt, call.problem)
        with driver.transaction(), SuspendedHooks() as hooks:
            if solver.adaptive:
                driver.refine(dt)
                y0 = hooks.start_from(y0, any(weight.requires_grad for weight in solver.sde.parameters()))
                ys, extra = solver.integrate(y0.clone(), ts, extra)
                hooks.pack_between(y0, ys, *extra)
                return ys, extra
            times = as_times(ts) if call is None else call.problem.times
            outputs = driver.locate(times.negated() if mirrored else times, dt, cells_per_step)
            steps = step_times(driver, outputs, dt)
            if call is not None:
                scheme = TORCHSDE_SCHEMES[_NEAREST_PORTS.get(str(call.method), str(call.method))]
                for message in stage_bias_warnings(call.problem.facts(), call.problem.law, scheme, steps):
                    warn(message)
            return run_torchsde_solver(step, driver, y0, extra, outputs.values, steps, ts, mirrored)


def _copied(stock: Any) -> Any:
    solver = copy.copy(stock)
    if inspect.ismethod(step := vars(stock).get("step")):  # `srk` keeps the one for its noise type
        solver.step = getattr(solver, step.__name__)
    return solver


@functools.cache
def _with_matched_areas(stock: Any) -> type:
    approximations = (*stock.levy_area_approximations, "matched")
    return type(stock.__name__, (stock,), {"levy_area_approximations": approximations})
