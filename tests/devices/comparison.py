"""Inputs that are the same on every device."""

from typing import NamedTuple

import torch
from torch import nn

import torchrough

END, STEPS = 0.25, 8


class Setting(NamedTuple):
    dtype: torch.dtype
    tolerance: float
    has_float64: bool = True
    uses_tf32: bool = False
    is_default: bool = False  # as after `torch.set_default_device`


class Place(NamedTuple):
    device: torch.device
    dtype: torch.dtype

    def tensor(self, values, learnt=False):
        return torch.as_tensor(values, dtype=self.dtype, device="cpu").to(self.device).requires_grad_(learnt)

    def normal(self, *shape, learnt=False):
        return self.tensor(torch.randn(shape, dtype=self.dtype, device="cpu"), learnt)

    def module(self, make, *args, **kwargs):
        with torch.device("cpu"):
            module = make(*args, **kwargs)
        return module.to(self.dtype).to(self.device)

    def fbm(self, size=(4, 2), hurst=0.4, dt=END / STEPS, **more):
        return torchrough.FractionalBrownianInterval(0, END, size, self.dtype, self.device, 1, dt, hurst=hurst, **more)


def mlp(*sizes, between=nn.Tanh):
    return nn.Sequential(nn.Linear(sizes[0], 16), between(), nn.Linear(16, sizes[1]))


class Neural(nn.Module):
    """Two states, whose drift reads time."""

    def __init__(self, noise_type="general", sde_type="stratonovich", between=nn.Tanh):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.channels = 1 if noise_type == "scalar" else 2
        self.drift, self.diffusion = mlp(2, 2), mlp(2, 2 * self.channels, between=between)
        self.scale = nn.Parameter(torch.tensor([0.4, 0.6]))

    def f(self, t, y):
        return self.drift(y) + t.sin()

    def h(self, t, y):
        return -y

    def g(self, t, y):
        if self.noise_type == "diagonal":
            return self.scale * (1.5 + y.cos())
        z = torch.ones_like(y) * (1 + t) if self.noise_type == "additive" else y
        return self.scale[:, None] * self.diffusion(z).view(len(y), 2, self.channels)


def with_gradients(result, *inputs):
    """The result, and the gradients of a loss on it. A module stands for its parameters, whose gradients are joined."""
    groups = [list(x.parameters()) if isinstance(x, nn.Module) else [x] for x in inputs]
    leaves = [leaf for group in groups for leaf in group]
    found = iter(torch.autograd.grad(result.sin().sum(), leaves, materialize_grads=True))
    return [result, *(torch.cat([next(found).flatten() for _ in group]) for group in groups)]
