"""The entry point from torchsde's calls, and the only package that replaces its private names.

A call that involves nothing of ours passes through.
"""

import torchsde
from torchsde._core import adjoint as torchsde_adjoint
from torchsde._core import methods
from torchsde.settings import METHODS as TORCHSDE_METHODS

from ..schemes.full import FullTableau
from ..schemes.methods import METHODS, as_scheme
from ..schemes.tableau import Tableau
from ..untraced import untraced
from .adjoint import AdjointFunction, default_adjoint
from .call import check_contract
from .solvers import select
from .stock import STOCK, sdeint_module


@untraced
def register_method(name: str, tableau: Tableau | FullTableau) -> None:
    """Make `method=name` run this tableau, in torchsde and in `rdeint`."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"`name` must be a non-empty string, but got {name!r}.")
    if not isinstance(tableau, Tableau | FullTableau):
        raise ValueError(f"`tableau` must be a `Tableau` or a `FullTableau`, but got {tableau!r}.")
    # Programs that were written before "rkc" was built in may have registered their own.
    is_free = name not in METHODS or METHODS[name].traits.varies_stages
    if name in STOCK.methods or not (is_free or METHODS[name].tableau == tableau):
        raise ValueError(f"The name {name!r} already belongs to another method. Choose a new one.")
    METHODS[name] = as_scheme(tableau)
    setattr(TORCHSDE_METHODS, f"rough_{name}" if hasattr(TORCHSDE_METHODS, name) else name, name)


def install() -> None:
    if torchsde.__version__ != "0.2.6":
        raise ImportError(f"torchrough needs torchsde 0.2.6, not {torchsde.__version__}: pip install torchsde==0.2.6")
    for name in METHODS:
        setattr(TORCHSDE_METHODS, name, name)
    sdeint_module.check_contract, methods.select = check_contract, select
    torchsde_adjoint._SdeintAdjointMethod = AdjointFunction
    torchsde_adjoint._select_default_adjoint_method = default_adjoint
