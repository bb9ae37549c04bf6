"""The names under which objects are pickled, and the private names that releases have stored."""

import copyreg
import sys
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import torch

from .convergence import ConvergenceStudy
from .drivers.fractional_interval import FractionalBrownianInterval
from .drivers.gaussian import GaussianDriver
from .drivers.path import PathDriver
from .lifts.branched import BranchedSignature
from .means.monte_carlo import Estimate
from .nn.neural_rde import _Field
from .schemes.area_rk import AreaRK
from .schemes.explicit import Explicit
from .schemes.full import FullTableau
from .schemes.implicit import Implicit
from .schemes.methods import get_tableau
from .schemes.tableau import Tableau
from .schemes.wong_zakai import WongZakai

# Each private name in a released pickle, with the class that loads it now. Removing a row breaks old pickles.
OLD_NAMES: dict[str, type] = {
    "torchrough.convergence.ConvergenceStudy": ConvergenceStudy,
    "torchrough.drivers.fractional.FractionalBrownianInterval": FractionalBrownianInterval,
    "torchrough.drivers.gaussian.GaussianDriver": GaussianDriver,
    "torchrough.drivers.path.PathDriver": PathDriver,
    "torchrough.lifts.branched.BranchedSignature": BranchedSignature,
    "torchrough.monte_carlo.Estimate": Estimate,
    "torchrough.nn._Field": _Field,
    "torchrough.schemes.area_rk.AreaRK": AreaRK,
    "torchrough.schemes.explicit.Explicit": Explicit,
    "torchrough.schemes.full.FullTableau": FullTableau,
    "torchrough.schemes.implicit.Implicit": Implicit,
    "torchrough.schemes.tableau.Tableau": Tableau,
    "torchrough.schemes.wong_zakai.WongZakai": WongZakai,
    "torchrough.solve.options.Options": SimpleNamespace,  # `NeuralRDE.__setstate__` reads it
}


def install() -> None:
    package = sys.modules[str(__package__)]
    for old_name, cls in OLD_NAMES.items():
        module, name = old_name.rsplit(".", 1)
        setattr(_module(module), name, cls)
        if name in package.__all__:
            cls.__module__ = package.__name__
            # `weights_only` looks a class up by its current name, so users cannot allow the old name themselves.
            torch.serialization.add_safe_globals([(cls, old_name)])
    Estimate.__module__ = "torchrough.monte_carlo"
    get_tableau.__module__ = package.__name__
    copyreg.pickle(FullTableau, _reduce_full_tableau)


def _module(name: str) -> ModuleType:
    """The module of that name, or an empty placeholder if the module has moved."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]


def _reduce_full_tableau(tableau: FullTableau) -> tuple[Callable[..., Any], tuple[object, ...]]:
    """Pickle "area_rk" by name, because its coefficients are a method of a private class."""
    if isinstance(getattr(tableau.coefficients, "__self__", None), AreaRK) and tableau.depth == AreaRK.depth:
        return get_tableau, ("area_rk",)
    return FullTableau, (tableau.coefficients, tableau.depth)
