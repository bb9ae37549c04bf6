"""L⁻¹ a, for the Cholesky factor L of the covariance of fBm's increments on any grid, in linear time and memory.

Two increments that do not overlap have the covariance H (2H - 1) ∫∫ |t - s|^(2H - 2), and that power is an integral
of exponentials e^(-λ |t - s|). The trapezoid rule in log λ is exact up to rounding with one or two hundred rates λ. So
a block of steps depends on the past only through that many numbers, and the factor is computed block by block, as in a
Kalman filter.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...derivatives.forward_mode import inside_forward_mode
from ...derivatives.transforms import is_tracked
from ...times import Array
from ...torch_compat.functorch import inside_transform
from .hurst import hurst_values, with_complex_step, with_gradient
from .law import increment_covariance

_BLOCK = 64
_SPACING = 0.25  # the step in log λ. The trapezoid rule's error is about exp(-π² / spacing)
_ROUNDING = 1e-15
_MOST_BLOCKS_IN_GRAPH = 16  # with a learnt H, each block keeps a megabyte in the autograd graph


class _Block(NamedTuple):
    """The filter's matrices for some steps, with a first axis for the laws."""

    factor: Tensor  # Cholesky's, of the steps' covariance given the past
    reads: Tensor  # from the filter's state to the steps' means
    gain: Tensor  # transposed, from the steps' normals to the next state
    decay: Tensor  # of the state over the block, for all laws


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
        return _joined([white for _, white in self._whitened(times, moves)], moves)

    def log_densities(self, times: Array, moves: Tensor) -> Tensor:
        """Of each series, of shape (batch, channels)."""
        halves = (
            white.square().sum(1) / 2 + block.factor.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
            for block, white in self._whitened(times, moves)
        )
        total = sum(halves, moves.new_tensor(len(moves) * math.log(2 * math.pi) / 2))
        return -total.T.reshape(moves.shape[1:])

    def solve(self, times: Array, moves: Tensor) -> Tensor:
        """The inverse of the covariance times `moves`: the filter forwards, and then its transpose backwards."""
        blocks, parts = list(self._whitened(times, moves)), []
        memory = _empty_memory(*blocks[0])
        for block, white in reversed(blocks):
            parts.append(torch.linalg.solve_triangular(block.factor.mT, white + block.gain @ memory, upper=True))
            memory = block.decay[:, None] * memory - block.reads.mT @ parts[-1]
        return _joined(parts[::-1], moves)

    def _whitened(self, times: Array, moves: Tensor) -> Iterator[tuple[_Block, Tensor]]:
        """Each block with its normals (laws, steps, series). `memory` is the filter's state, one sum for each rate."""
        parts = moves.reshape(len(moves), -1, len(hurst_values(self.hurst))).permute(2, 0, 1).split(_BLOCK, dim=1)
        memory = None
        for block, part in zip(self._blocks(times), parts, strict=True):
            memory = _empty_memory(block, part) if memory is None else memory
            white = torch.linalg.solve_triangular(block.factor, part - block.reads @ memory, upper=False)
            memory = block.decay[:, None] * memory + block.gain.mT @ white
            yield block, white

    def _blocks(self, times: Array) -> Iterator[_Block]:
        hurst = torch.as_tensor(self.hurst, dtype=torch.float64, device="cpu").reshape(-1, 1, 1)
        rates = _rates(times, max(hurst_values(self.hurst)))
        weights, explained = _weights(hurst, rates), rates.new_zeros(len(hurst), len(rates), len(rates))
        factorise = _factorised
        is_large = hurst.requires_grad and len(hurst) * (len(times) - 1) > _MOST_BLOCKS_IN_GRAPH * _BLOCK
        if is_large and not inside_transform() and not inside_forward_mode():
            factorise = partial(checkpoint, _factorised, use_reentrant=False, preserve_rng_state=False)
        for start in range(0, len(times) - 1, _BLOCK):
            nodes = times[start : start + _BLOCK + 1] - times[start]
            block, explained = factorise(explained, self._covariance(nodes), weights, rates, nodes)
            yield block

    def _covariance(self, nodes: Array) -> Tensor:
        """The covariance of the increments between the nodes, of shape (laws, steps, steps)."""
        values, steps = np.array(hurst_values(self.hurst)), len(nodes) - 1
        rows, columns = np.tril_indices(steps)
        ends = nodes[rows], nodes[rows + 1], nodes[columns], nodes[columns + 1]
        lower = increment_covariance(with_complex_step(values, self.hurst), *ends).T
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


def _factorised(
    explained: Tensor, covariance: Tensor, weights: Tensor, rates: Tensor, nodes: Array
) -> tuple[_Block, Tensor]:
    """The block, and the next `explained`, which is the covariance of the filter's state."""
    times = torch.from_numpy(nodes)[:, None]
    shares = -torch.expm1(-rates * times.diff(dim=0))
    reads = weights * shares * torch.exp(-rates * times[:-1])
    writes, decay = shares * torch.exp(-rates * (times[-1] - times[1:])), torch.exp(-rates * times[-1])

    known = reads @ explained
    factor = torch.linalg.cholesky(covariance - known @ reads.mT)
    gain = torch.linalg.solve_triangular(factor, writes - known * decay, upper=False)
    return _Block(factor, reads, gain, decay), decay[:, None] * explained * decay + gain.mT @ gain


def _empty_memory(block: _Block, part: Tensor) -> Tensor:
    return part.new_zeros(len(part), len(block.decay), part.shape[2])


def _joined(parts: list[Tensor], like: Tensor) -> Tensor:
    return torch.cat([part.permute(1, 2, 0) for part in parts]).reshape(like.shape)
