"""Run a function with each of its torch calls passing through our code."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .rewrites import REWRITES

_Result = TypeVar("_Result")


class Interception(TorchFunctionMode):
    """Applies `REWRITES`, and lists in `unseen` the operations that did not come from Python, as in TorchScript.

    The modes are pushed directly, because entering a dispatch mode sets flags that all threads share.
    """

    def __init__(self) -> None:
        self.unseen: list[Any] = []

    def run(self, function: Callable[..., _Result], *args: Any) -> _Result:
        torch._C._push_on_torch_function_stack(self)
        torch._C._push_on_torch_dispatch_stack(_Tripwire(self.unseen))
        try:
            return function(*args)
        finally:
            torch._C._pop_torch_dispatch_stack(None)
            torch._C._pop_torch_function_stack()

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return REWRITES.get(func, func)(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not torch._C._len_torch_dispatch_stack():
            return self.call(func, args, kwargs or {})
        tripwire = torch._C._pop_torch_dispatch_stack(None)
        try:
            return self.call(func, args, kwargs or {})
        finally:
            torch._C._push_on_torch_dispatch_stack(tripwire)


class _Tripwire(TorchDispatchMode):
    def __init__(self, unseen: list[Any]) -> None:
        self._unseen = unseen

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports Dynamo, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.ops.aten.lift_fresh.default:  # a tensor made from NumPy or from a list
            self._unseen.append(func)
        with torch._C.DisableTorchFunction():
            return func(*args, **(kwargs or {}))
