"""Keeps an outer `torch.compile` out of a function, without importing Dynamo, which takes seconds."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from .names import optional

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_set_callback, _set_strategy, _Strategy, _skip, _default = _NAMES = [
    optional(f"torch._C:_dynamo.eval_frame.{name}")
    for name in (
        "set_eval_frame",
        "set_code_exec_strategy",
        "_FrameExecStrategy",
        "_FrameAction.SKIP",
        "_FrameAction.DEFAULT",
    )
]


def disabled(function: Callable[_Arguments, _Result], reason: str) -> Callable[_Arguments, _Result]:
    """As `torch.compiler.disable`."""
    if any(name is None for name in _NAMES):
        return _disabled_once_imported(function, reason)

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        callback = _set_callback(None)
        try:
            return function(*args, **kwargs)
        finally:
            _set_callback(callback)

    _set_strategy(wrapper.__code__, _Strategy(_skip, _default))  # type: ignore[attr-defined]
    vars(wrapper).update(_torchdynamo_disable=True, _torchdynamo_disable_msg=reason)
    return wrapper


def _disabled_once_imported(function: Callable[_Arguments, _Result], reason: str) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        call = torch.compiler.disable(function, reason=reason) if "torch._dynamo" in sys.modules else function
        return call(*args, **kwargs)

    return wrapper
