"""The methods that have names. docs/guides/methods.md gives the order and cost of each."""

import math
from functools import lru_cache

from ..checks import as_choice
from .area_rk import AreaRK
from .base import Scheme
from .chebyshev import Chebyshev
from .euler import EulerMaruyama
from .explicit import Explicit
from .full import Full, FullTableau
from .implicit import Implicit
from .log_ode import LogODE
from .milstein import Milstein
from .reversible_heun import ReversibleHeun
from .srk import StochasticRungeKutta
from .tableau import Tableau
from .taylor import Taylor
from .wong_zakai import WongZakai

Method = str | Tableau | FullTableau


def _lower_triangular(*rows: list[float], b: list[float]) -> Tableau:
    """Build a tableau from the rows of `a`, given without their trailing zeros."""
    return Tableau([row + [0] * (len(b) - len(row)) for row in rows], b)


_R, _P, _Q = math.sqrt(2), 1 / (2 - 2 ** (1 / 3)), math.sqrt(3) / 6
_HEUN3 = Explicit(_lower_triangular([], [1 / 3], [0, 2 / 3], b=[1 / 4, 0, 3 / 4]), order=3)
_RK4 = Explicit(_lower_triangular([], [1 / 2], [0, 1 / 2], [0, 0, 1], b=[1 / 6, 1 / 3, 1 / 3, 1 / 6]), order=4)
# Shmelev et al., arXiv 2507.21006: order 2, but a step back undoes a step up to order 5 or 7.
_EES25 = _lower_triangular([], [1 / 3], [-5 / 48, 15 / 16], b=[1 / 10, 1 / 2, 2 / 5])
_EES27 = _lower_triangular(
    [],
    [(2 - _R) / 3],
    [(_R - 4) / 24, (4 + _R) / 8],
    [(145 * _R - 176) / 168, (24 - 15 * _R) / 56, (9 - 3 * _R) / 7],
    b=[(5 - 3 * _R) / 14, (3 + _R) / 14, (6 * _R - 3) / 14, (9 - 4 * _R) / 14],
)
# Three implicit midpoint steps. The negative one must be in the middle, or the order is only 3.
_DIRK4 = _lower_triangular([_P / 2], [_P, 1 / 2 - _P], [_P, 1 - 2 * _P, _P / 2], b=[_P, 1 - 2 * _P, _P])

METHODS: dict[str, Scheme] = {
    "heun3": _HEUN3,
    "kutta3": Explicit(_lower_triangular([], [1 / 2], [-1, 2], b=[1 / 6, 2 / 3, 1 / 6]), order=3),
    "rk4": _RK4,
    "ees25": Explicit(_EES25, order=2, reversible=True),
    "ees27": Explicit(_EES27, order=2, reversible=True),
    "implicit_midpoint": Implicit(Tableau([[1 / 2]], [1]), order=2),
    "gauss4": Implicit(Tableau([[1 / 4, 1 / 4 - _Q], [1 / 4 + _Q, 1 / 4]], [1 / 2, 1 / 2]), order=4),
    "dirk4": Implicit(_DIRK4, order=4),
    "rkc": Chebyshev(),
    "taylor2": Taylor(2),
    "taylor3": Taylor(3),
    "log_ode2": LogODE(2, _RK4),
    "log_ode3": LogODE(3, _RK4),
    "area_rk": AreaRK(_HEUN3),
    "wong_zakai": WongZakai(),
}


# Our ports of torchsde's methods. A torchsde call uses them only if it passes one of our options.
TORCHSDE_SCHEMES: dict[str, Scheme] = {
    "euler": EulerMaruyama(),
    "milstein": Milstein(),
    "srk": StochasticRungeKutta(),
    "midpoint": Explicit(_lower_triangular([], [1 / 2], b=[0, 1]), order=2),
    "heun": Explicit(_lower_triangular([], [1], b=[1 / 2, 1 / 2]), order=2),
    "reversible_heun": ReversibleHeun(),
}


def as_scheme(method: object) -> Scheme:
    if isinstance(method, FullTableau):
        return Full(method)
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    if isinstance(method, Tableau):
        return _scheme_of(method)
    named = METHODS | TORCHSDE_SCHEMES
    return named[as_choice("method", method, named)]


@lru_cache(maxsize=128)
def _scheme_of(tableau: Tableau) -> Scheme:
    """Return the same scheme for equal tableaux, so that their solves share a plan."""
    known = (scheme for scheme in (METHODS | TORCHSDE_SCHEMES).values() if scheme.tableau == tableau)
    return next(known, None) or (Explicit if tableau.explicit else Implicit)(tableau, tableau.order)


def get_tableau(name: str) -> Tableau | FullTableau:
    """The coefficients of a named Runge-Kutta method: a `FullTableau` for "area_rk", else a `Tableau`."""
    tableaux = {key: scheme.tableau for key, scheme in METHODS.items() if scheme.tableau is not None}
    return tableaux[as_choice("name", name, tableaux)]
