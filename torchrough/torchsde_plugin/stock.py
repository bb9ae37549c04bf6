"""The private parts of torchsde that we replace, as they were before."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

from torchsde._core import adjoint, methods
from torchsde.settings import METHODS

sdeint_module: Any = importlib.import_module("torchsde._core.sdeint")  # the function of that name hides it


class Stock(NamedTuple):
    """torchsde's own names of methods, functions and autograd function."""

    methods: tuple[str, ...]
    check_contract: Callable[..., tuple[Any, ...]]
    select: Callable[..., Any]
    adjoint: Any
    default_adjoint: Callable[..., str]


# Kept in torchsde, since a reload of this module would take our replacements for the originals.
STOCK: Stock = vars(sdeint_module).setdefault(
    "_before_torchrough",
    Stock(
        tuple(METHODS.all()),
        sdeint_module.check_contract,
        methods.select,
        adjoint._SdeintAdjointMethod,
        adjoint._select_default_adjoint_method,
    ),
)
