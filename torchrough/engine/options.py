"""The checked options of a solve: everything but its equation, times and driver."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..checks import as_choice, as_flag, as_positive
from ..equation.facts import FieldFacts
from ..equation.time_use import may_read_time
from ..loops.adaptive import Tolerances
from ..loops.boundary import StateFunction
from ..precision import in_full_precision
from ..schemes.base import Scheme
from ..schemes.full import Full
from ..schemes.methods import METHODS, TORCHSDE_SCHEMES, Method, as_scheme
from ..schemes.milstein import Milstein
from ..schemes.taylor import Taylor
from ..schemes.wong_zakai import WongZakai
from ..torch_compat.functorch import inside_vmap
from .given_lift import GivenLift

_DEFAULTS: dict[str, object] = {"compile": False, "gradient": "backprop", "progress": False}
_DEFAULTS |= dict.fromkeys(("lift", "tolerance", "stop", "project", "linear"))
_GRAD_FREE = Milstein(grad_free=True)


@dataclass(frozen=True)
class Options:
    """How to solve: the scheme, the steps, the loop and the gradient mode."""

    scheme: Scheme  # heun3 if none is named, which decides the same checks as any other default
    is_named: bool
    dt: float | None
    adaptive: Tolerances | None
    compile: bool
    gradient: str | None  # the user's choice if there is one, or "adjoint": "reversible" for any scheme
    progress: bool
    lift: GivenLift | None
    stop: StateFunction | None
    project: StateFunction | None
    linear: object  # as the user gave it
    shape: tuple[int, ...]  # of the user's `y0`
    exact_times: bool  # whether the field gets them even where it jumps, as it does in torchsde

    @property
    def has_boundary(self) -> bool:
        return self.stop is not None or self.project is not None

    @property
    def is_stiff(self) -> bool:
        return self.linear is not None or self.scheme.traits.varies_stages

    @property
    def key(self) -> Hashable | None:
        """All of them that a plan depends on, or None if it depends on the path or holds the user's code."""
        if self.adaptive is not None or isinstance(self.scheme, Full):
            return None
        return self.scheme, self.is_named, self.dt, self.exact_times, self.compile, self.is_stiff

    def precision(self, device: torch.device) -> AbstractContextManager[None]:
        allows_autocast = self.scheme.traits.allows_autocast and self.linear is None
        return nullcontext() if allows_autocast else in_full_precision(device)

    def time_warnings(self, facts: FieldFacts) -> Iterator[str]:
        """The user's functions get `t` in the state's dtype, and float32 cannot tell timestamps apart."""
        if not facts.times.blurred_in(facts.equation.t.dtype):
            return
        first, last = facts.times.values[[0, -1]].tolist()
        for name, function in (("stop", self.stop), ("project", self.project)):
            if function is not None and may_read_time(function):
                yield (
                    f"`{name}` gets `t` in float32, like the state, which cannot tell the times from {first} to {last} "
                    "well apart. Start time at 0, or solve in float64."
                )
        if not inside_vmap() and facts.changes_with_time():
            yield (
                f"The field gets `t` in float32, like the state, which rounds the times from {first} to {last} to "
                f"multiples of {abs(np.spacing(np.float32(last))):g}. Start time at 0, or solve in float64."
            )

    @classmethod
    def checked(
        cls,
        method: Method | None,
        dt: object,
        adaptive: Tolerances | None,
        options: Mapping[str, object],
        shape: tuple[int, ...] = (),
        exact_times: bool = False,
    ) -> "Options":
        given: dict[str, Any] = dict(_DEFAULTS)
        is_named, method = method is not None, "heun3" if method is None else method
        scheme = as_scheme(method)
        given |= {"grad_free": False} if isinstance(scheme, Milstein) else {}
        for key, value in options.items():
            given[as_choice("An option", key, given)] = value
        if given.get("grad_free"):
            scheme = _GRAD_FREE
        gradient: str | None = as_choice("gradient", given["gradient"], ("backprop", "checkpoint", "reversible"))
        if (linear := given["linear"]) is not None or scheme.traits.varies_stages:
            is_named = True
            _check_stiff(method, linear is not None, scheme, adaptive)
        for name in ("stop", "project"):
            if given[name] is not None:
                _check_boundary(name, given[name], scheme, gradient, adaptive)
        if gradient == "reversible" and not scheme.traits.reversible:
            reversible = [name for name, other in (METHODS | TORCHSDE_SCHEMES).items() if other.traits.reversible]
            raise ValueError(
                f'gradient="reversible" needs a method that undoes itself, and {method!r} does not. Use one of '
                f'{reversible}, or gradient="checkpoint".'
            )
        if given["lift"] is not None and (not isinstance(scheme, Taylor) or adaptive):
            raise ValueError(f'`lift` is for "taylor2" and "taylor3" with fixed steps, but got {method!r}. Drop it.')
        if given["tolerance"] is not None:
            if not isinstance(scheme, WongZakai):
                raise ValueError(f'`tolerance` is for "wong_zakai", but the method is {method!r}. Drop it.')
            scheme = WongZakai(as_positive("tolerance", given["tolerance"]))
        dt = None if dt is None else as_positive("dt", dt)
        gradient = gradient if "gradient" in options else None
        compile, progress = (as_flag(name, given[name]) for name in ("compile", "progress"))
        lift, stop, project = given["lift"], given["stop"], given["project"]
        rest = lift, stop, project, linear, shape, exact_times
        return cls(scheme, is_named, dt, adaptive, compile, gradient, progress, *rest)


def _check_stiff(method: Method, has_linear: bool, scheme: Scheme, adaptive: Tolerances | None) -> None:
    if has_linear and scheme not in (METHODS["heun3"], TORCHSDE_SCHEMES["euler"]):
        raise ValueError(
            f'`linear` is for "heun3" and "euler", but the method is {method!r}. Use one of those, or add the linear '
            "part to the drift."
        )
    if adaptive:
        who = "`linear`" if has_linear else 'method="rkc"'
        raise ValueError(f"{who} takes fixed steps. Drop `adaptive=True`, and choose `dt`.")


def _check_boundary(
    name: str, function: object, scheme: Scheme, gradient: str | None, adaptive: Tolerances | None
) -> None:
    if not callable(function):
        example = "y[:, 0] >= 1" if name == "stop" else "y.abs()"
        raise ValueError(f"`{name}` must be a function such as `lambda t, y: {example}`, but got {function!r}.")
    if gradient == "reversible":
        raise ValueError(f'gradient="reversible" steps back, which cannot undo `{name}`. Use gradient="checkpoint".')
    if adaptive:
        raise ValueError(
            f"`{name}` acts between steps, and adaptive steps can be of any length where the field varies little, so "
            "they would step over a boundary. Drop `adaptive=True`, and choose `dt`."
        )
    if name == "project" and scheme.traits.carries_state:
        raise ValueError(
            '`project` cannot be used with "reversible_heun", whose second state would not be projected. Use a '
            'method such as "midpoint" or "heun3".'
        )
