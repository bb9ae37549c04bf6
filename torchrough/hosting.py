"""Calls a user's function on the host's float64 tensors, though it may read parameters on a device."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .derivatives.interception import TorchFunction, tensors_in

_IN_PLACE = re.compile(r".*[^_]_|__setitem__|__i(add|sub|mul|truediv|pow)__")


def call_on_host(function: Callable[..., Any], *args: Tensor) -> Any:
    """`function(*args)`, with its tensors on the host. Gradients flow back through the copies."""
    with torch.device("cpu"), _MovingToHost():
        return _on_host(function(*args))


class _MovingToHost(TorchFunctionMode):
    """Repeats on the host a call that failed on a device, as one does that mixes devices or needs float64."""

    def __torch_function__(
        self, func: TorchFunction, types: object, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except (RuntimeError, TypeError):
            was_on_host = all(x.is_cpu for x in tensors_in((*args, *kwargs.values())))
            target = args[:1] if _IN_PLACE.fullmatch(getattr(func, "__name__", "")) else ()
            # A write into a copy would be lost.
            if was_on_host or not all(x.is_cpu for x in tensors_in((*target, kwargs.get("out")))):
                raise
        return func(*_on_host(args), **{name: _on_host(value) for name, value in kwargs.items()})


def _on_host(value: Any) -> Any:
    if type(value) is tuple or type(value) is list:
        return type(value)(map(_on_host, value))
    return value.cpu() if isinstance(value, Tensor) else value
