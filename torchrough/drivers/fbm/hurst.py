"""The Hurst index as users give it, and its link to autograd."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data import as_real_tensor
from ...derivatives.transforms import Undifferentiable, is_tracked
from ...times import Array
from ..streams import as_driver_shape
from . import complex_step


def as_hurst(hurst: object, channels: int) -> float | Tensor:
    if hurst is None:
        raise ValueError("`hurst` must be a number in (0, 1), but got None. Brownian motion has hurst=0.5.")
    if type(hurst) is float:
        return hurst_values(hurst)[0]
    tensor = as_real_tensor("hurst", hurst)
    if tensor.shape not in ((), (1,), (channels,)):
        raise ValueError(
            f"`hurst` must be one value, or one for each of the {channels} channel(s), but has shape "
            f"{tuple(tensor.shape)}."
        )
    values = hurst_values(tensor)
    return tensor if isinstance(hurst, Tensor) or tensor.ndim else values[0]


def hurst_values(hurst: float | Tensor) -> list[float]:
    values = [float(value) for value in hurst.detach().reshape(-1)] if isinstance(hurst, Tensor) else [hurst]
    for value in values:
        if not 0 < value < 1:
            raise ValueError(
                f"`hurst` must lie strictly between 0 and 1, but got {value}. To learn it, pass the sigmoid "
                "of a parameter, or clamp it after each step."
            )
    return values


def with_gradient(array: Array, hurst: float | Tensor, size: tuple[int, ...]) -> Tensor:
    """Drawn values (rows, channels, paths) as a tensor (rows, *size) that is differentiable in `hurst`.

    The derivative is stored beside the values, so no graph outlives a query.
    """
    values = as_driver_shape(torch.from_numpy(np.ascontiguousarray(array.real)), size)
    if not (isinstance(hurst, Tensor) and is_tracked(hurst)):
        return values
    slopes = as_driver_shape(torch.from_numpy(complex_step.derivative(array)), size)
    return values + slopes * _Displacement.apply(hurst.cpu().double().squeeze())


class _Displacement(torch.autograd.Function):
    """Computes H - H.detach(), but raises on a second derivative instead of returning a wrong zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(hurst: Tensor) -> Tensor:
        return torch.zeros_like(hurst)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        message = "Second derivatives in `hurst` are not available. Take differences of its gradient."
        return grads[0] * Undifferentiable.apply(torch.ones_like, message, *ctx.saved_tensors)

    jvp = backward
