"""Correlates the normals of a cell across channels, and merges the normals of two cells into those of their union."""

import math

import numpy as np
import torch
from scipy.special import exprel
from torch import Tensor

from ...derivatives.transforms import is_tracked
from ...times import Array
from ..factor import correlation_matrix, square_root


def brownian_root(correlation: Tensor, channels: int) -> Tensor:
    """A square root of the correlation of the Brownian motions."""
    matrix = correlation_matrix(correlation, channels)
    return square_root("`correlation`", matrix, 1.0, torch.finfo(correlation.dtype).eps)


def mixing_weights(hurst: Tensor, correlation: Tensor | None, channels: int) -> Tensor:
    """Shape (channels, 2, group): for each channel's increment and singular part, the weights of its group's normals.

    `hurst` is one value or one for each channel. Correlated channels form one group. Otherwise each is its own group.
    """
    if correlation is None:
        return torch.ones((channels, 2, 1), dtype=torch.float64, device="cpu")
    matrix, eps = correlation_matrix(correlation, channels), torch.finfo(correlation.dtype).eps
    increments = square_root("`correlation`", matrix, 1.0, eps)
    if hurst.numel() == 1:  # one H for all, so one singular part
        return torch.stack([increments, increments], dim=1)
    # The singular parts have the inner products 2 √(H H') / (H + H'). This form gives exactly 1 for equal indices.
    matrix = matrix * (1 - ((hurst - hurst[:, None]) / (hurst + hurst[:, None])) ** 2).sqrt()
    if is_tracked(matrix) and torch.linalg.cholesky_ex(matrix.detach()).info:
        if int((hurst != 0.5).sum()) > 1:
            raise ValueError(
                f"Channels of equal `hurst` share a Brownian motion, and there the path has no gradient in "
                f"hurst={hurst.tolist()}. Give them different values, or one value of shape () for all channels."
            )
        matrix = matrix.detach()  # a Brownian channel gives its singular part no weight
    return torch.stack([increments, square_root("`correlation`", matrix, 1.0, eps)], dim=1)


def merger(hurst: Array, mixing: Array) -> Array:
    """The matrix (groups, group, 3 * group) with which `merged` makes the singular parts' normals of a double cell.

    Its rows are orthonormal, so those normals are exactly independent. Among such matrices it comes closest to the
    true singular parts (the orthogonal Procrustes problem).
    """
    group, hurst = mixing.shape[2], hurst[:, None]
    late, gap = 2**-hurst, -np.sqrt(2 * hurst) * math.log(2) * exprel((0.5 - hurst) * math.log(2))
    early = np.sqrt(np.maximum(1 - late**2 - gap**2, 0))
    wanted = np.concatenate([early * mixing[:, 1], late * mixing[:, 1], gap * mixing[:, 0]], axis=1)
    target = mixing[:, 1].reshape(-1, group, group).swapaxes(1, 2) @ wanted.reshape(-1, group, 3 * group)
    left, _, right = np.linalg.svd(target, full_matrices=False)
    return left @ right


def merged(normals: Array, merger: Array) -> Array:
    """Map the normals (cells, 2, series, paths) of a grid to those of the grid with half as many cells."""
    (cells, _, series, paths), (groups, group, _) = normals.shape, merger.shape
    early, late = (normals[start::2].reshape(cells // 2, 2, -1, groups, group, paths) for start in (0, 1))
    parts = np.concatenate([early[:, 1], late[:, 1], (late[:, 0] - early[:, 0]) * math.sqrt(0.5)], axis=3)
    both = np.stack([(early[:, 0] + late[:, 0]) * math.sqrt(0.5), merger @ parts], axis=1)
    return both.reshape(cells // 2, 2, series, paths)
