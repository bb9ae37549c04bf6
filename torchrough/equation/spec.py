"""The user's equation: its functions under torchsde's names, its noise type and its calculus."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from types import MethodType
from typing import Any

from torch import nn

from ..checks import as_choice
from .owners import modules_behind

NOISE_TYPES = ("general", "diagonal", "scalar", "additive")
_ROLES = {
    "drift": "f",
    "diffusion": "g",
    "prior_drift": "h",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
# A renamed function must win over any other spelling that still holds the old one.
_ALSO_IN = {
    "f": ("f_and_g", "f_and_g_prod"),
    "g": ("g_prod", "f_and_g", "f_and_g_prod"),
    "g_prod": ("f_and_g_prod",),
    "f_and_g": ("g_prod", "f_and_g_prod"),
}
_USUAL_NAMES = {key: key for key in _ROLES.values()}
_SPELLINGS = {"drift": ("f", *_ALSO_IN["f"]), "diffusion": ("g", *_ALSO_IN["g"])}


@dataclass(frozen=True)
class SDESpec:
    """An equation as the user stated it, before any of its functions has been called."""

    functions: dict[str, Callable[..., Any]]
    noise_type: str | None  # None if it is to be read from the shape of g
    ito: bool
    owners: tuple[object, ...]  # the objects whose attributes the functions may read
    has_idle_channel: bool = False  # whether the last drives nothing, as the one that torchsde gives the log-ratio

    @cached_property
    def modules(self) -> list[nn.Module]:
        """Those that the functions may call."""
        return modules_behind([*self.owners, *self.functions.values()])

    @classmethod
    def of(cls, sde: object, drift: Callable[..., Any] | None = None, names: dict[str, str] | None = None) -> "SDESpec":
        is_object = any(hasattr(sde, name) for name in ("noise_type", "sde_type", "g", "f_and_g"))
        if is_object or not callable(sde):
            if drift is not None:
                raise ValueError("`drift=` goes with a plain function g(t, y). Give this object a method `f`.")
            return cls.of_object(sde, names or {})
        if drift is not None and not callable(drift):
            raise ValueError(f"`drift` must be a function f(t, y), but got {drift!r}.")
        functions: dict[str, Callable[..., Any]] = {"g": sde} if drift is None else {"f": drift, "g": sde}
        return cls(functions, None, False, tuple(getattr(f, "__self__", f) for f in functions.values()))

    @classmethod
    def of_object(cls, sde: object, names: dict[str, str]) -> "SDESpec":
        noise_type = as_choice("sde.noise_type", getattr(sde, "noise_type", None), NOISE_TYPES)
        sde_type = as_choice("sde.sde_type", getattr(sde, "sde_type", None), ("stratonovich", "ito"))
        chosen = _method_names(sde, names) if names else _USUAL_NAMES
        functions = {key: f for key, name in chosen.items() if callable(f := getattr(sde, name, None))}
        for part, keys in _SPELLINGS.items():
            if functions.keys().isdisjoint(keys):
                raise ValueError(
                    f"The SDE has no {part}: {type(sde).__name__} offers {sorted(functions)}. "
                    f"Define one of {list(keys)}."
                )
        return cls(functions, noise_type, sde_type == "ito", (sde,))


def _method_names(sde: object, names: dict[str, str]) -> dict[str, str]:
    """The method of `sde` that stands for each function, given torchsde's `names` argument."""
    renamed = {_ROLES[as_choice("names", role, _ROLES)]: name for role, name in names.items()}
    for name in renamed.values():
        if not callable(getattr(sde, name, None)):
            raise ValueError(f"`names` asks for the method {name!r}, which {type(sde).__name__} lacks.")
    outdated = {other for key, name in renamed.items() if key != name for other in _ALSO_IN.get(key, ())}
    return {key: key for key in _USUAL_NAMES if key not in outdated} | renamed


def unbound(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each lookup makes a new bound method, for which torch 2.9 would compile again."""
    return partial(function.__func__, function.__self__) if isinstance(function, MethodType) else function
