"""The door from torchsde's calls to the engine, and the one place that wraps its private modules.

A call that involves nothing of ours passes through.
"""

import importlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torchsde
from torch import Tensor
from torchsde._core import adjoint, base_sde, methods
from torchsde.settings import METHODS as TORCHSDE_METHODS

from .checks import as_flag, as_positive, warn
from .drivers.adapters import as_driver, as_polygonal, is_our_path
from .drivers.interface import CELLS_PER_STEP, Driver
from .drivers.torchsde_brownian import new_brownian_interval
from .drivers.volterra import VolterraDriver
from .engine.adjoint import solve_with_adjoint
from .engine.default_method import UNNAMED, with_default
from .engine.default_step import warn_if_default_is_coarse
from .engine.options import Options
from .engine.problem import Problem
from .engine.run import Solution, solve
from .engine.stage_bias import warn_if_stages_bias
from .equation.spec import SDESpec
from .equation.torchsde_form import NamedSDE, has_brownian_logqp, with_idle_component, with_logqp
from .equation.well_posedness import warn_if_areas_are_ignored, warn_if_too_rough
from .gradients.adjoint import check_torchsde_adjoint, keep_buffers_in_backward, with_zero_gradients
from .precision import unlowered
from .schemes.full import FullTableau
from .schemes.methods import METHODS, TORCHSDE_SCHEMES, as_scheme
from .schemes.tableau import Tableau
from .solve.adaptive import Tolerances
from .solve.grid import step_times
from .solve.torchsde_solver import run_torchsde_solver
from .times import Times, as_times
from .untraced import refuse_export, untraced

_sdeint: Any = importlib.import_module("torchsde._core.sdeint")
_OUR_OPTIONS = ("compile", "gradient", "progress", "stop", "project")
_NEAREST_TWINS = {"log_ode": "midpoint", "euler_heun": "heun", "adjoint_reversible_heun": "reversible_heun"}
# Kept in torchsde, since a reload of this module would take its own wrappers for the originals.
_STOCK_METHODS, _stock_check_contract, _stock_select, _stock_adjoint, _stock_default_adjoint = vars(_sdeint).setdefault(
    "_before_torchrough",
    (
        tuple(TORCHSDE_METHODS.all()),
        _sdeint.check_contract,
        methods.select,
        adjoint._SdeintAdjointMethod,
        adjoint._select_default_adjoint_method,
    ),
)


@untraced
def register_method(name: str, tableau: Tableau | FullTableau) -> None:
    """Make `method=name` run this tableau, in torchsde and in `rdeint`."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"`name` must be a non-empty string, but got {name!r}.")
    if not isinstance(tableau, Tableau | FullTableau):
        raise ValueError(f"`tableau` must be a `Tableau` or a `FullTableau`, but got {tableau!r}.")
    if name in _STOCK_METHODS or (name in METHODS and METHODS[name].tableau != tableau):
        raise ValueError(f"The name {name!r} already belongs to another method. Choose a new one.")
    METHODS[name] = as_scheme(tableau)
    setattr(TORCHSDE_METHODS, f"rough_{name}" if hasattr(TORCHSDE_METHODS, name) else name, name)


def install() -> None:
    if torchsde.__version__ != "0.2.6":
        raise ImportError(f"torchrough needs torchsde 0.2.6, not {torchsde.__version__}: pip install torchsde==0.2.6")
    for name in METHODS:
        setattr(TORCHSDE_METHODS, name, name)
    _sdeint.check_contract, methods.select = _check_contract, _select
    adjoint._SdeintAdjointMethod, adjoint._select_default_adjoint_method = _Adjoint, _default_adjoint


class _OnOurEngine(str):
    """The name of one of torchsde's methods, in a call that has an option of ours."""


def _has_our_option(options: Any) -> bool:
    return isinstance(options, dict) and any(key in options for key in _OUR_OPTIONS)


def _boundary_in(options: Any) -> str | None:
    """The name of an option that changes the solution, and so cannot be ignored."""
    given = options if isinstance(options, dict) else {}
    return next((name for name in ("stop", "project") if given.get(name) is not None), None)


def _has_twin(method: Any) -> bool:
    return isinstance(method, str) and method in TORCHSDE_SCHEMES


def _checked_options(
    method: Any, dt: Any, adaptive: Tolerances | None, options: dict[str, Any], problem: Problem
) -> Options:
    """An option of ours must not change the numbers that one of torchsde's methods gives."""
    checked = replace(Options.checked(method, dt, adaptive, options), exact_times=_has_twin(method))
    return with_default(checked, method, problem)


def _default_method(sde: Any) -> str:
    if getattr(sde, "sde_type", None) != "ito":
        return "midpoint"
    return "euler" if getattr(sde, "noise_type", None) == "general" else "srk"


def _usable_options(method: Any, options: Any, ours: bool) -> dict[str, Any]:
    """The options that one of torchsde's methods reads. torchsde drops any others in silence."""
    if not ours and (name := _boundary_in(options)):
        raise ValueError(
            f"torchsde's method {method!r} cannot take `{name}`. Use one of ours, or one of {list(TORCHSDE_SCHEMES)}."
        )
    usable = (*(_OUR_OPTIONS if ours else ()), *(("grad_free",) if method == "milstein" else ()))
    if ignored := [key for key in options or {} if key not in usable and key != "grad_free"]:
        advice = f"Ours are {list(_OUR_OPTIONS)}, for our methods and for {list(TORCHSDE_SCHEMES)}."
        warn(f"torchsde's method {method!r} ignores the options {ignored}. {advice}")
    return {key: value for key, value in (options or {}).items() if key in usable}


def _is_ours(method: Any) -> bool:
    return isinstance(method, Tableau | FullTableau | _OnOurEngine) or (isinstance(method, str) and method in METHODS)


class _CheckedSDE:
    """All that torchsde's doors ask of an equation on our engine. Its own modules are slow to make."""

    def __init__(self, sde: Any, spec: SDESpec, problem: Problem, shape: tuple[int, ...]) -> None:
        self._sde, self._spec, self.problem, self.shape = sde, spec, problem, shape
        self.noise_type, self.sde_type = spec.noise_type, sde.sde_type

    def parameters(self) -> Iterable[Tensor]:
        return self._sde.parameters() if isinstance(self._sde, torch.nn.Module) else ()

    def for_torchsde(self, dtype: torch.dtype) -> Any:
        return base_sde.ForwardSDE(NamedSDE(self._sde, self._spec, dtype))


def _check_contract(
    sde: Any, y0: Any, ts: Any, bm: Any, method: Any, adaptive: Any, options: Any, names: Any, logqp: Any
) -> tuple[Any, ...]:
    # An outer `torch.compile` traces this far, so that it sees a plain call as it would without us.
    is_plain = not (is_our_path(bm) or _is_ours(method) or _has_our_option(options))
    check = _stock_check_contract if is_plain else _check_our_contract
    return check(sde, y0, ts, bm, method, adaptive, options, names, logqp)


@untraced
def _check_our_contract(
    sde: Any, y0: Any, ts: Any, bm: Any, method: Any, adaptive: Any, options: Any, names: Any, logqp: Any
) -> tuple[Any, ...]:
    our_driver = is_our_path(bm)
    method = UNNAMED if method is None and our_driver else method
    if _has_our_option(options) and (method is None or _has_twin(method)):
        method = _OnOurEngine(method or _default_method(sde))
    if method in _STOCK_METHODS and isinstance(options, dict) and (our_driver or _has_our_option(options)):
        options = _usable_options(method, options, _is_ours(method))
    if not our_driver and not _is_ours(method):
        return _stock_check_contract(sde, y0, ts, bm, method, adaptive, options, names, logqp)

    refuse_export(draws_noise=bm is None)
    if not isinstance(y0, Tensor) or y0.ndim != 2:
        got = f"shape {tuple(y0.shape)}" if isinstance(y0, Tensor) else type(y0).__name__
        raise ValueError(f"`y0` must be a tensor of shape (batch, state), but got {got}. `rdeint` takes others.")
    if not isinstance(options, dict | None):
        raise ValueError(f'`options` must be a dict such as {{"compile": True}}, but got {options!r}.')
    times, spec = as_times(ts, may_fall=True), SDESpec.of_object(sde, names or {})
    if times.falling:
        raise ValueError(
            f"torchsde needs strictly increasing `ts`, but they fall from {times.values[0]} to "
            f"{times.values[-1]}. `torchrough.rdeint` solves backwards."
        )
    y0 = unlowered(y0)
    start, driver = torch.nn.functional.pad(y0, (0, 1)) if logqp else y0, as_driver(bm, y0)
    if y0.is_complex() and bm is None and isinstance(method, _OnOurEngine) and not logqp:
        warn("With our options the noise of a complex state is real, and torchsde's own is complex. Pass a real `bm`.")
    if not logqp:
        problem = Problem.checked(spec, y0, times, driver)
    elif has_brownian_logqp(spec, y0, driver):
        spec = with_logqp(sde, spec, y0, driver, method)
        if "g" not in spec.functions and _has_twin(method):  # `bm` lacks the channel that torchsde's solvers want
            method = _OnOurEngine(method)
        problem = Problem.checked(spec, start, times, driver)
    else:
        method, problem = _for_divergence(method, adaptive), _with_divergence(spec, y0, times, driver)
    if method == "milstein" and problem.is_ito_beside_rough:  # see `Problem.fit`
        method = _OnOurEngine(method)
    # torchsde's own methods take the length of a step from its two times. The state's device may have no float64.
    like, ts = problem.equation.t, torch.from_numpy(times.values.copy())
    ts = ts if times.blurred_in(like.dtype) else ts.to(like.dtype).to(like.device)
    if _is_ours(method):
        return _CheckedSDE(sde, spec, problem, tuple(y0.shape)), start, ts, bm, method, dict(options or {})
    if method in ("srk", "log_ode") and isinstance(bm, VolterraDriver):
        raise ValueError(
            f"torchsde's {method!r} needs a Lévy area, which a VolterraDriver does not have. Name no method, or "
            'use "euler" for an Itô equation.'
        )
    named = NamedSDE(sde, problem.equation.spec, y0.dtype)
    with problem.equation.on_trial():
        forward, *_ = _stock_check_contract(named, start.clone(), ts, bm, method, adaptive, options, None, False)
    warn_if_too_rough(problem.equation, driver, times, order=2)
    if method != "log_ode":
        warn_if_areas_are_ignored(driver)
    forward.problem, forward.like_ours = problem, TORCHSDE_SCHEMES[_NEAREST_TWINS.get(method, method)]
    return forward, start, ts, bm, method, dict(options or {})


def _for_divergence(method: Any, adaptive: Any) -> Any:
    """`logqp` on fBm needs the state at every step, which our engine alone gives."""
    if adaptive:
        raise ValueError(
            "logqp=True on fBm is a divergence on a fixed grid, and adaptive steps depend on the noise. Drop "
            "`adaptive=True`, and choose `dt`."
        )
    if not _is_ours(method) and not _has_twin(method):
        raise ValueError(
            f"logqp=True on fBm cannot use the method {method!r}. Use one of ours, or one of {list(TORCHSDE_SCHEMES)}."
        )
    return method if _is_ours(method) else _OnOurEngine(method)


def _with_divergence(spec: SDESpec, y0: Tensor, times: Times, driver: Driver) -> Problem:
    if spec.noise_type == "diagonal" and driver.shape == (len(y0), y0.shape[1] + 1):
        spec, y0 = with_idle_component(spec), torch.nn.functional.pad(y0, (0, 1))
    return Problem.checked(spec, y0, times, driver).with_divergence()


def _select(method: Any, sde_type: str) -> Callable[..., Any]:
    if _is_ours(method):
        return partial(_Solver, method)
    stock = _stock_select(method, sde_type)
    return _ON_OUR_GRID.get(stock) or _on_our_grid(stock)


class _Solver:
    """Our engine, behind the interface that `sdeint` expects of a solver."""

    @untraced
    def __init__(self, method: Any, *, sde: Any, bm: Any, dt: Any, adaptive: Any, options: Any, **limits: Any) -> None:
        tolerances = Tolerances.checked(**limits) if as_flag("adaptive", adaptive) else None
        self.problem: Problem = sde.problem
        self.options = replace(_checked_options(method, dt, tolerances, options, self.problem), shape=sde.shape)
        if not adaptive and (is_our_path(bm) or not _has_twin(method)):
            warn_if_default_is_coarse(dt, self.problem)

    def init_extra_solver_state(self, t0: Tensor, y0: Tensor) -> tuple[()]:
        return ()

    @untraced
    def integrate(self, y0: Tensor, ts: Tensor, extra: Any) -> Solution:
        return solve(replace(self.problem, carried=tuple(extra)) if len(extra) else self.problem, self.options)


def _on_our_grid(stock: Any) -> type:
    """The stock solver, which takes our steps when the driver is ours: its own clock drifts off the grid."""

    def integrate(self: Any, y0: Tensor, ts: Tensor, extra: Any) -> Any:
        return (on_grid if is_our_path(self.bm) else stock.integrate)(self, y0, ts, extra)

    @untraced
    def on_grid(self: Any, y0: Tensor, ts: Tensor, extra: Any) -> Any:
        bm, mirrored = self.bm, isinstance(self.bm, torchsde.ReverseBrownian)
        if (driver := as_polygonal(bm.base_brownian if mirrored else bm)) is None:
            return stock.integrate(self, y0, ts, extra)

        def step(start: Tensor, end: Tensor, answers: Any, y: Tensor, state: Any) -> Any:
            self.bm = answers
            return self.step(start, end, y, state)

        dt, problem = as_positive("dt", self.dt), getattr(self.sde, "problem", None)
        if problem is not None and not self.adaptive:
            warn_if_default_is_coarse(self.dt, problem)
        cells_per_step = 1 if "none" in self.levy_area_approximations else CELLS_PER_STEP
        try:
            with driver.transaction():
                if self.adaptive:
                    driver.refine(dt)
                    return stock.integrate(self, y0, ts, extra)
                times: Times = as_times(ts) if problem is None else problem.times
                if problem is not None:
                    outputs = driver.locate(times.negated() if mirrored else times, dt, cells_per_step)
                    warn_if_stages_bias(problem, self.sde.like_ours, step_times(driver, outputs, dt))
                return run_torchsde_solver(step, driver, y0, extra, times, ts, dt, cells_per_step, mirrored)
        finally:
            self.bm = bm

    approximations = (*stock.levy_area_approximations, "matched")
    return type(stock.__name__, (stock,), {"integrate": integrate, "levy_area_approximations": approximations})


# Made now, since Dynamo cannot trace the making of a class.
_ON_OUR_GRID = {
    stock: _on_our_grid(stock)
    for stock in {_stock_select(method, sde_type) for method in _STOCK_METHODS for sde_type in ("ito", "stratonovich")}
}


def _default_adjoint(sde: Any, method: Any, adjoint_method: Any) -> Any:
    if method == "reversible_heun":
        return _stock_default_adjoint(sde, method, adjoint_method)
    if adjoint_method is None and _is_ours(method):
        return method
    if adjoint_method == "adjoint_reversible_heun" and _is_ours(method):
        raise ValueError(
            f'adjoint_method="adjoint_reversible_heun" only undoes method="reversible_heun", but got {method!r}. '
            'Drop `adjoint_method`; "ees25" and "ees27" undo themselves.'
        )
    return _stock_default_adjoint(sde, method, adjoint_method)


class _Adjoint:
    """Stands in for torchsde's autograd function, and takes the same arguments."""

    @staticmethod
    def apply(sde: Any, ts: Tensor, dt: Any, bm: Any, solver: Any, method: Any, adjoint_method: Any, *rest: Any) -> Any:
        options = rest[4]
        if name := _boundary_in(options) or _boundary_in(vars(solver.options) if isinstance(solver, _Solver) else None):
            raise ValueError(
                f"`sdeint_adjoint` steps back, which cannot undo `{name}`. For little memory, use `sdeint` with "
                'the option "gradient": "checkpoint".'
            )
        is_ours = hasattr(sde, "problem") or _has_our_backward(sde, method, adjoint_method, options)
        apply = _our_adjoint if is_ours else _stock_adjoint.apply
        return apply(sde, ts, dt, bm, solver, method, adjoint_method, *rest)


@untraced
def _our_adjoint(
    sde: Any, ts: Tensor, dt: Any, bm: Any, solver: Any, method: Any, adjoint_method: Any, *rest: Any
) -> Any:
    adaptive, rtol, atol, dt_min, options, extras, y0, *tensors = rest
    problem: Problem | None = getattr(sde, "problem", None)
    backward_method = _backward_method(method, adjoint_method)
    carried, params = tuple(tensors[:extras]), tensors[extras:]
    problem = problem or Problem.checked(SDESpec.of_object(sde._base_sde, {}), y0, as_times(ts), as_driver(bm, y0))
    if not torch.is_grad_enabled():
        ys, carried = solver.integrate(y0, ts, carried)
        return ys, *carried
    frozen = tuple(p for p in sde.parameters() if not any(p is other for other in params))
    if problem.divergence is not None:  # which keeps every state, so that no method need step back
        compiles = solver.options.compile or as_flag("compile", options.get("compile", False))
        by_checkpoints = replace(solver.options, gradient="checkpoint", compile=compiles)
        ys, carried = solve(_for_adjoint(problem, params, carried, frozen), by_checkpoints)
        return ys, *carried
    if problem.driver.has_matched_areas and _reads_areas(method, problem) != _reads_areas(backward_method, problem):
        raise ValueError(
            f"Only one of `method` and adjoint_method={adjoint_method!r} reads the driver's matched areas, so the "
            'gradient would be that of another equation. Use method="area_rk", and name no `adjoint_method`.'
        )

    if not _has_our_backward(sde, method, adjoint_method, options):
        sde = sde.for_torchsde(y0.dtype) if isinstance(sde, _CheckedSDE) else sde
        if bm is None:  # two passes must see one path
            bm = new_brownian_interval(problem.driver, problem.times, as_positive("dt", dt), with_areas=True)
            problem = solver.problem = replace(problem, driver=as_driver(bm, y0))
        with problem.driver.transaction():
            results = _stock_adjoint.apply(sde, ts, dt, bm, solver, method, adjoint_method, *rest)
            check_torchsde_adjoint(problem.equation, problem.driver, problem.times, [*params, *frozen])
            keep_buffers_in_backward(results[0], problem.equation)
            return results

    if backward_method in _STOCK_METHODS:
        options = _usable_options(backward_method, options, ours=True)
    adapts = adaptive and adjoint_method != "adjoint_reversible_heun"
    tolerances = Tolerances.checked(rtol, atol, dt_min) if adapts else None
    ys, carried = solve_with_adjoint(
        _for_adjoint(problem, params, carried, frozen),
        forward=_options_of(solver, method, problem),
        backward=_checked_options(backward_method, dt, tolerances, options, problem),
        same_method=method == backward_method,
        by_torchsde=None if isinstance(solver, _Solver) else partial(solver.integrate, y0, ts, carried),
    )
    return ys, *carried


def _for_adjoint(
    problem: Problem, params: list[Tensor], carried: tuple[Tensor, ...], frozen: tuple[Tensor, ...]
) -> Problem:
    """As in torchsde, each of `params` gets a gradient, if only zero, and the `frozen` parameters get none."""
    equation = replace(problem.equation, start=with_zero_gradients(problem.equation.start, params))
    return replace(problem, equation=equation, carried=carried, frozen=frozen)


def _reads_areas(method: Any, problem: Problem) -> bool:
    if not _is_ours(method):
        return bool(method == "log_ode")
    return with_default(Options.checked(method, None, None, {}), method, problem).scheme.depth > 1


def _backward_method(method: Any, adjoint_method: Any) -> Any:
    return method if method == "reversible_heun" and adjoint_method == "adjoint_reversible_heun" else adjoint_method


def _has_our_backward(sde: Any, method: Any, adjoint_method: Any, options: Any) -> bool:
    backward_method = _backward_method(method, adjoint_method)
    # torchsde's backward pass takes every Itô equation to have a Stratonovich form, so our methods avoid it.
    lacks_form = sde.sde_type == "ito" and (
        _is_ours(method) or (hasattr(sde, "problem") and sde.problem.is_ito_beside_rough)
    )
    wanted = _has_our_option(options) or isinstance(method, _OnOurEngine) or lacks_form
    return _is_ours(backward_method) or (wanted and _has_twin(backward_method))


def _options_of(solver: Any, method: Any, problem: Problem) -> Options | None:
    """Those of our solver, or those that do the same as one of torchsde's, if there are any."""
    if isinstance(solver, _Solver):
        return solver.options
    if not _has_twin(method):
        return None
    tolerances = Tolerances.checked(solver.rtol, solver.atol, solver.dt_min) if solver.adaptive else None
    return _checked_options(method, solver.dt, tolerances, _usable_options(method, solver.options, True), problem)
