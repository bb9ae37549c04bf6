"""Stops an enclosing `torch.compile` from tracing into our entry points."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import torch

from .torch_compat.frames import disabled

_Function = TypeVar("_Function", bound=Callable[..., Any])
_REASON = (
    "torchrough plans its work on the host, so it runs between graphs. Its own `compile=True` compiles the steps. To "
    "export a NeuralRDE, use `torch.export.export(..., strict=False)` on precomputed windows."
)


def untraced(function: _Function) -> _Function:
    """As `torch.compiler.disable`: the caller's graph breaks, and `function` runs as it would with no compiler."""
    return cast(_Function, disabled(function, _REASON))


def is_being_exported() -> bool:
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def refuse_export(draws_noise: bool) -> None:
    """Raise during an export. `jit.trace` may record a solve on a given path, but would freeze newly drawn noise."""
    if torch.compiler.is_exporting() or (draws_noise and torch.jit.is_tracing()):
        raise ValueError(
            "This solve cannot be part of an export or a trace, since it draws its noise and checks its values on the "
            "host. Export the field alone."
        )


def untrace_methods(cls: type) -> None:
    """Apply `untraced` to the constructor, the call and the public methods that `cls` itself defines."""
    for name, member in list(vars(cls).items()):
        if isinstance(member, FunctionType) and (name in ("__init__", "__call__") or not name.startswith("_")):
            setattr(cls, name, untraced(member))
