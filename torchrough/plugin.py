"""The one place that touches torchsde's private modules. Calls that involve nothing of ours pass through."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
import torchsde
from torch import Tensor
from torchsde._core import adjoint, base_sde, methods
from torchsde.settings import METHODS as TORCHSDE_METHODS

from .checks import as_choice, as_flag, as_positive
from .drivers.base import Driver
from .drivers.foreign import underlying
from .equation.meaning import check_logqp, warn_if_too_rough
from .equation.spelling import Spelling
from .schemes.full import FullTableau
from .schemes.methods import METHODS, as_scheme
from .schemes.tableau import Tableau
from .solve.adjoint import check_stock_adjoint, solve_with_adjoint
from .solve.engine import FINER, brownian_interval, solve, unchanged_on_failure
from .solve.options import Options, Tolerances
from .solve.problem import Problem
from .solve.stock import run_stock
from .times import Times, as_times

_sdeint: Any = importlib.import_module("torchsde._core.sdeint")
_STOCK_METHODS = tuple(TORCHSDE_METHODS.all())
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


def _is_ours(method: Any) -> bool:
    return isinstance(method, Tableau | FullTableau) or (isinstance(method, str) and method in METHODS)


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
        for key in options or {}:
            as_choice(f"An option of torchsde's {method!r}", key, ("grad_free",))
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

    def init_extra_solver_state(self, t0: Tensor, y0: Tensor) -> tuple[()]:
        return ()

    def integrate(self, y0: Tensor, ts: Tensor, extra: Any) -> tuple[Tensor, tuple[()]]:
        if len(extra):
            raise ValueError(f"This method keeps no state, but got {len(extra)} tensor(s). Drop `extra_solver_state`.")
        return solve(self.problem, self.options), ()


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

        problem: Problem | None = getattr(sde, "problem", None)
        if problem is None and not _is_ours(adjoint_method):
            return by_torchsde()
        adaptive, rtol, atol, dt_min, options, extras, y0, *tensors = rest
        state, params = tuple(tensors[:extras]), tensors[extras:]
        problem = problem or Problem.checked(Spelling.of_object(sde._base_sde, {}), y0, as_times(ts), bm)
        if isinstance(solver, _Solver) and solver.options.gradient == "checkpoint":
            raise ValueError('`sdeint_adjoint` has its own backward pass. Use `sdeint` for gradient="checkpoint".')
        if not torch.is_grad_enabled():
            ys, state = solver.integrate(y0, ts, state)
            return ys, *state

        frozen = [p for p in sde.parameters() if not any(p is other for other in params)]
        one_pass = method == adjoint_method and not state and not adaptive
        if bm is None and not one_pass:  # two passes must see one path
            bm = brownian_interval(problem, as_positive("dt", dt), with_areas=True)
            problem = solver.problem = replace(problem, bm=bm)
        with unchanged_on_failure(bm):
            if not _is_ours(adjoint_method):
                results = by_torchsde()
                check_stock_adjoint(problem, [*params, *frozen])
                return results
            tolerances = Tolerances.checked(rtol, atol, dt_min) if adaptive else None
            backward = Options.checked(adjoint_method, dt, tolerances, options)
            if one_pass:
                both = replace(solver.options, compile=solver.options.compile or backward.compile)
                return (solve_with_adjoint(problem, both, frozen, None),)
            with torch.no_grad():
                ys, state = solver.integrate(y0, ts, state)
            return solve_with_adjoint(problem, backward, frozen, ys), *state
