"""`sdeint_adjoint`: whose backward pass a call gets, and ours."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import as_flag, as_positive
from ..drivers.adapters import as_driver
from ..drivers.discrete_path import ControlType
from ..drivers.torchsde_brownian import new_brownian_interval
from ..engine.adjoint import solve_with_adjoint
from ..engine.default_method import default_scheme
from ..engine.options import Options
from ..engine.problem import Problem
from ..engine.solve import solve
from ..equation.spec import SDESpec
from ..gradients.adjoint import check_torchsde_adjoint, keep_buffers_in_backward, with_zero_gradients
from ..loops.adaptive import Tolerances
from ..schemes.methods import Method, as_scheme
from ..times import as_times
from ..untraced import untraced
from .call import Call, MethodKind, Route, first_given, has_our_option, is_ported, usable_options
from .grid_solver import Carried
from .solvers import EngineSolver, OnOurGrid, checked_options
from .stock import STOCK


class Arguments(NamedTuple):
    """Those of torchsde's autograd function, up to the tensors that it may differentiate in."""

    sde: Any
    ts: Tensor
    dt: float
    bm: object
    solver: Any
    method: Method | None
    adjoint_method: Method | None  # None if the engine runs the same method backwards
    adaptive: bool
    rtol: float
    atol: float
    dt_min: float
    options: dict[str, object]
    count_carried: int

    @property
    def on_engine(self) -> bool:
        return isinstance(self.sde, Call) and self.sde.route is Route.ENGINE

    @property
    def backward_method(self) -> Method | None:
        undoes_itself = self.method == "reversible_heun" and self.adjoint_method == "adjoint_reversible_heun"
        return self.method if undoes_itself or self.adjoint_method is None else self.adjoint_method

    @property
    def has_our_backward(self) -> bool:
        if not is_ported(self.backward_method):
            return MethodKind.of(self.backward_method) is not MethodKind.OTHER
        # torchsde's backward pass takes every Itô equation to have a Stratonovich form, so our methods avoid it.
        is_beside_rough = isinstance(self.sde, Call) and self.sde.problem.is_ito_beside_rough
        lacks_form = self.sde.sde_type == "ito" and (self.on_engine or is_beside_rough)
        return has_our_option(self.options) or (self.on_engine and is_ported(self.method)) or lacks_form


def default_adjoint(sde: object, method: Method | None, adjoint_method: Method | None) -> Method | None:
    if not isinstance(sde, Call) or sde.route is not Route.ENGINE or method == "reversible_heun":
        return STOCK.default_adjoint(sde, method, adjoint_method)
    if adjoint_method == "adjoint_reversible_heun":
        raise ValueError(
            'adjoint_method="adjoint_reversible_heun" only undoes method="reversible_heun", but got '
            f'{method or "heun3"!r}. Drop `adjoint_method`; "ees25" and "ees27" undo themselves.'
        )
    return adjoint_method


class AdjointFunction:
    """Stands in for torchsde's autograd function, and takes the same arguments."""

    @staticmethod
    def apply(*given: Any) -> Sequence[Tensor]:
        count = len(Arguments._fields)
        arguments = Arguments(*given[:count])
        forward = vars(arguments.solver.options) if isinstance(arguments.solver, EngineSolver) else None
        if name := first_given(arguments.options, "stop", "project") or first_given(forward, "stop", "project"):
            raise ValueError(
                f"`sdeint_adjoint` steps back, which cannot undo `{name}`. For little memory, use `sdeint` with "
                'the option "gradient": "checkpoint".'
            )
        if isinstance(arguments.sde, Call) or arguments.has_our_backward:
            return _apply(arguments, *given[count:])
        return STOCK.adjoint.apply(*given)


@untraced
def _apply(arguments: Arguments, y0: Tensor, *tensors: Tensor) -> Sequence[Tensor]:
    sde, ts, solver, options = arguments.sde, arguments.ts, arguments.solver, arguments.options
    carried, params = tensors[: arguments.count_carried], tensors[arguments.count_carried :]
    if not torch.is_grad_enabled():
        ys, carried = solver.integrate(y0, ts, carried)
        return ys, *carried
    if isinstance(sde, Call):
        problem = sde.problem
    else:
        problem = Problem.checked(SDESpec.of_object(sde._base_sde, {}), y0, as_times(ts), as_driver(arguments.bm, y0))
    frozen = tuple(p for p in sde.parameters() if not any(p is other for other in params))
    method, backward_method = arguments.method, arguments.backward_method
    # No method can step back through stiff damping, and `logqp` keeps every state, so that none need do so.
    if problem.divergence is not None or (isinstance(solver, EngineSolver) and solver.options.is_stiff):
        compiles = solver.options.compile or as_flag("compile", options.get("compile", False))
        gradient = "backprop" if "backprop" in (solver.options.gradient, options.get("gradient")) else "checkpoint"
        forward = replace(solver.options, gradient=gradient, compile=compiles)
        outcome = solve(_for_adjoint(problem, params, carried, frozen), forward)
        return outcome.ys, *outcome.carried
    if first_given(options, "linear") or (backward_method == "rkc" and as_scheme("rkc").traits.varies_stages):
        raise ValueError(
            'The backward pass alone cannot take "rkc" or `linear`. Give them as `method` or in `options`, and the '
            "gradient is that of those steps."
        )
    if problem.law.has_matched_areas and _reads_areas(method, problem) != _reads_areas(backward_method, problem):
        raise ValueError(
            f"Only one of `method` and adjoint_method={arguments.adjoint_method!r} reads the driver's matched areas, "
            'so the gradient would be that of another equation. Use method="area_rk", and name no `adjoint_method`.'
        )
    if not arguments.has_our_backward:
        return _by_torchsde(arguments, problem, y0, tensors, [*params, *frozen])

    if backward_method in STOCK.methods:
        options = usable_options(backward_method, options, on_engine=True)
    adapts = arguments.adaptive and arguments.adjoint_method != "adjoint_reversible_heun"
    tolerances = Tolerances.checked(arguments.rtol, arguments.atol, arguments.dt_min) if adapts else None
    outcome = solve_with_adjoint(
        _for_adjoint(problem, params, carried, frozen),
        forward=_options_of(solver, method),
        backward=checked_options(backward_method, arguments.dt, tolerances, options),
        same_method=(method or "heun3") == (backward_method or "heun3"),
        by_torchsde=None if isinstance(solver, EngineSolver) else partial(solver.integrate, y0, ts, carried),
    )
    return outcome.ys, *outcome.carried


def _by_torchsde(
    arguments: Arguments, problem: Problem, y0: Tensor, tensors: Sequence[Tensor], known: Sequence[Tensor]
) -> Sequence[Tensor]:
    """torchsde's own backward pass, after a forward pass of ours or on our driver."""
    arguments = arguments._replace(sde=arguments.sde.for_torchsde(y0.dtype))
    if arguments.bm is None:  # two passes must see one path
        bm = new_brownian_interval(problem.driver, problem.times, as_positive("dt", arguments.dt), ControlType(depth=2))
        problem = replace(problem, driver=as_driver(bm, y0))
        arguments = arguments._replace(bm=bm, solver=replace(arguments.solver, problem=problem))
    with problem.driver.transaction():
        results = STOCK.adjoint.apply(*arguments, y0, *tensors)
        check_torchsde_adjoint(problem.equation, problem.driver, problem.times, known)
        keep_buffers_in_backward(results[0], problem.equation)
        return results


def _for_adjoint(problem: Problem, params: Sequence[Tensor], carried: Carried, frozen: tuple[Tensor, ...]) -> Problem:
    """As in torchsde, each of `params` gets a gradient, if only zero, and the `frozen` parameters get none."""
    equation = replace(problem.equation, start=with_zero_gradients(problem.equation.start, params))
    return replace(problem, equation=equation, carried=carried, frozen=frozen)


def _reads_areas(method: Method | None, problem: Problem) -> bool:
    if MethodKind.of(method) is MethodKind.OTHER:
        return method == "log_ode"
    return (default_scheme(problem.facts(), problem.law) if method is None else as_scheme(method)).depth > 1


def _options_of(solver: Any, method: Method | None) -> Options | None:
    """Those of our solver, or those that do the same as one of torchsde's, if there are any."""
    if isinstance(solver, EngineSolver):
        return solver.options
    if not is_ported(method):
        return None
    stock = solver.stock if isinstance(solver, OnOurGrid) else solver
    tolerances = Tolerances.checked(stock.rtol, stock.atol, stock.dt_min) if stock.adaptive else None
    return checked_options(method, stock.dt, tolerances, usable_options(method, stock.options, on_engine=True))
