"""Small equations and drivers that several test files share."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchsde

import torchrough
from torchrough.drivers import new_brownian
from torchrough.drivers.polygonal_path import with_driver

F32, F64 = torch.float32, torch.float64
NOISE_TYPES = ("general", "diagonal", "scalar", "additive")
needs_torchscript = pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this torch has no TorchScript")


def fbm(size, hurst=0.4, dt=None, t1=1.0, dtype=F64, entropy=7, *, t0=0.0, **more):
    return torchrough.FractionalBrownianInterval(t0, t1, size, dtype, entropy=entropy, dt=dt, hurst=hurst, **more)


def steps_drawn(monkeypatch):
    """A list that gets the length of each block of noise which a call without `bm` draws."""
    counts, make = [], new_brownian.BrownianSteps
    monkeypatch.setattr(new_brownian, "BrownianSteps", lambda *x: counts.append(len(x[1]) - 1) or make(*x))
    return counts


def other_paths(bm, *args, **kwargs):
    return with_driver(bm, bm._driver.other_paths(*args, **kwargs))


def coarsened(bm):
    return with_driver(bm, bm._driver.coarsened())


def brownian(size, t1=1.0, dtype=F64, **more):
    return torchsde.BrownianInterval(0.0, t1, size, dtype, entropy=7, **more)


def ones(*shape):
    return torch.ones(shape, dtype=F64)


def sde_of(noise_type="diagonal", sde_type="stratonovich", **functions):
    return SimpleNamespace(noise_type=noise_type, sde_type=sde_type, **functions)


def geometric(sde_type="stratonovich"):
    """dy = y dX."""
    return sde_of("diagonal", sde_type, f=lambda t, y: torch.zeros_like(y), g=lambda t, y: y)


def paper_field(t, y):
    return torch.stack([y.cos(), y.sin()], dim=-1)


class Smooth(torch.nn.Module):
    """Two states, with a time-dependent drift and fields that do not commute."""

    def __init__(self, noise_type="general", sde_type="stratonovich"):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.channels = 1 if noise_type == "scalar" else 2
        self.rate = torch.nn.Parameter(torch.tensor([0.5, -0.3], dtype=F64))
        self.scale = torch.nn.Parameter(torch.tensor(0.4, dtype=F64))

    def f(self, t, y):
        return self.rate * y.flip(1).sin() + t

    def h(self, t, y):
        return -y

    def g(self, t, y):
        if self.noise_type == "diagonal":
            return self.scale * (1.5 + y.cos())
        z = torch.ones_like(y) * (1 + t) if self.noise_type == "additive" else y
        return self.scale * torch.stack([z.cos(), 1 + z.flip(1).sin()], dim=-1)[..., : self.channels]


def start(batch=3):
    return torch.linspace(-0.5, 1.0, 2 * batch, dtype=F64).reshape(batch, 2)


def gradients(ys, *inputs):
    """Of a loss that weighs every output differently, as one vector."""
    weights = torch.linspace(0.5, 1.5, ys.numel(), dtype=ys.dtype).reshape(ys.shape)
    return torch.cat([grad.reshape(-1) for grad in torch.autograd.grad((weights * ys.sin()).sum(), inputs)])


def assert_close(actual, expected, tolerance=1e-12, *, rtol=None):
    """The tolerance is absolute, and relative too unless `rtol` is given. A list or an array can stand for a tensor."""
    if isinstance(actual, torch.Tensor) and isinstance(expected, list | np.ndarray):
        expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance if rtol is None else rtol)
