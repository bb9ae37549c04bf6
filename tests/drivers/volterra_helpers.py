"""Small Volterra drivers, and the exact integrals that they are compared with."""

import numpy as np
import torch
from driver_helpers import unit_normals
from equations import coarsened
from scipy.special import hyp2f1

from torchrough.drivers.volterra import VolterraDriver


def volterra(size=(3, 2), hurst=(0.1, 0.5), t0=0.0, t1=1.0, **options):
    options = {"dtype": torch.float64, "entropy": 7, "dt": (t1 - t0) / 8, "correlation": -0.7, **options}
    return VolterraDriver(t0, t1, size, hurst=hurst, **options)


def cells_of(bm):
    return bm.increments(bm.grid)


def covariance_of(hurst, correlation, cells, coarsenings=0, t0=0.0, t1=1.0):
    """The driver's own at the nodes after t0, without sampling error: (nodes, channels, nodes, channels)."""
    fine, channels = cells << coarsenings, len(hurst)
    with unit_normals():
        bm = volterra((2 * fine * channels, channels), hurst, t0, t1, correlation=correlation, dt=(t1 - t0) / fine)
        for _ in range(coarsenings):
            bm = coarsened(bm)
        values = cells_of(bm).cumsum(0)
    return torch.einsum("spi,tpk->sitk", values, values).numpy()


def exact_covariance(hurst, correlation, times):
    """2 ρ √(H H') ∫ (s - u)^(H - 1/2) (t - u)^(H' - 1/2) du up to the earlier time, by Euler's integral."""
    matrix = np.asarray(correlation or 0.0) if np.ndim(correlation) == 0 else np.asarray(correlation)
    matrix = np.where(np.eye(len(hurst)), 1.0, matrix)
    s, own, t, other = np.meshgrid(times, hurst, times, hurst, indexing="ij")
    early, late = np.minimum(s, t), np.maximum(s, t)
    a, b = np.where(s < t, own, other) - 0.5, np.where(s < t, other, own) - 0.5
    series = np.where(s == t, 1 / (own + other), hyp2f1(-b, 1, a + 2, np.where(s == t, 0, early / late)) / (a + 1))
    return matrix[:, None] * 2 * np.sqrt(own * other) * early ** (a + 1) * late**b * series
