"""Girsanov's formula by dense matrices and the textbook covariance, for the tests of `logqp` on fBm."""

import torch
from equations import F64


def increment_covariance(times, hurst):
    powers = (times[:, None] - times).abs() ** (2 * hurst)
    return -powers.diff(dim=0).diff(dim=1) / 2


def noise_covariance(times, hursts, correlation=None):
    """Of all increments, ordered by step and then by channel."""
    correlation = torch.eye(len(hursts), dtype=F64) if correlation is None else correlation
    each = torch.stack([increment_covariance(times, hurst) for hurst in hursts], dim=1)
    size = (len(times) - 1) * len(hursts)
    return (each[..., None] * correlation[:, None]).reshape(size, size)


def dense_terms(sde, times, ys, hursts, correlation=None):
    """Shape (steps, batch), from the states `ys` after every step."""
    moves = []
    for t, y, length in zip(times, ys, times.diff(), strict=False):
        g = sde.g(t, y)
        g = g.diag_embed() if g.ndim == 2 else g
        moves.append(length * torch.linalg.lstsq(g, (sde.f(t, y) - sde.h(t, y))[..., None]).solution[..., 0].T)
    factor = torch.linalg.cholesky(noise_covariance(times, hursts, correlation))
    white = torch.linalg.solve_triangular(factor, torch.cat(moves), upper=False)
    return white.square().reshape(len(moves), len(hursts), -1).sum(1) / 2
