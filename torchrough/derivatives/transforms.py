"""Helpers that inspect the state of autograd and `torch.func`, or leave it temporarily."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..torch_compat.functorch import inside_transform, may_be_wrapped, one_transform_out, outside_transforms

StorageKey = weakref.ref[object]


def is_tracked(tensor: Tensor) -> bool:
    """Whether reverse-mode or forward-mode differentiation follows this tensor, also from outside a transform."""
    if tensor.requires_grad or forward_ad.unpack_dual(tensor).tangent is not None:
        return True
    if not (may_be_wrapped(tensor) and inside_transform()):
        return False
    with one_transform_out(tensor) as outer:  # each transform shows only its own derivative
        return is_tracked(outer)


def is_learnable(tensor: Tensor) -> bool:
    """Whether training may change it, now or once it is unfrozen, so that a copy would go stale."""
    return isinstance(tensor, torch.nn.Parameter) or is_tracked(tensor)


def is_unrecorded(tensor: Tensor) -> bool:
    """Whether nothing records operations on this tensor, so that they may write to preallocated memory."""
    return type(tensor) is Tensor and not (torch.jit.is_tracing() or inside_transform() or is_tracked(tensor))


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor inside `torch.func`'s wrappers, with any `vmap` axes. Read it under `outside_transforms`."""
    return torch.func.debug_unwrap(tensor) if may_be_wrapped(tensor) else tensor


def values_of_law(tensor: Tensor) -> Any:
    """`tensor.tolist()`, for a setting of a driver. torch 2.9 has none inside `torch.func`, and `vmap` never has."""
    if not inside_transform():
        return tensor.tolist()
    with outside_transforms():
        if (plain := unwrapped(tensor)).ndim > tensor.ndim:
            raise ValueError(
                "`vmap` cannot map over a driver's `hurst`, correlation or covariance. Loop over them, or give an fBm "
                "an H for each path, of shape (batch, 1)."
            )
        return plain.tolist()


def storage_of(tensor: Tensor) -> StorageKey:
    """Identifies the tensor's storage, which its views share. Unlike an `id`, it never equals that of a later one."""
    return weakref.ref(unwrapped(tensor).untyped_storage() if tensor.layout is torch.strided else tensor)


def shares_memory_with_numpy(tensor: Tensor) -> bool:
    """Whether NumPy or the like shares its memory, and so can write to it unseen."""
    return tensor.layout is torch.strided and not unwrapped(tensor).untyped_storage().resizable()


def holds_anywhere(condition: Tensor) -> bool:
    """`condition.any()`, over the hidden axes of `vmap` too."""
    with outside_transforms():
        return bool(unwrapped(condition).any())


def largest(values: Tensor) -> float:
    """`values.max()`, over the hidden axes of `vmap` too."""
    with outside_transforms():
        return float(unwrapped(values).detach().max())


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Leave inference mode but keep the grad mode. In inference mode, torch 2.9's `torch.func` gives only zeros."""
    grad_enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad_enabled):
        yield


class Undifferentiable(torch.autograd.Function):
    """`function(*tensors)`, which raises `message` if a derivative of it is ever asked for."""

    @staticmethod
    def forward(function: Callable[..., Tensor], message: str, *tensors: Tensor) -> Tensor:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError(ctx.message)

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        def row(index: int) -> list[Any]:
            return [arg if dim is None else arg.select(dim, index) for arg, dim in zip(args, in_dims, strict=True)]

        return torch.stack([Undifferentiable.apply(*row(index)) for index in range(info.batch_size)]), 0
