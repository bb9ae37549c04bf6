"""Small additions to PyTorch's differentiation."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad


def map_directions(function: Callable[..., Tensor], *directions: Tensor) -> Tensor:
    """`function` on each row of `directions`, stacked."""
    try:
        return torch.func.vmap(function)(*directions)
    except RuntimeError:
        # A field that fills a tensor in place cannot be vectorised. A real fault is raised again here.
        return torch.stack([function(*row) for row in zip(*directions, strict=True)])


def derivative_along(
    function: Callable[..., Tensor], point: tuple[Tensor, ...], direction: tuple[Tensor, ...]
) -> Tensor:
    """The Jacobian-vector product of `function`."""
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        with outside_inference_mode():
            return torch.func.jvp(function, point, direction)[1]
    try:
        return torch.func.jvp(function, point, direction)[1]
    except RuntimeError:
        # No forward mode, as in a field that calls autograd itself, or inside the user's own forward mode.
        return _by_two_reverse_passes(function, point, direction)


def _by_two_reverse_passes(
    function: Callable[..., Tensor], point: tuple[Tensor, ...], direction: tuple[Tensor, ...]
) -> Tensor:
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Offsets, because detaching the point would drop its own derivatives.
        offsets = [torch.zeros_like(x).requires_grad_() for x in point]
        value = function(*(x + offset for x, offset in zip(point, offsets, strict=True)))
        weights = torch.zeros_like(value).requires_grad_()
        pulled = torch.autograd.grad((value * weights).sum(), offsets, create_graph=True, materialize_grads=True)
        pairing = sum(((x * v).sum() for x, v in zip(pulled, direction, strict=True)), 0 * weights.sum())
        return torch.autograd.grad(pairing, weights, create_graph=keep_graph)[0]


def is_tracked(tensor: Tensor) -> bool:
    """Whether reverse-mode or forward-mode differentiation follows this tensor."""
    return tensor.requires_grad or forward_ad.unpack_dual(tensor).tangent is not None


def inside_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


def inside_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def inside_vmap() -> bool:
    """Whether values cannot be inspected, because `torch.func.vmap` hides an axis of them."""
    stack = torch._C._functorch.get_interpreter_stack() or []
    return any(level.key() == torch._C._functorch.TransformType.Vmap for level in stack)


def outside_transforms() -> AbstractContextManager[Any]:
    """Suspend `torch.func`, whose tensors have no storage to share with NumPy."""
    return temporarily_clear_interpreter_stack()


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """In inference mode, `torch.func` of torch 2.9 gives zero for every derivative."""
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
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise RuntimeError(ctx.message)

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        def row(index: int) -> list[Any]:
            return [arg if dim is None else arg.select(dim, index) for arg, dim in zip(args, in_dims, strict=True)]

        return torch.stack([Undifferentiable.apply(*row(index)) for index in range(info.batch_size)]), 0
