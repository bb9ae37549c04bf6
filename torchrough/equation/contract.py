"""One evaluation of the user's functions, checked against the state and the driver."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..precision import is_autocast_output
from ..torch_compat.stance import eager_stance
from .field import ComplexField, UserField
from .recording import Recording
from .spec import SDESpec
from .trials import trial


@dataclass(frozen=True)
class Equation:
    """A field whose shapes are known to fit, and the point at which they were checked."""

    field: UserField
    spec: SDESpec
    noise_type: str
    channels: int
    requires_grad: bool
    t: Tensor
    start: Tensor  # (batch, state), real
    y: Tensor  # a copy of it for trials, since a field may write into its argument
    recording: Recording

    def nearby_state(self) -> Tensor:
        return nearby(self.y)

    def generic_increment(self) -> Tensor:
        """An increment (batch, channels) in which no two channels can cancel by accident."""
        weights = torch.arange(2, self.channels + 2, dtype=self.y.dtype, device=self.y.device).sqrt()
        return weights.repeat(len(self.y), 1)


def nearby(y: Tensor) -> Tensor:
    return y.detach() * 1.0625 + 0.03125


def check_equation(spec: SDESpec, t: Tensor, y0: Tensor, noise_shape: tuple[int, ...] | None) -> Equation:
    with eager_stance:  # once for all its evaluations
        return _checked(spec, t, y0, noise_shape)


def _checked(spec: SDESpec, t: Tensor, y0: Tensor, noise_shape: tuple[int, ...] | None) -> Equation:
    recording, (batch, *state), start, y0 = Recording(), y0.shape, y0, y0.clone()
    functions = {key: partial(recording.evaluate, key, function) for key, function in spec.functions.items()}
    vectors, matrices = {}, {}
    if "f" in functions:
        vectors["f"] = functions["f"](t, y0)
    if "g" in functions:
        matrices["g"] = functions["g"](t, y0)
    if "f_and_g" in functions:
        vectors["f_and_g"], matrices["f_and_g"] = _as_pair("f_and_g", functions["f_and_g"](t, y0))
    for name, value in (*vectors.items(), *matrices.items()):
        _check_tensor(name, value, y0)

    noise_type = spec.noise_type or _noise_type_of(spec, matrices["g"], t, y0)
    diagonal = noise_type == "diagonal"
    channels = _count_channels(noise_type, y0, noise_shape, list(matrices.values()))
    for name, value in matrices.items():
        expected = y0.shape if diagonal else (*y0.shape, channels)
        check_shape(f"The diffusion from `{name}`, for {noise_type} noise in {channels} channel(s),", value, expected)

    noise = y0.shape if diagonal else (batch, channels)
    if "g_prod" in functions:
        vectors["g_prod"] = functions["g_prod"](t, y0, t.new_zeros(noise))
    if "f_and_g_prod" in functions:
        pair = _as_pair("f_and_g_prod", functions["f_and_g_prod"](t, y0, t.new_zeros(noise)))
        vectors["f_and_g_prod[0]"], vectors["f_and_g_prod[1]"] = pair
    for name, value in vectors.items():
        _check_tensor(name, value, y0)
        check_shape(f"The result of `{name}`", value, y0.shape)

    requires_grad = any(value.requires_grad for value in (*vectors.values(), *matrices.values()))
    field = (ComplexField if y0.is_complex() else UserField)(spec, tuple(state), diagonal, y0.dtype)
    start, y = (field.packed(each if len(state) == 1 else each.reshape(batch, -1)) for each in (start, y0))
    return Equation(field, spec, noise_type, channels, requires_grad, t, start, y, recording)


def with_prior_drift(equation: Equation) -> Equation:
    """The same equation, for steps that also read `h`, which is checked as `f` was. Its state must be real and flat."""
    value = equation.recording.evaluate("h", equation.spec.functions["h"], equation.t, equation.y)
    _check_tensor("h", value, equation.y)
    check_shape("The result of `h`", value, equation.y.shape)
    return replace(equation, requires_grad=equation.requires_grad or value.requires_grad)


def _count_channels(noise_type: str, y0: Tensor, shape: tuple[int, ...] | None, matrices: list[Tensor]) -> int:
    fixed = {"diagonal": y0.shape[1:].numel(), "scalar": 1}.get(noise_type)
    if shape is None:
        if fixed is None and not matrices:
            raise ValueError("The number of channels cannot be read from `g_prod`. Pass `bm`, or define `g`.")
        return fixed or (matrices[0].shape[-1] if matrices[0].ndim else 1)
    channels = fixed or math.prod(shape[1:])
    expected = (y0.shape[0], channels)
    if shape != expected and not (noise_type == "diagonal" and shape == y0.shape):
        raise ValueError(
            f"For {noise_type} noise and `y0` of shape {tuple(y0.shape)} the driver must have shape {expected}, "
            f"but has shape {shape}. Make it with size={expected}: nothing is broadcast."
        )
    return channels


def _noise_type_of(spec: SDESpec, g: Tensor, t: Tensor, y0: Tensor) -> str:
    if g.ndim != y0.ndim:
        return "general"
    if y0.ndim == 2 and 1 < y0.shape[0] == y0.shape[1]:
        try:
            with trial(spec, y0.device):
                ignores_batch = spec.functions["g"](t, y0[:1]).shape == g.shape
        except (RuntimeError, ValueError):  # it holds a value for each path, or normalises over the batch
            ignores_batch = False
        if ignores_batch and g.shape == y0.shape:
            raise ValueError(
                f"`g` returns shape {tuple(g.shape)} whatever the batch, which could be one matrix or one "
                f"diagonal for each path. Expand a matrix to shape {(*y0.shape, y0.shape[1])}; for diagonal "
                'noise pass an object with noise_type = "diagonal".'
            )
    return "diagonal"


def _as_pair(name: str, value: object) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"`{name}` must return two tensors, but returned {type(value).__name__}.")
    return value[0], value[1]


def _check_tensor(name: str, value: object, y0: Tensor) -> None:
    if not isinstance(value, Tensor):
        raise ValueError(f"`{name}` must return a tensor, but returned {value!r}. Try `torch.full_like(y, ...)`.")
    if value.device != y0.device or (value.dtype != y0.dtype and not _converts(value, y0)):
        raise ValueError(
            f"`{name}` returned {value.dtype} on {value.device}, but `y0` is {y0.dtype} on {y0.device}. "
            "Convert one of them with `.to`."
        )


def _converts(value: Tensor, y0: Tensor) -> bool:
    """Whether the state's dtype can take this result, and no precision has been lost by accident."""
    if not (value.is_floating_point() or (value.is_complex() and y0.is_complex())):
        return False
    return torch.finfo(value.dtype).eps <= torch.finfo(y0.dtype).eps or is_autocast_output(value)


def check_shape(what: str, value: Tensor, expected: tuple[int, ...]) -> None:
    if value.shape != expected:
        raise ValueError(
            f"{what} must have shape {tuple(expected)}, but has shape {tuple(value.shape)}. "
            "Reshape or expand it: nothing is broadcast."
        )
