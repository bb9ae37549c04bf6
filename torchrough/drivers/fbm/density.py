"""The log density of fBm's increments."""

import torch
from torch import Tensor

from ...data import as_finite_tensor
from ...times import Array
from .hurst import against_increment, varies_by_path
from .whitening import Whitening

_MOST_LAWS = 64  # to whiten at once, as each needs a megabyte


def as_increments(given: object, cells: int, size: tuple[int, ...], needs_own_batch: bool) -> Tensor:
    increments = as_finite_tensor("increments", given)
    batch = size[:1] if needs_own_batch or not size else increments.shape[1:2] or (1,)
    if increments.shape != (cells, *batch, *size[1:]) or not increments.numel():
        fix = "Put time first, and channels last."
        if increments.shape[:1] == (cells + 1,):
            fix = "If they are values, pass their `.diff(dim=0)`."
        elif increments.shape[1:] == size:
            fix = "Make a driver with their `dt`: a solve with finer steps refines the grid."
        raise ValueError(
            f"`increments` must have shape {(cells, *size)}, with a row for each cell of `bm.grid`"
            f" and {'a path for each H' if needs_own_batch else 'any batch'}, but has shape "
            f"{tuple(increments.shape)}. {fix}"
        )
    return increments


def log_density(nodes: Array, increments: Tensor, hurst: float | Tensor, mixing: Tensor | None) -> Tensor:
    """For each path of `increments`, which are (cells, *size) in float64 on the host. `mixing` is lower triangular."""
    (cells, *size), log_jacobian = increments.shape, increments.new_zeros(())
    if mixing is not None:
        rows = increments.reshape(-1, len(mixing))
        increments = torch.linalg.solve_triangular(mixing.T, rows, upper=True, left=False)
        log_jacobian = -cells * mixing.diagonal().log().mean()  # each series' share

    indices = against_increment(hurst, size) if isinstance(hurst, Tensor) else increments.new_tensor(hurst)
    indices = indices.expand(size) if varies_by_path(hurst) else indices
    series = increments.reshape(cells, -1, indices.numel()).split(_MOST_LAWS, dim=2)
    groups = zip(indices.reshape(-1).split(_MOST_LAWS), series, strict=True)
    densities = torch.cat([Whitening(laws).log_densities(nodes, moves) for laws, moves in groups], dim=1)
    return (densities + log_jacobian).reshape(*size[:1], -1).sum(-1)
