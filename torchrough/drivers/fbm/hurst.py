"""The Hurst index as users give it, and its link to autograd."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ...data import as_real_tensor
from ...derivatives.transforms import Undifferentiable, is_tracked, values_of_law
from ...times import Array
from ..streams import as_driver_shape
from . import complex_step


def as_hurst(hurst: object, channels: int, paths: int | None = None) -> float | Tensor:
    """`paths` is the batch size, if each path may have its own."""
    if hurst is None:
        raise ValueError("`hurst` must be a number in (0, 1), but got None. Brownian motion has hurst=0.5.")
    if type(hurst) is float:
        return hurst_values(hurst)[0]
    tensor = as_real_tensor("hurst", hurst)
    if tensor.shape not in ((), (1,), (channels,), (paths, 1), (paths, channels)):
        raise ValueError(
            f"`hurst` must be one value, or one for each of the {channels} channel(s), but has shape "
            f"{tuple(tensor.shape)}.{_advice(tensor, channels, paths)}"
        )
    values = hurst_values(tensor)
    return tensor if isinstance(hurst, Tensor) or tensor.ndim else values[0]


def _advice(hurst: Tensor, channels: int, paths: int | None) -> str:
    if paths is None:
        return " Only a batched FractionalBrownianInterval takes one for each path." if hurst.ndim > 1 else ""
    shapes = " or ".join(map(str, dict.fromkeys([(paths, 1), (paths, channels)])))
    return f" One for each path has shape {shapes}{': write `hurst[:, None]`' if hurst.shape == (paths,) else ''}."


def varies_by_path(hurst: float | Tensor) -> bool:
    return isinstance(hurst, Tensor) and hurst.ndim == 2


def hurst_rows(hurst: float | Tensor) -> Array:
    """Shape (1 or paths, 1 or channels). The values are checked at each use, as training may change them."""
    # A flat list, as one for each path would cost more than drawing short paths.
    values = values_of_law(hurst.detach().flatten()) if isinstance(hurst, Tensor) else [hurst]
    rows = np.array(values).reshape(np.shape(hurst) if varies_by_path(hurst) else (1, -1))
    if not (is_valid := (rows > 0) & (rows < 1)).all():
        _refuse(rows[~is_valid][0])
    return rows


def hurst_values(hurst: float | Tensor) -> list[float]:
    """One for all channels, or one for each. Among paths it is the roughest that is not Brownian, if there is any."""
    if not isinstance(hurst, Tensor):
        return [hurst] if 0 < hurst < 1 else _refuse(hurst)
    rows = hurst_rows(hurst)
    least = rows.min(0, where=rows != 0.5, initial=1)
    values: list[float] = np.where(least == 1, 0.5, least).tolist()
    return values


def _refuse(value: float) -> NoReturn:
    raise ValueError(
        f"`hurst` must lie strictly between 0 and 1, but got {value}. To learn it, pass the sigmoid "
        "of a parameter, or clamp it after each step."
    )


def with_complex_step(values: Array, hurst: float | Tensor) -> Array:
    """`values` of `hurst`, prepared for `with_gradient` if its derivative is needed."""
    return complex_step.seed(values) if isinstance(hurst, Tensor) and is_tracked(hurst) else values


def with_gradient(array: Array, hurst: float | Tensor, size: tuple[int, ...]) -> Tensor:
    """Drawn values (rows, channels, paths) as a tensor (rows, *size) that is differentiable in `hurst`.

    The derivative is stored beside the values, so no graph outlives a query.
    """
    values = as_driver_shape(torch.from_numpy(np.ascontiguousarray(array.real)), size)
    if not (isinstance(hurst, Tensor) and is_tracked(hurst)):
        return values
    slopes = as_driver_shape(torch.from_numpy(complex_step.derivative(array)), size)
    return values + slopes * _Displacement.apply(against_increment(hurst, size))


def against_increment(hurst: Tensor, size: Sequence[int]) -> Tensor:
    """In float64 on the host, and shaped to broadcast against an increment of this size."""
    shape = (len(hurst), *[1] * (len(size) - 2), -1) if varies_by_path(hurst) else (-1,)
    return hurst.cpu().double().reshape(shape[: len(size)])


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
