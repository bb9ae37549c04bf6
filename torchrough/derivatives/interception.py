"""Run a function with each of its torch calls passing through our code."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from .rewrites import REWRITES
from .uncompiled import IN_KERNEL, eager_stance, swap_tracing_context

_Result = TypeVar("_Result")


class Interception(TorchFunctionMode):
    """A torch function mode that applies `REWRITES`, and lists in `unseen` what bypassed it, as TorchScript does.

    The modes are pushed directly, because entering a dispatch mode sets flags that all threads share.
    """

    def __init__(self) -> None:
        self.unseen: list[Any] = []
        self.missed_rewrites = False
        self.ran_without_grad = False  # on a tensor that requires it, as under `no_grad` or in a custom function

    def run(self, function: Callable[..., _Result], *args: Any) -> _Result:
        self._hooks, self._context = _saved_tensor_hooks(), swap_tracing_context(IN_KERNEL)
        tripwire = _Tripwire(self)  # held here, or torch 2.9 frees it when it is popped
        torch._C._push_on_torch_function_stack(self)
        torch._C._push_on_torch_dispatch_stack(tripwire)
        try:
            with eager_stance:
                return function(*args)
        finally:
            torch._C._pop_torch_dispatch_stack(None)
            torch._C._pop_torch_function_stack()
            swap_tracing_context(self._context)

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if not torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in args):
            self.ran_without_grad = True
        if func in REWRITES:
            if _saved_tensor_hooks() == self._hooks:
                return REWRITES[func](*args, **kwargs)
            self.missed_rewrites = True  # inside `torch.utils.checkpoint`, which will run it again as it is
        return func(*args, **kwargs)

    def note_constant(self, tensor: Tensor) -> None:
        """Called with a tensor made from NumPy or from a list."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not torch._C._len_torch_dispatch_stack():
            return self.call(func, args, kwargs or {})
        tripwire, context = torch._C._pop_torch_dispatch_stack(None), swap_tracing_context(self._context)
        try:
            return self.call(func, args, kwargs or {})
        finally:
            torch._C._push_on_torch_dispatch_stack(tripwire)
            swap_tracing_context(context)


class CopyingInferenceTensors(Interception):
    """Lets autograd run on tensors that were made in inference mode, which it refuses to save."""

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        args, kwargs = tree_map_only(Tensor, lambda x: x.clone() if x.is_inference() else x, (args, kwargs))
        return super().call(func, args, kwargs)


def _saved_tensor_hooks() -> Any:
    return torch._C._autograd._top_saved_tensors_default_hooks(True)


class _Tripwire(TorchDispatchMode):
    """A dispatch mode that is off during each intercepted call, and so sees only what bypassed them."""

    def __init__(self, interception: Interception) -> None:
        self._interception = interception

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports Dynamo, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            result = func(*args, **(kwargs or {}))
        if func is torch.ops.aten.lift_fresh.default:
            self._interception.note_constant(result)
        else:
            self._interception.unseen.append(func)
        return result
