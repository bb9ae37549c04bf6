"""Dispatch modes, which see ATen's operations, and what an operation says of itself."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from .names import UnsupportedTorch, optional

Operator = Any  # an overload such as `aten.mul.Tensor`, whose class is private
_Result = TypeVar("_Result")

_Base: Any = optional("torch.utils._python_dispatch:TorchDispatchMode")
_push = optional("torch._C:_push_on_torch_dispatch_stack")
_pop = optional("torch._C:_pop_torch_dispatch_stack")
_count = optional("torch._C:_len_torch_dispatch_stack")
without_function_modes = optional("torch._C:DisableTorchFunction")
HAS_DISPATCH_MODES = all((_Base, _push, _pop, _count, without_function_modes))


class DispatchMode(_Base or object):  # type: ignore[misc]
    """A `TorchDispatchMode` for one thread. Entering torch's own sets flags that all threads share."""

    def __init__(self) -> None:
        pass  # torch's only prepares those flags

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports Dynamo, which takes seconds

    def __enter__(self) -> None:
        if not HAS_DISPATCH_MODES:
            raise UnsupportedTorch("lacks the dispatch modes that this call needs")
        _push(self)

    def __exit__(self, *error: object) -> None:
        """Removes this mode alone, wherever an error has left it in the stack."""
        above = []
        while _count() and (top := _pop(None)) is not self:
            above.append(top)
        for mode in reversed(above):
            _push(mode)

    def suspended(self, function: Callable[..., _Result], *args: object) -> _Result:
        """`function(*args)`, at no cost from this mode if it is the innermost."""
        if not HAS_DISPATCH_MODES or not _count():
            return function(*args)
        if (top := _pop(None)) is not self:
            _push(top)
            return function(*args)
        try:
            return function(*args)
        finally:
            _push(self)


def named_arguments(operator: Operator, args: Sequence[object], kwargs: Mapping[str, object]) -> dict[str, Any]:
    """Those that were given, without the defaults."""
    return dict(zip((argument.name for argument in operator._schema.arguments), args, strict=False), **kwargs)


def written_arguments(operator: Operator, args: Sequence[object], kwargs: Mapping[str, object]) -> list[object]:
    arguments, given = operator._schema.arguments, named_arguments(operator, args, kwargs)
    # The schema of `batch_norm` does not say that it writes.
    return [
        given.get(argument.name)
        for argument in arguments
        if (argument.alias_info and argument.alias_info.is_write) or argument.name.startswith("running_")
    ]


def is_mutating(operator: Operator) -> bool:
    return bool(operator._schema.is_mutable)
