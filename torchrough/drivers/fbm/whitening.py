"""L⁻¹ a, for the Cholesky factor L of the covariance of fBm's increments on any grid, in linear time and memory.

Two increments that do not overlap have the covariance H (2H - 1) ∫∫ |t - s|^(2H - 2), and that power is an integral
of exponentials e^(-λ |t - s|). The trapezoid rule in log λ is exact up to rounding with one or two hundred rates λ. So
a block of steps depends on the past only through that many numbers, and the factor is computed block by block, as in a
Kalman filter.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...derivatives.forward_mode import inside_forward_mode
from ...derivatives.transforms import is_tracked
from ...times import Array
from ...torch_compat.functorch import inside_transform
from . import complex_step
from .hurst import hurst_values, with_gradient
from .law import increment_covariance

_BLOCK = 64
_SPACING = 0.25  # the step in log λ. The trapezoid rule's error is about exp(-π² / spacing)
_ROUNDING = 1e-15
_MOST_BLOCKS_IN_GRAPH = 16  # with a learnt H, each block keeps a megabyte in the autograd graph


@dataclass(frozen=True)
class Whitening:
    """The causal map from the increments of independent fBms to independent standard normals."""

    hurst: float | Tensor

    @property
    def treats_channels_alike(self) -> bool:
        values = hurst_values(self.hurst)
        return len(values) == 1 or (len(set(values)) == 1 and not self._is_learnt)

    @property
    def _is_learnt(self) -> bool:
        return isinstance(self.hurst, Tensor) and is_tracked(self.hurst)

    def __call__(self, times: Array, moves: Tensor) -> Tensor:
        """Whiten the increments `moves` (steps, batch, channels) between increasing `times`, in float64 on the CPU."""
        hurst = torch.as_tensor(self.hurst, dtype=torch.float64, device="cpu").reshape(-1, 1, 1)
        laws, (steps, batch, channels) = len(hurst), moves.shape
        rates = _rates(times, max(hurst_values(self.hurst)))
        weights = _weights(hurst, rates)
        memory = moves.new_zeros(laws, len(rates), batch * channels // laws)
        explained = moves.new_zeros(laws, len(rates), len(rates))
        whiten = _whitened_block
        is_large = hurst.requires_grad and steps > _MOST_BLOCKS_IN_GRAPH * _BLOCK
        if is_large and not inside_transform() and not inside_forward_mode():
            whiten = partial(checkpoint, _whitened_block, use_reentrant=False, preserve_rng_state=False)

        blocks = []
        for index, block in enumerate(moves.reshape(steps, -1, laws).permute(2, 0, 1).split(_BLOCK, dim=1)):
            nodes = times[index * _BLOCK : (index + 1) * _BLOCK + 1]
            nodes = nodes - nodes[0]
            covariance = self._covariance(nodes)
            white, memory, explained = whiten(block, memory, explained, covariance, weights, rates, nodes)
            blocks.append(white.permute(1, 2, 0))
        return torch.cat(blocks).reshape(moves.shape)

    def _covariance(self, nodes: Array) -> Tensor:
        """The covariance of the increments between the nodes, of shape (laws, steps, steps)."""
        values, steps = np.array(hurst_values(self.hurst)), len(nodes) - 1
        rows, columns = np.tril_indices(steps)
        ends = nodes[rows], nodes[rows + 1], nodes[columns], nodes[columns + 1]
        lower = increment_covariance(complex_step.seed(values) if self._is_learnt else values, *ends).T
        matrix = np.empty((steps, steps, len(values)), lower.dtype)
        matrix[rows, columns] = matrix[columns, rows] = lower
        tracked = with_gradient(matrix.reshape(steps**2, -1, 1), self.hurst, (1, len(values)))
        return tracked.reshape(steps, steps, -1).permute(2, 0, 1)


def _rates(times: Array, hurst: float) -> Tensor:
    """The rates λ, from one that is effectively 0 over the whole span to one effectively infinite over any step."""
    slowest = math.log(_ROUNDING) / (3 - 2 * hurst) - math.log(times[-1] - times[0])
    fastest = math.log(-math.log(_ROUNDING) / np.diff(times).min())
    return torch.from_numpy(np.exp(np.arange(slowest, fastest + _SPACING, _SPACING)))


def _weights(hurst: Tensor, rates: Tensor) -> Tensor:
    """Quadrature weights (laws, 1, rates). The first and the last include the truncated tails, as geometric series."""
    weights = hurst * (2 * hurst - 1) * _SPACING * torch.exp(-torch.lgamma(2 - 2 * hurst) - 2 * hurst * rates.log())
    slow, fast = (-torch.expm1(-_SPACING * power) for power in (2 - 2 * hurst, 2 * hurst))
    return torch.cat([weights[..., :1] / slow, weights[..., 1:-1], weights[..., -1:] / fast], dim=2)


def _whitened_block(
    moves: Tensor, memory: Tensor, explained: Tensor, covariance: Tensor, weights: Tensor, rates: Tensor, nodes: Array
) -> tuple[Tensor, Tensor, Tensor]:
    """The block's normals, and the next `memory` and `explained`.

    `memory` is the filter's state, a weighted sum of the earlier normals for each rate. `explained` is its covariance.
    """
    times = torch.from_numpy(nodes)[:, None]
    shares = -torch.expm1(-rates * times.diff(dim=0))
    reads = weights * shares * torch.exp(-rates * times[:-1])
    writes, decay = shares * torch.exp(-rates * (times[-1] - times[1:])), torch.exp(-rates * times[-1])

    known = reads @ explained
    factor = torch.linalg.cholesky(covariance - known @ reads.mT)
    white = torch.linalg.solve_triangular(factor, moves - reads @ memory, upper=False)
    gain = torch.linalg.solve_triangular(factor, writes - known * decay, upper=False)
    return white, decay[:, None] * memory + gain.mT @ white, decay[:, None] * explained * decay + gain.mT @ gain
