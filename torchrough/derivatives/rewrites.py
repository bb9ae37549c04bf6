"""Decompositions of torch operations into simpler ones, applied while a field is differentiated.

The fused normalisation layers have a wrong third derivative, and the gradient of a Jacobian-vector product needs it.
A root has an infinite derivative at zero, which would turn the product into NaN.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import Node

from ..torch_compat.autograd import normalisation_behind
from ..torch_compat.misc import fused_weight_norm

_Gradients = tuple[Tensor | None, ...]


def _standardised(x: Tensor, dims: list[int], eps: float) -> Tensor:
    centred = x - x.mean(dims, keepdim=True)
    return centred * (centred.square().mean(dims, keepdim=True) + eps).rsqrt()


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None, trailing: int = 0) -> Tensor:
    x = x if weight is None else x * weight[(..., *[None] * trailing)]
    return x if bias is None else x + bias[(..., *[None] * trailing)]


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    return _affine(_standardised(input, list(range(-len(normalized_shape), 0)), eps), weight, bias)


def _instance_norm(
    input: Tensor,
    running_mean: Tensor | None = None,
    running_var: Tensor | None = None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    use_input_stats: bool = True,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    if not use_input_stats:
        return F.instance_norm(input, running_mean, running_var, weight, bias, False, momentum, eps)
    if running_mean is not None:
        F.instance_norm(input.detach(), running_mean, running_var, None, None, True, momentum, eps)
    return _affine(_standardised(input, list(range(2, input.ndim)), eps), weight, bias, input.ndim - 2)


def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    if not training:
        return F.batch_norm(input, running_mean, running_var, weight, bias, False, momentum, eps)
    F.batch_norm(input.detach(), running_mean, running_var, None, None, True, momentum, eps)
    return _affine(_standardised(input, [0, *range(2, input.ndim)], eps), weight, bias, input.ndim - 2)


def _native_layer_norm(
    input: Tensor, normalized_shape: Sequence[int], weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor, ...]:
    statistics = torch.native_layer_norm(input.detach(), normalized_shape, None, None, eps)[1:]
    return _layer_norm(input, normalized_shape, weight, bias, eps), *statistics


def _native_batch_norm(
    input: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> tuple[Tensor, ...]:
    if not training:
        return torch.native_batch_norm(input, weight, bias, running_mean, running_var, False, momentum, eps)
    statistics = torch.native_batch_norm(input.detach(), None, None, running_mean, running_var, True, momentum, eps)[1:]
    return _batch_norm(input, None, None, weight, bias, True, momentum, eps), *statistics


def _with_weights_first(layer: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Adapt `layer` from the argument order of `torch.nn.functional` to that of its namesake in `torch`."""

    def reordered(
        input: Tensor,
        weight: Tensor | None,
        bias: Tensor | None,
        running_mean: Tensor | None,
        running_var: Tensor | None,
        *rest: object,
        **named: object,
    ) -> Tensor:
        named.pop("cudnn_enabled", None)
        return layer(input, running_mean, running_var, weight, bias, *rest[:3], **named)

    return reordered


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _hardsigmoid(input: Tensor, inplace: bool = False) -> Tensor:
    """The fused `hardsigmoid` has no second derivative."""
    result = (input / 6 + 0.5).clamp(0, 1)
    return input.copy_(result) if inplace else result


def _sqrt(input: Tensor, **out: Tensor | None) -> Tensor:
    if out or not input.is_floating_point():
        return torch.sqrt(input, **out)
    at_zero = input == 0
    return input.masked_fill(at_zero, 1).sqrt().masked_fill(at_zero, 0)


def _pow(input: Any, exponent: Any, **out: Any) -> Tensor:
    may_be_root = isinstance(exponent, Tensor) or (isinstance(exponent, float) and exponent > 0 and exponent % 1 != 0)
    if out or not (may_be_root and isinstance(input, Tensor) and input.is_floating_point()):
        return torch.pow(input, exponent, **out)
    at_zero = input == 0
    if isinstance(exponent, Tensor):
        at_zero = at_zero & (exponent > 0) & (exponent < 1)
    return torch.where(at_zero, 1, input).pow(exponent).masked_fill(at_zero, 0)


_REWRITES: dict[Any, Callable[..., Any]] = {
    F.layer_norm: _layer_norm,
    torch.layer_norm: _layer_norm,
    F.instance_norm: _instance_norm,
    F.batch_norm: _batch_norm,
    torch.instance_norm: _with_weights_first(_instance_norm),
    torch.batch_norm: _with_weights_first(_batch_norm),
    torch.native_layer_norm: _native_layer_norm,
    torch.native_batch_norm: _native_batch_norm,
    fused_weight_norm or _weight_norm: _weight_norm,
    F.hardsigmoid: _hardsigmoid,
    # Otherwise torch warns about a gradient that the user never asked for.
    Tensor.__float__: lambda x: float(x.detach()),
    **dict.fromkeys((torch.sqrt, Tensor.sqrt), _sqrt),
    **dict.fromkeys((torch.pow, Tensor.pow, Tensor.__pow__), _pow),
}


@lru_cache(maxsize=4096)
def rewrite_of(func: Callable[..., Any]) -> Callable[..., Any] | None:
    """The rewrite of `func`, or None. `torch.ops.aten.name` counts as `torch.name`, which has the same arguments."""
    packet = getattr(func, "overloadpacket", func)
    if hasattr(packet, "overloads") and packet is getattr(torch.ops.aten, name := packet.__name__, None):
        func = getattr(torch, name, func)
    return _REWRITES.get(func)


@lru_cache(maxsize=4096)
def is_normalisation(func: Callable[..., Any]) -> bool:
    return any(kind in getattr(func, "__name__", "") for kind in ("layer_norm", "batch_norm", "instance_norm"))


def mend_normalisation(node: Node) -> None:
    """Correct the Jacobian-vector product of a fused normalisation that could not be rewritten, as in TorchScript.

    `node` computes that product, as the derivative of the layer's backward pass with respect to its incoming
    gradient. A hook replaces the result by an explicit formula.
    """
    if (saved := normalisation_behind(node)) is None:
        return
    x, inverse_deviation, weight, dims = saved
    padded_variance = inverse_deviation.detach() ** -2  # variance + eps, as the node does not save `eps`

    def product(results: _Gradients, directions: _Gradients) -> _Gradients | None:
        direction = directions[0]
        if results[0] is None or direction is None or not torch.is_grad_enabled():
            return None
        centred = x - x.mean(dims, keepdim=True)
        variance = centred.square().mean(dims, keepdim=True)
        scale = (variance - variance.detach() + padded_variance).rsqrt()
        along = centred * scale**2 * (direction * centred).mean(dims, keepdim=True)
        change = scale * (direction - direction.mean(dims, keepdim=True) - along)
        return _affine(change, weight, None), *results[1:]

    node.register_hook(product)
