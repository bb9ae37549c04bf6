"""Intercepts the torch calls that a function makes, to rewrite or record them."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..checks import warn
from ..torch_compat.autograd import saved_tensor_hooks
from ..torch_compat.dispatch import HAS_DISPATCH_MODES, DispatchMode, Operator, without_function_modes
from ..torch_compat.names import UnsupportedTorch
from ..torch_compat.stance import eager_stance
from .rewrites import is_normalisation, rewrite_of

_Result = TypeVar("_Result")
TorchFunction = Callable[..., Any]


class Interception(TorchFunctionMode):
    """A torch function mode that applies the rewrites. `unseen` lists operators that bypass it, as in TorchScript."""

    def __init__(self) -> None:
        self.unseen: list[Operator] = []
        self.missed_rewrites = False
        # Set by a call on a tensor that requires grad, under `no_grad` or in a custom autograd function.
        self.ran_without_grad = False
        self.is_in_call = False

    def run(self, function: Callable[..., _Result], *args: object) -> _Result:
        self._hooks, self._bypass = saved_tensor_hooks(), _BypassDetector(self)
        try:
            if not HAS_DISPATCH_MODES:
                _warn_of_missing_modes()
                with eager_stance, self:
                    return function(*args)
            with eager_stance, self, self._bypass:
                return function(*args)
        finally:
            self._bypass.interception = None  # a reference cycle would keep a subclass's tensors alive

    def call(self, func: TorchFunction, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if not torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in args):
            self.ran_without_grad = True
        if (rewrite := rewrite_of(func)) is None:
            self.missed_rewrites |= is_normalisation(func)
        elif saved_tensor_hooks() == self._hooks:
            return rewrite(*args, **kwargs)
        else:
            self.missed_rewrites = True  # `torch.utils.checkpoint` will recompute this call without the rewrite
        return func(*args, **kwargs)

    def note_constant(self, tensor: Tensor) -> None:
        """Called with a tensor made from NumPy or from a list."""

    def note_unseen(self, operator: Operator, args: tuple[Any, ...], kwargs: dict[str, Any], result: object) -> None:
        self.unseen.append(operator)

    def __torch_function__(
        self, func: TorchFunction, types: object, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        was_in_call, self.is_in_call = self.is_in_call, True
        try:
            return self._bypass.suspended(self.call, func, args, kwargs or {})
        finally:
            self.is_in_call = was_in_call


class CopyingInferenceTensors(Interception):
    """Clones tensors that were made in inference mode, because autograd refuses to save them."""

    def call(self, func: TorchFunction, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return super().call(func, tuple(map(_savable, args)), {name: _savable(value) for name, value in kwargs.items()})


def _savable(value: object) -> object:
    if type(value) is tuple or type(value) is list:
        return type(value)(map(_savable, value))
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def tensors_in(values: Iterable[object]) -> Iterator[Tensor]:
    """The tensors among the arguments or the results of a torch call."""
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, tuple | list):
            yield from tensors_in(value)
        elif isinstance(value, slice):
            yield from tensors_in((value.start, value.stop))


class _BypassDetector(DispatchMode):
    """A dispatch mode that reports the operators that run outside any intercepted call."""

    def __init__(self, interception: Interception) -> None:
        self.interception: Interception | None = interception

    def __torch_dispatch__(
        self, func: Operator, types: object, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> object:
        with without_function_modes():
            result = func(*args, **(kwargs or {}))
            if self.interception is None or self.interception.is_in_call:
                return result
            if func is torch.ops.aten.lift_fresh.default:
                self.interception.note_constant(result)
            else:
                self.interception.note_unseen(func, args, kwargs or {}, result)
        return result


@functools.cache
def _warn_of_missing_modes() -> None:
    warn(str(UnsupportedTorch("lacks dispatch modes, so the checks of a field miss its C++ extensions and scripts")))
