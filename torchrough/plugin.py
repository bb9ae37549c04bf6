"""The one place that touches torchsde's private modules. Calls that involve nothing of ours pass through."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import torch
import torchsde
from torch import Tensor
from torchsde._core import adjoint, base_sde, methods
from torchsde.settings import METHODS as TORCHSDE_METHODS

from .checks import as_flag, as_positive, warn
from .drivers.base import Driver
from .drivers.foreign import underlying
from .equation.meaning import check_logqp, warn_if_too_rough
from .equation.spelling import Spelling
from .schemes.full import FullTableau
from .schemes.methods import METHODS, TORCHSDE_SCHEMES, as_scheme
from .schemes.tableau import Tableau
from .solve.adjoint import check_stock_adjoint, retrace_outputs
from .solve.engine import FINER, Solution, brownian_interval, solve, unchanged_on_failure
from .solve.options import Options, Tolerances
from .solve.problem import Problem
from .solve.stock import run_stock
from .times import Times, as_times

_sdeint: Any = importlib.import_module("torchsde._core.sdeint")
_STOCK_METHODS = tuple(TORCHSDE_METHODS.all())
_OUR_OPTIONS = ("compile", "gradient", "progress")
_stock_check_contract, _stock_select = _sdeint.check_contract, methods.select
_stock_adjoint, _stock_default_adjoint = adjoint._SdeintAdjointMethod, adjoint._select_default_adjoint_method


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


def _has_twin(method: Any) -> bool:
    return isinstance(method, str) and method in TORCHSDE_SCHEMES


def _default_method(sde: Any) -> str:
    if getattr(sde, "sde_type", None) != "ito":
        return "midpoint"
    return "euler" if getattr(sde, "noise_type", None) == "general" else "srk"


def _usable_options(method: Any, options: Any, ours: bool) -> dict[str, Any]:
    """The options that one of torchsde's methods reads. torchsde drops any others in silence."""
    usable = (*(_OUR_OPTIONS if ours else ()), *(("grad_free",) if method == "milstein" else ()))
    if ignored := [key for key in options or {} if key not in usable and key != "grad_free"]:
        advice = f"Ours are {list(_OUR_OPTIONS)}, for our methods and for {list(TORCHSDE_SCHEMES)}."
        warn(f"torchsde's method {method!r} ignores the options {ignored}. {advice}")
    return {key: value for key, value in (options or {}).items() if key in usable}


def _is_ours(method: Any) -> bool:
    return isinstance(method, Tableau | FullTableau | _OnOurEngine) or (isinstance(method, str) and method in METHODS)


class _Spelled(base_sde.BaseSDE):
    """The user's functions under torchsde's own names."""

    def __init__(self, sde: Any, spelling: Spelling) -> None:
        super().__init__(spelling.noise_type, sde.sde_type)
        self._base_sde = sde
        self.__dict__.update(spelling.functions)


def _with_logqp(sde: Any, spelling: Spelling, y0: Tensor, bm: Any) -> Spelling:
    if missing := [name for name in "fgh" if name not in spelling.functions]:
        raise ValueError(f"logqp=True needs the methods f, g and h, but {missing} is missing. Define it.")
    check_logqp(underlying(bm))
    logqp = base_sde.SDELogqp(_Spelled(sde, spelling))
    if spelling.noise_type != "diagonal" or bm is None or bm.shape[-1] != y0.shape[1]:
        return replace(spelling, functions={"f": logqp.f, "g": logqp.g, "f_and_g": logqp.f_and_g})

    # torchsde wants a channel of noise for the log-ratio too, which it then ignores. Here it is optional.
    def g_prod(t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        return logqp.g(t, y) * torch.nn.functional.pad(dx, (0, 1))

    return replace(spelling, functions={"f": logqp.f, "g_prod": g_prod}, noise_type="general")


def _check_contract(
    sde: Any, y0: Any, ts: Any, bm: Any, method: Any, adaptive: Any, options: Any, names: Any, logqp: Any
) -> tuple[Any, ...]:
    our_driver = isinstance(underlying(bm), Driver)
    method = "heun3" if method is None and our_driver else method
    if _has_our_option(options) and (method is None or _has_twin(method)):
        method = _OnOurEngine(method or _default_method(sde))
    if method in _STOCK_METHODS and isinstance(options, dict) and (our_driver or _has_our_option(options)):
        options = _usable_options(method, options, _is_ours(method))
    if not our_driver and not _is_ours(method):
        return _stock_check_contract(sde, y0, ts, bm, method, adaptive, options, names, logqp)

    if not isinstance(y0, Tensor) or y0.ndim != 2:
        got = f"shape {tuple(y0.shape)}" if isinstance(y0, Tensor) else type(y0).__name__
        raise ValueError(f"`y0` must be a tensor of shape (batch, state), but got {got}. `rdeint` takes others.")
    if not isinstance(options, dict | None):
        raise ValueError(f'`options` must be a dict such as {{"compile": True}}, but got {options!r}.')
    times, spelling = as_times(ts, may_fall=True), Spelling.of_object(sde, names or {})
    if times.falling:
        raise ValueError(
            f"torchsde needs strictly increasing `ts`, but they fall from {times.values[0]} to "
            f"{times.values[-1]}. `torchrough.rdeint` solves backwards."
        )
    stated, start = spelling, y0
    if logqp:
        spelling, start = _with_logqp(sde, spelling, y0, bm), torch.nn.functional.pad(y0, (0, 1))
    problem = Problem.checked(spelling, start, times, bm)
    # torchsde's own methods take the length of a step from its two times.
    ts = torch.tensor(times.values, dtype=torch.float64 if times.blurred_in(y0.dtype) else y0.dtype, device=y0.device)
    if _is_ours(method):
        forward = base_sde.ForwardSDE(_Spelled(sde, spelling))
    else:
        stated = stated if logqp else problem.equation.spelling
        forward = _stock_check_contract(_Spelled(sde, stated), y0, ts, bm, method, adaptive, options, None, logqp)[0]
        warn_if_too_rough(problem.equation, underlying(bm), order=2)
    forward.problem = problem
    return forward, start, ts, bm, method, dict(options or {})


def _select(method: Any, sde_type: str) -> Callable[..., Any]:
    if _is_ours(method):
        return partial(_Solver, method)
    return _on_our_grid(_stock_select(method, sde_type))


class _Solver:
    """Our engine, behind the interface that `sdeint` expects of a solver."""

    def __init__(self, method: Any, *, sde: Any, bm: Any, dt: Any, adaptive: Any, options: Any, **limits: Any) -> None:
        tolerances = Tolerances.checked(**limits) if as_flag("adaptive", adaptive) else None
        self.problem: Problem = sde.problem
        self.options = Options.checked(method, dt, tolerances, options)

    @classmethod
    def like(cls, solver: Any, method: str, problem: Problem) -> "_Solver":
        """In place of one of torchsde's solvers."""
        settings = {name: getattr(solver, name) for name in ("bm", "dt", "adaptive", "rtol", "atol", "dt_min")}
        options = _usable_options(method, solver.options, ours=True)
        return cls(method, sde=SimpleNamespace(problem=problem), options=options, **settings)

    def init_extra_solver_state(self, t0: Tensor, y0: Tensor) -> tuple[()]:
        return ()

    def integrate(self, y0: Tensor, ts: Tensor, extra: Any) -> Solution:
        return solve(replace(self.problem, carried=tuple(extra)), self.options)


@cache
def _on_our_grid(stock: Any) -> type:
    """The stock solver, which takes our steps when the driver is ours: its own clock drifts off the grid."""

    def integrate(self: Any, y0: Tensor, ts: Tensor, extra: Any) -> Any:
        bm, mirrored = self.bm, isinstance(self.bm, torchsde.ReverseBrownian)
        driver = bm.base_brownian if mirrored else bm
        if not isinstance(driver, Driver):
            return stock.integrate(self, y0, ts, extra)

        def step(start: Tensor, end: Tensor, answers: Any, y: Tensor, state: Any) -> Any:
            self.bm = answers
            return self.step(start, end, y, state)

        dt, problem = as_positive("dt", self.dt), getattr(self.sde, "problem", None)
        reads_areas = "none" not in self.levy_area_approximations
        try:
            with driver._transaction():
                if self.adaptive:
                    driver._prepare_steps(dt, 1)
                    return stock.integrate(self, y0, ts, extra)
                times: Times = as_times(ts) if problem is None else problem.times
                return run_stock(step, driver, y0, extra, times, ts.dtype, dt, FINER if reads_areas else 1, mirrored)
        finally:
            self.bm = bm

    return type(stock.__name__, (stock,), {"integrate": integrate})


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
        def by_torchsde() -> Any:
            return _stock_adjoint.apply(sde, ts, dt, bm, solver, method, adjoint_method, *rest)

        adaptive, rtol, atol, dt_min, options, extras, y0, *tensors = rest
        problem: Problem | None = getattr(sde, "problem", None)
        undoes_itself = method == "reversible_heun" and adjoint_method == "adjoint_reversible_heun"
        backward_method = method if undoes_itself else adjoint_method
        # torchsde's backward pass takes every Itô equation to have a Stratonovich form.
        wants_twin = _has_our_option(options) or isinstance(method, _OnOurEngine)
        wants_twin = wants_twin or (_is_ours(method) and sde.sde_type == "ito")
        our_backward = _is_ours(adjoint_method) or (wants_twin and _has_twin(backward_method))
        if problem is None and not our_backward:
            return by_torchsde()
        state, params = tuple(tensors[:extras]), tensors[extras:]
        problem = problem or Problem.checked(Spelling.of_object(sde._base_sde, {}), y0, as_times(ts), bm)
        if not torch.is_grad_enabled():
            ys, state = solver.integrate(y0, ts, state)
            return ys, *state

        frozen = [p for p in sde.parameters() if not any(p is other for other in params)]
        if backward_method in _STOCK_METHODS and our_backward:
            options = _usable_options(backward_method, options, ours=True)
        tolerances = Tolerances.checked(rtol, atol, dt_min) if adaptive and our_backward else None
        backward = Options.checked(backward_method, dt, tolerances, options) if our_backward else None

        def in_one_pass(problem: Problem, gradient: str) -> tuple[Tensor, ...]:
            forward = (solver if isinstance(solver, _Solver) else _Solver.like(solver, method, problem)).options
            compile = forward.compile or (backward is not None and backward.compile)
            both = replace(forward, gradient=gradient, compile=compile)
            ys, carried = solve(replace(problem, carried=state), both, frozen)
            return ys, *carried

        has_scheme = isinstance(solver, _Solver) or _has_twin(method)
        modes = [chosen.gradient for chosen in (solver.options, backward) if isinstance(chosen, Options)]
        left_point = backward is not None and backward.scheme.takes_ito and sde.sde_type == "ito"
        if has_scheme and ("checkpoint" in modes or left_point):
            return in_one_pass(problem, "checkpoint")
        if our_backward and method == backward_method and (undoes_itself or not adaptive):
            return in_one_pass(problem, "adjoint")
        if backward is not None and backward.scheme.carries_state:
            raise ValueError(
                f'adjoint_method="reversible_heun" only undoes itself, but the method is {method!r}. Drop it.'
            )

        if bm is None:  # two passes must see one path
            bm = brownian_interval(problem, as_positive("dt", dt), with_areas=True)
            problem = solver.problem = replace(problem, bm=bm)
        with unchanged_on_failure(bm):
            if backward is None:
                results = by_torchsde()
                check_stock_adjoint(problem, [*params, *frozen])
                return results
            with torch.no_grad():
                ys, carried = solver.integrate(y0, ts, state)
            ys = retrace_outputs(problem, backward, frozen, ys)
            return in_one_pass(problem, "checkpoint") if ys is None else (ys, *carried)
