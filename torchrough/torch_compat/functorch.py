"""Which transforms of `torch.func` are running, and a way to step outside them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

from .names import UnsupportedTorch, optional, required


class _OldStyle(torch.autograd.Function):
    """Without `setup_context`, so that every transform refuses it."""

    @staticmethod
    def forward(ctx: object) -> None:
        return None


def _none_or_error() -> None:
    try:
        _OldStyle.apply()
    except RuntimeError:
        raise UnsupportedTorch("does not tell which transforms of `torch.func` are running") from None


_interpreters: Any = optional("torch._C:_functorch.get_interpreter_stack") or _none_or_error
may_be_wrapped = optional("torch._C:_functorch.is_functorch_wrapped_tensor") or (lambda tensor: True)
# As the gradients are under `jacobian(..., vectorize=True)`.
is_batched_by_autograd = optional("torch._C:_functorch.is_legacy_batchedtensor") or (lambda tensor: True)
_suspend = required("torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack")
_suspend_innermost = required("torch._functorch.pyfunctorch:temporarily_pop_interpreter_stack")
_level_of = required("torch._C:_functorch.maybe_get_level")


def inside_transform() -> bool:
    return bool(_interpreters())


def count_transforms() -> int:
    return len(_interpreters() or ())


def inside_vmap() -> bool:
    """Whether values cannot be inspected, because `torch.func.vmap` hides an axis of them."""
    return _inside("Vmap")


def inside_vjp() -> bool:
    return _inside("Grad")


def _inside(kind: str) -> bool:
    stack = _interpreters()
    return bool(stack) and any((key := level.key()) == getattr(type(key), kind) for level in stack)


def outside_transforms() -> AbstractContextManager[object]:
    """Suspend `torch.func`, whose tensors have no storage to share with NumPy."""
    return _suspend() if inside_transform() else nullcontext()


@contextmanager
def one_transform_out(tensor: torch.Tensor) -> Iterator[torch.Tensor]:
    """Suspend the innermost transform, and give the tensor as the code around that transform sees it."""
    is_innermost = _level_of(tensor) == count_transforms()
    with _suspend_innermost():
        yield torch.func.debug_unwrap(tensor, recurse=False) if is_innermost else tensor
