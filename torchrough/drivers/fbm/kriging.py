"""fBm through given values, by Matheron's rule: X + C Lᵀ (L C Lᵀ)⁻¹ (v - L X), in O(N log N) for any number of them.

X holds the increments over the grid's cells, and L sums them over each gap between two given values.
"""

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from ...times import Array
from .hurst import hurst_values, with_complex_step, with_gradient
from .law import autocovariance
from .whitening import Whitening

_BLOCK_VALUES = 2**18


def through_values(cells: Tensor, nodes: Array, values: Tensor, hurst: float | Tensor) -> Tensor:
    """`cells` is (cells, paths, channels). `values` is (len(nodes), paths or 1, channels), at these rising indices.

    Channels that are correlated have one H, and so the same weights as if they were not.
    """
    ends = np.append(0, nodes)
    lengths, gaps = torch.from_numpy(np.diff(ends)), torch.from_numpy(np.repeat(np.arange(len(nodes)), np.diff(ends)))
    wanted = values.diff(dim=0, prepend=torch.zeros_like(values[:1]))

    def misfit(path: Tensor) -> Tensor:
        return wanted - path.new_zeros(len(nodes), *path.shape[1:]).index_add(0, gaps, path[: len(gaps)])

    # L C Lᵀ is the covariance of the increments on an uneven grid.
    weights = Whitening(hurst).solve(ends.astype(np.float64), misfit(cells))
    path = cells + _times_covariance(weights[gaps], hurst, len(cells))
    rounding = (misfit(path) / lengths[:, None, None])[gaps]
    return torch.cat([path[: len(gaps)] + rounding, path[len(gaps) :]])


def _times_covariance(x: Tensor, hurst: float | Tensor, cells: int) -> Tensor:
    """C x for unit cells, by a circulant embedding. `x` is (at most `cells`, paths, channels), and zero beyond."""
    indices, order = np.array(hurst_values(hurst)), fft.next_fast_len(2 * cells, real=True)
    column = autocovariance(with_complex_step(indices, hurst), cells)
    lags = with_gradient(column.T[..., None], hurst, (1, len(indices))).permute(1, 2, 0)
    gains = 2 * torch.fft.rfft(lags, order).real - lags[..., :1]
    blocks = x.permute(1, 2, 0).split(max(1, _BLOCK_VALUES // (order * x.shape[2])))
    products = [torch.fft.irfft(torch.fft.rfft(block, order) * gains, order)[..., :cells] for block in blocks]
    return torch.cat([product.permute(2, 0, 1) for product in products], dim=1)
