"""The increments over a grid's cells, and their derivatives in the Hurst indices and the mixing weights."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from ...derivatives.transforms import Undifferentiable
from ...limits import MAX_VALUES, check_limit
from ...times import Array
from ..fbm import complex_step
from ..fbm.level import Level
from ..fbm.toeplitz import Toeplitz
from ..leading import Leading, leading_directions
from ..sampler.causal import Source, normals
from ..sampler.keys import Keys
from ..streams import Streams
from .mixing import merged
from .weights import filters, unit_weights

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Noise:
    """The normals of a grid. They are drawn directly, or drawn on a finer grid and coarsened by each of `mergers`."""

    level: Level
    streams: Streams
    mergers: tuple[Array, ...] = ()
    leading: Leading | None = None

    def source(self, hurst: Array) -> Source:
        source: Source = Keys(self.streams)
        for done, merger in enumerate(self.mergers):
            source = merged(normals(source, self.level.cells << (len(self.mergers) - done)), merger)
        if self.leading is not None:
            source, cells = normals(source, self.level.cells), self.level.cells
            rows = source.reshape(2 * cells, *source.shape[2:])  # a view, in which a cell's two normals are adjacent
            self.leading.steer(rows, (cells, hurst.tobytes()), partial(_leading_components, hurst, cells))
        return source


def _leading_components(hurst: Array, cells: int, count: int) -> tuple[Array, Array]:
    """As directions among each channel's normals, before any correlation mixes those."""
    long, short = (Toeplitz(weights, symmetric=False) for weights in unit_weights(hurst, cells))

    def transposed(x: Array) -> Array:
        both = np.stack([long(x, transposed=True), short(x, transposed=True)], axis=-1)
        return both.reshape(*both.shape[:2], -1)

    directions = leading_directions(lambda z: long(z[..., 0::2]) + short(z[..., 1::2]), transposed, cells, count)
    return directions, directions


@dataclass(frozen=True)
class Sample:
    """The cells (cells, series, paths) for `hurst` (channels,) and `mixing` (channels, 2, group)."""

    hurst: Array
    mixing: Array
    cells: Array
    # The derivatives computed so far: in each channel's H at fixed mixing, then in each of its mixing weights.
    slopes: tuple[Array, ...] = ()

    @classmethod
    def drawn(cls, noise: Noise, hurst: Array, mixing: Array, dtype: DTypeLike) -> "Sample":
        (own,) = filters(hurst, noise.level.cells, noise.level.spacing)
        return cls(hurst, mixing, own.noise(noise.source(hurst), mixing, dtype))

    def is_reusable_for(self, hurst: Array, mixing: Array, dtype: DTypeLike) -> bool:
        """Whether this is the sample of that law, in at least that precision."""
        # A matrix square root differs by rounding between machines, and a saved sample must stay valid on all.
        is_same = np.array_equal(self.hurst, hurst) and np.allclose(self.mixing, mixing, rtol=0, atol=_ROUNDING)
        return is_same and np.can_cast(dtype, self.cells.dtype)

    def with_slopes(self, noise: Noise, count: int) -> "Sample":
        """This sample with at least its first `count` derivatives computed."""
        if count <= len(self.slopes):
            return self
        fix = "Use a larger `dt`, a smaller batch or fewer correlated channels."
        check_limit("values in the driver's derivatives", count * self.cells.size, MAX_VALUES, fix)
        own, in_hurst = filters(complex_step.seed(self.hurst), noise.level.cells, noise.level.spacing)
        source, slopes = noise.source(self.hurst), list(self.slopes)
        if not slopes:
            slopes.append(in_hurst.noise(source, self.mixing, self.cells.dtype))
        # The cells are linear in the weights.
        for unit in np.eye(self.mixing[0].size)[len(slopes) - 1 : count - 1]:
            mixing = np.broadcast_to(unit.reshape(2, -1), self.mixing.shape)
            slopes.append(own.noise(source, mixing, self.cells.dtype))
        return replace(self, slopes=tuple(slopes))


class Linearised(torch.autograd.Function):
    """`values` (rows, series, paths), whose derivative in `parameters[channel, k]` is that channel of `slopes[k]`.

    The derivatives are stored beside the values, so a query costs no more than its own rows and leaves no graph.
    """

    generate_vmap_rule = True
    _MESSAGE = "Second derivatives in `hurst` and `correlation` are not available. Take differences of the gradient."

    @staticmethod
    def forward(parameters: Tensor, values: Tensor, *slopes: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], *inputs[2:])
        ctx.save_for_forward(inputs[0], *inputs[2:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        parameters, *slopes = ctx.saved_tensors
        rows = grads[0].reshape(-1, 1, grads[0].shape[2])
        products = [(rows @ slope.reshape(rows.shape).mT).reshape(-1, len(parameters)) for slope in slopes]
        total = torch.stack([product.double().sum(0) for product in products], dim=1)
        return total * Linearised._second_derivative_guard(parameters), None, *(None for _ in slopes)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        parameters, *slopes = ctx.saved_tensors
        moves = (tangents[0] * Linearised._second_derivative_guard(parameters)).to(slopes[0].dtype)
        moves = moves.repeat(slopes[0].shape[1] // len(parameters), 1)
        return torch.stack([slope * moves[:, k, None] for k, slope in enumerate(slopes)]).sum(0)

    @staticmethod
    def _second_derivative_guard(parameters: Tensor) -> Tensor:
        """Ones that raise when differentiated, so that a second derivative is an error instead of a wrong number."""
        return Undifferentiable.apply(torch.ones_like, Linearised._MESSAGE, parameters)
