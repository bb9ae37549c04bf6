"""An Itô equation in its Stratonovich form, which is what the schemes converge to."""

import torch
from torch import Tensor

from ..derivatives import derivative_along, inside_vmap, map_directions
from .contract import Equation
from .field import Field
from .probes import couples_paths, require_visible_derivative

_FEW_CHANNELS = 8


class ItoCorrected(Field):
    """The field with the drift f - ½ Σ Dv[v], over the fields v = g r for the rows r of `directions`."""

    def __init__(self, field: Field, directions: Tensor) -> None:
        self._field, self._directions = field, directions

    def terms(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor | None, Tensor]:
        def self_derivative(direction: Tensor) -> Tensor:
            def along(z: Tensor) -> Tensor:
                return self.noise(t, z, direction.expand(len(y), -1))

            # A NaN, as from `y.clamp(min=0).sqrt()`, is kept: with a zero in its place the solve can be far off.
            return derivative_along(along, (y,), (along(y),))

        drift, noise = self._field.terms(t, y, dx)
        correction = -0.5 * map_directions(self_derivative, self._directions).sum(0)
        return correction if drift is None else drift + correction, noise

    def noise(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        return self._field.noise(t, y, dx)


def stratonovich_form(equation: Equation, mixing: Tensor | None) -> Field:
    """`mixing` is a square root of the channels' correlation matrix, if they have one."""
    if couples_paths(equation, h=0.0):
        raise ValueError(
            "The Itô correction needs a diffusion that treats each path alone, but this one mixes the batch "
            'or draws random numbers. Use method="euler", or state the equation in Stratonovich form.'
        )
    require_visible_derivative(equation, "The Itô correction", 'use method="euler"', of_drift=False)
    y, channels = equation.y, equation.channels
    if equation.noise_type == "diagonal" and (channels == 1 or _is_elementwise(equation)):
        directions = y.new_ones(1, channels)
    elif mixing is None:
        directions = torch.eye(channels, dtype=y.dtype, device=y.device)
    else:
        directions = mixing.T.to(y.dtype).to(y.device)
    return ItoCorrected(equation.field, directions)


def _is_elementwise(equation: Equation) -> bool:
    """Whether g_i reads y_i alone, as torchsde asks of diagonal noise. Then one derivative does for all.

    Many models break that rule, so it is tested: a NaN shows a dependence even through a zero weight.
    """
    if equation.channels <= _FEW_CHANNELS or inside_vmap():
        return False
    index = torch.arange(equation.channels, device=equation.y.device)
    halves = [(index >> bit) % 2 == side for bit in range(equation.channels.bit_length()) for side in (0, 1)]
    y, dx = equation.y.detach(), equation.uneven_move()
    try:
        return not any(
            equation.field.noise(equation.t, y.masked_fill(half, torch.nan), dx)[:, ~half].isnan().any()
            for half in halves
        )
    except (ValueError, RuntimeError, AssertionError):  # the field rejects NaN
        return False
