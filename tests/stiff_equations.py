"""Stiff equations, and their solutions along a polygon by SciPy."""

import numpy as np
import torch
from equations import F64
from scipy import integrate, linalg


def laplacian(u):
    """On the inner points of [0, 1], with zeros at both ends."""
    return (u.shape[1] + 1) ** 2 * torch.nn.functional.pad(u, (1, 1)).diff(n=2, dim=1)


def laplacian_matrix(points):
    return laplacian(torch.eye(points, dtype=F64))


def sine(batch, points, mode=1):
    return torch.sin(mode * torch.pi * torch.arange(1, points + 1, dtype=F64) / (points + 1)).repeat(batch, 1)


def additive_solution(a, b, y0, times, increments):
    """The end of dy = a y dt + b dX, by the exponential of the system with the polygon's slope as one more state."""
    a, b, y, n = np.asarray(a), np.asarray(b), np.asarray(y0), len(a)
    for h, dx in zip(np.diff(times), np.asarray(increments), strict=True):
        flow = linalg.expm(np.block([[h * a, b], [np.zeros((b.shape[1], n + b.shape[1]))]]))
        y = y @ flow[:n, :n].T + dx @ flow[:n, n:].T
    return y


def by_radau(f, g, y0, bm):
    """The end of dy = f dt + g dX along the driver's polygon, in one channel. The paths must be independent."""
    times, y = bm.grid.tolist(), y0.numpy().ravel()
    for start, end, dx in zip(times[:-1], times[1:], bm.increments(bm.grid), strict=True):

        def slope(t, z, dx=dx, start=start, end=end):
            t = torch.tensor(min(max(t, start + 1e-12), end - 1e-12), dtype=F64)
            z = torch.from_numpy(z).reshape(y0.shape)
            return (f(t, z) + g(t, z)[..., 0] * dx / (end - start)).numpy().ravel()

        y = integrate.solve_ivp(slope, (start, end), y, "Radau", rtol=1e-5, atol=1e-8).y[:, -1]
    return torch.from_numpy(y).reshape(y0.shape)


def relative_error(found, truth):
    truth = torch.as_tensor(truth)
    return float((found - truth).norm() / truth.norm())


def rate(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]
