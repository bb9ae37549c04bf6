"""The checked options of a solve: everything but its equation, times and driver."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch

from ..checks import as_choice, as_flag, as_positive
from ..precision import in_full_precision
from ..schemes.base import Scheme
from ..schemes.methods import METHODS, TORCHSDE_SCHEMES, as_scheme
from ..schemes.milstein import Milstein
from ..schemes.taylor import Taylor
from ..schemes.wong_zakai import WongZakai
from ..solve.adaptive import Tolerances


@dataclass(frozen=True)
class Options:
    """How to solve: the scheme, the steps, the loop and the gradient mode."""

    scheme: Scheme
    dt: float | None
    adaptive: Tolerances | None
    compile: bool
    gradient: str  # the user's choice, or "adjoint": "reversible" for any scheme
    progress: bool
    lift: Any
    exact_times: bool = False  # whether the field gets them even where it jumps, as it does in torchsde

    def precision(self, device: torch.device) -> AbstractContextManager[None]:
        return nullcontext() if self.scheme.allows_autocast else in_full_precision(device)

    @classmethod
    def checked(cls, method: Any, dt: Any, adaptive: Tolerances | None, options: dict[str, Any]) -> "Options":
        given = {"compile": False, "gradient": "backprop", "progress": False, "lift": None, "tolerance": None}
        scheme = as_scheme(method)
        given |= {"grad_free": False} if isinstance(scheme, Milstein) else {}
        for key, value in options.items():
            given[as_choice("An option", key, given)] = value
        if given.get("grad_free"):
            scheme = Milstein(grad_free=True)
        gradient = as_choice("gradient", given["gradient"], ("backprop", "checkpoint", "reversible"))
        if gradient == "reversible" and not scheme.reversible:
            reversible = [name for name, other in (METHODS | TORCHSDE_SCHEMES).items() if other.reversible]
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
        compile, progress = (as_flag(name, given[name]) for name in ("compile", "progress"))
        return cls(scheme, dt, adaptive, compile, gradient, progress, given["lift"])
