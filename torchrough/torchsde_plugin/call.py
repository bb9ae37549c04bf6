"""A call of `sdeint` or `sdeint_adjoint` that involves something of ours, checked, with the route that it takes."""

import enum
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchsde._core.base_sde import ForwardSDE

from ..checks import warn
from ..drivers.adapters import as_driver, is_our_path
from ..drivers.volterra import VolterraDriver
from ..engine.problem import Problem
from ..equation.spec import SDESpec
from ..equation.trials import trial
from ..equation.well_posedness import convergence_warnings
from ..precision import undo_autocast
from ..schemes.full import FullTableau
from ..schemes.methods import METHODS, TORCHSDE_SCHEMES, Method
from ..schemes.tableau import Tableau
from ..times import Times, as_tensor_like, as_times
from ..untraced import refuse_export, untraced
from .logqp import NamedSDE, has_brownian_logqp, with_idle_component, with_logqp
from .stock import STOCK

OUR_OPTIONS = ("compile", "gradient", "progress", "stop", "project", "linear")
UserOptions = Mapping[str, object] | None


class Route(enum.Enum):
    """Whose code takes the steps."""

    TORCHSDE = enum.auto()  # torchsde's alone, as if we were not imported
    TORCHSDE_ON_OUR_GRID = enum.auto()  # its solver's step, in our loop
    ENGINE = enum.auto()


class MethodKind(enum.Enum):
    """Whose the method of a call is."""

    NONE = enum.auto()
    OURS = enum.auto()
    PORTED = enum.auto()  # torchsde's, and the engine has it too
    OTHER = enum.auto()

    @staticmethod
    def of(method: object) -> "MethodKind":
        if isinstance(method, str):
            if method in METHODS:
                return MethodKind.OURS
            return MethodKind.PORTED if method in TORCHSDE_SCHEMES else MethodKind.OTHER
        if isinstance(method, (Tableau, FullTableau)):  # torch 2.9 cannot trace a union of classes
            return MethodKind.OURS
        return MethodKind.NONE if method is None else MethodKind.OTHER


_THEIRS, _GRID, _ENGINE = Route.TORCHSDE, Route.TORCHSDE_ON_OUR_GRID, Route.ENGINE
# For a call with: nothing else of ours; one of our options; one of our drivers; both.
_ROUTES = {
    MethodKind.NONE: (_THEIRS, _ENGINE, _ENGINE, _ENGINE),
    MethodKind.OURS: (_ENGINE, _ENGINE, _ENGINE, _ENGINE),
    MethodKind.PORTED: (_THEIRS, _ENGINE, _GRID, _ENGINE),
    MethodKind.OTHER: (_THEIRS, _THEIRS, _GRID, _GRID),
}


@dataclass(frozen=True)
class Call:
    """It takes the place of `sde` inside torchsde, which asks it for its types and its parameters alone."""

    route: Route
    sde: Any
    method: Method | None  # None for our default
    problem: Problem
    shape: tuple[int, ...]  # of the user's `y0`
    noise_type: str | None
    sde_type: str
    unchecked_spec: SDESpec
    checked_by_torchsde: ForwardSDE | None = None

    def parameters(self) -> Iterable[Tensor]:
        return self.sde.parameters() if isinstance(self.sde, torch.nn.Module) else ()

    def for_torchsde(self, dtype: torch.dtype) -> ForwardSDE:
        """Made on demand, since its modules are slow to make."""
        return self.checked_by_torchsde or ForwardSDE(NamedSDE(self.sde, self.unchecked_spec, dtype))


def has_our_option(options: object) -> bool:
    return isinstance(options, dict) and any(key in options for key in OUR_OPTIONS)


def is_ported(method: object) -> bool:
    return MethodKind.of(method) is MethodKind.PORTED


def first_given(options: object, *names: str) -> str | None:
    given = options if isinstance(options, dict) else {}
    return next((name for name in names if given.get(name) is not None), None)


def usable_options(method: object, options: UserOptions, on_engine: bool) -> dict[str, object]:
    """The options that one of torchsde's methods reads. torchsde drops any others in silence."""
    if not on_engine and first_given(options, "linear"):
        raise ValueError(f'torchsde\'s method {method!r} cannot take `linear`. Use "heun3" or "euler".')
    if not on_engine and (name := first_given(options, "stop", "project")):
        raise ValueError(
            f"torchsde's method {method!r} cannot take `{name}`. Use one of ours, or one of {list(TORCHSDE_SCHEMES)}."
        )
    usable = (*(OUR_OPTIONS if on_engine else ()), *(("grad_free",) if method == "milstein" else ()))
    if ignored := [key for key in options or {} if key not in usable and key != "grad_free"]:
        advice = f"Ours are {list(OUR_OPTIONS)}, for our methods and for {list(TORCHSDE_SCHEMES)}."
        warn(f"torchsde's method {method!r} ignores the options {ignored}. {advice}")
    return {key: value for key, value in (options or {}).items() if key in usable}


def check_contract(
    sde: Any,
    y0: object,
    ts: object,
    bm: object,
    method: Method | None,
    adaptive: bool,
    options: UserOptions,
    names: dict[str, str] | None,
    logqp: bool,
) -> tuple[object, ...]:
    """In place of torchsde's. An outer `torch.compile` traces this far, and sees a plain call as without us."""
    is_plain = not (is_our_path(bm) or has_our_option(options) or MethodKind.of(method) is MethodKind.OURS)
    return (STOCK.check_contract if is_plain else _check)(sde, y0, ts, bm, method, adaptive, options, names, logqp)


@untraced
def _check(
    sde: Any,
    y0: object,
    ts: object,
    bm: object,
    method: Method | None,
    adaptive: bool,
    options: UserOptions,
    names: dict[str, str] | None,
    logqp: bool,
) -> tuple[object, ...]:
    our_driver = is_our_path(bm)
    route = _ROUTES[MethodKind.of(method)][has_our_option(options) + 2 * our_driver]
    if (has_linear := first_given(options, "linear")) and logqp:
        raise ValueError('logqp=True cannot take `linear`. Add the linear part to `f` and `h`, and use method="rkc".')
    if method is None and not (our_driver or has_linear):
        method = _torchsdes_default(sde)
    if method in STOCK.methods and isinstance(options, dict):
        options = usable_options(method, options, route is Route.ENGINE)
    if route is Route.TORCHSDE:
        return STOCK.check_contract(sde, y0, ts, bm, method, adaptive, options, names, logqp)

    refuse_export(draws_noise=bm is None)
    y0, times = _checked_arguments(y0, ts, options)
    spec, driver = SDESpec.of_object(sde, names or {}), as_driver(bm, y0)
    law, start = driver.law(), torch.nn.functional.pad(y0, (0, 1)) if logqp else y0
    if y0.is_complex() and bm is None and is_ported(method) and not logqp:
        warn("With our options the noise of a complex state is real, and torchsde's own is complex. Pass a real `bm`.")
    if logqp and not has_brownian_logqp(spec, y0, law):
        _refuse_without_every_step(method, adaptive)
        if spec.noise_type == "diagonal" and driver.shape == start.shape:
            problem = Problem.checked(with_idle_component(spec), start, times, driver, law).with_divergence()
        else:
            problem = Problem.checked(spec, y0, times, driver, law).with_divergence()
    else:
        spec = with_logqp(sde, spec, y0, driver, method) if logqp else spec
        problem = Problem.checked(spec, start, times, driver, law)
    # torchsde's solvers give no state at every step, want a channel for the log-ratio, and know no rough channel.
    lacks_channel, leaks = logqp and "g" not in spec.functions, method == "milstein" and problem.is_ito_beside_rough
    if is_ported(method) and (problem.divergence is not None or lacks_channel or leaks):
        route = Route.ENGINE
    # torchsde's own methods take the length of a step from its two times.
    like = problem.equation.t
    ts = torch.from_numpy(times.values) if times.blurred_in(like.dtype) else as_tensor_like(times.values, like)
    theirs = (
        None if route is Route.ENGINE else _checked_by_torchsde(sde, problem, start, ts, bm, method, adaptive, options)
    )
    call = Call(route, sde, method, problem, tuple(y0.shape), spec.noise_type, sde.sde_type, spec, theirs)
    return call, start, ts, bm, method, dict(options or {})


def _torchsdes_default(sde: object) -> str:
    if getattr(sde, "sde_type", None) != "ito":
        return "midpoint"
    return "euler" if getattr(sde, "noise_type", None) == "general" else "srk"


def _checked_arguments(y0: object, ts: object, options: object) -> tuple[Tensor, Times]:
    if not isinstance(y0, Tensor) or y0.ndim != 2:
        got = f"shape {tuple(y0.shape)}" if isinstance(y0, Tensor) else type(y0).__name__
        raise ValueError(f"`y0` must be a tensor of shape (batch, state), but got {got}. `rdeint` takes others.")
    if options is not None and not isinstance(options, dict):
        raise ValueError(f'`options` must be a dict such as {{"compile": True}}, but got {options!r}.')
    if (times := as_times(ts, may_fall=True)).falling:
        raise ValueError(
            f"torchsde needs strictly increasing `ts`, but they fall from {times.values[0]} to "
            f"{times.values[-1]}. `torchrough.rdeint` solves backwards."
        )
    return undo_autocast(y0), times


def _refuse_without_every_step(method: object, adaptive: bool) -> None:
    """`logqp` on fBm needs the state at every step of a fixed grid."""
    if adaptive:
        raise ValueError(
            "logqp=True on fBm is a divergence on a fixed grid, and adaptive steps depend on the noise. Drop "
            "`adaptive=True`, and choose `dt`."
        )
    if MethodKind.of(method) is MethodKind.OTHER:
        raise ValueError(
            f"logqp=True on fBm cannot use the method {method!r}. Use one of ours, or one of {list(TORCHSDE_SCHEMES)}."
        )


def _checked_by_torchsde(
    sde: object, problem: Problem, y0: Tensor, ts: Tensor, bm: object, method: object, adaptive: bool, options: object
) -> ForwardSDE:
    if method in ("srk", "log_ode") and isinstance(bm, VolterraDriver):
        raise ValueError(
            f"torchsde's {method!r} needs a Lévy area, which a VolterraDriver does not have. Name no method, or "
            'use "euler" for an Itô equation.'
        )
    named = NamedSDE(sde, problem.equation.spec, y0.dtype)
    with trial(problem.equation.spec, y0.device):
        # The times are checked already, and torchsde would read each from the device.
        ends = ts[:: max(len(ts) - 1, 1)]
        forward, *_ = STOCK.check_contract(named, y0.clone(), ends, bm, method, adaptive, options, None, False)
    order = 1 if method == "euler" else 2
    for message in convergence_warnings(problem.facts(), problem.law, order, reads_areas=method == "log_ode"):
        warn(message)
    return forward
