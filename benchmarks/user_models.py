"""Models in the styles of public torchsde and torchcde programs, written with no thought of a compiler.

Each has `own_method`, the one of torchsde's that such a program uses, and `start`, its initial state.
"""

import functools
import math
from typing import Any

import einops
import numpy as np
import torch
import torchcde
from models import mlp
from torch import Tensor, nn


class Model(nn.Module):
    noise_type, sde_type, own_method = "diagonal", "ito", "euler"
    logqp = False

    def __init__(self, batch: int, state: int, channels: int | None = None) -> None:
        super().__init__()
        self.start, self.channels = nn.Parameter(torch.randn(batch, state) / 2), channels or state


class LatentWithContext(Model):
    """The posterior's drift reads an encoder's output at the next observation time."""

    logqp = True

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 4, channels=5)  # torchsde wants a channel for the log-ratio
        self.posterior, self.prior = (mlp(n, width, width, 4, activation=nn.Softplus) for n in (4 + 8, 4))
        self.scales = nn.ModuleList(mlp(1, width, 1, activation=nn.Softplus, last=nn.Sigmoid) for _ in range(4))
        self.observed, self.context = torch.linspace(0, 1, 9), nn.Parameter(torch.randn(9, batch, 8))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        row = min(torch.searchsorted(self.observed, t, right=True), len(self.observed) - 1)
        return self.posterior(torch.cat((y, self.context[row]), dim=1))

    def h(self, t: Tensor, y: Tensor) -> Tensor:
        return self.prior(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.cat([net(part) for net, part in zip(self.scales, y.split(1, dim=1), strict=True)], dim=1)


class LatentWithTime(Model):
    """An Ornstein-Uhlenbeck prior, and time as a fill value."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 1)
        self.net = mlp(3, width, width, 1)
        self.register_buffer("sigma", torch.tensor([[0.5]]))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        if t.dim() == 0:
            t = torch.full_like(y, fill_value=t)
        return self.net(torch.cat((t.sin(), t.cos(), y), dim=-1))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.sigma.repeat(y.size(0), 1)


class Generator(Model):
    """A GAN's generator: general noise, and both fields from one call."""

    noise_type, sde_type, own_method = "general", "stratonovich", "reversible_heun"

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 8, channels=3)
        self.drift, self.diffusion = (mlp(9, width, n, activation=nn.SiLU, last=nn.Tanh) for n in (8, 24))

    def f_and_g(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        both = torch.cat([t.expand(y.size(0), 1), y], dim=1)
        return self.drift(both), self.diffusion(both).view(y.size(0), 8, 3)


class Discriminator(Model):
    """A GAN's discriminator: a CDE along a generated polygon, which gets a gradient too."""

    noise_type, sde_type, own_method = "additive", "stratonovich", "reversible_heun"

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 8, channels=1)
        self.net = mlp(9, width, 16, activation=nn.SiLU, last=nn.Tanh)
        self.series = nn.Parameter(torch.randn(batch, 9, 2) / 4)
        self.control = self.interpolate()

    def interpolate(self) -> Any:
        return torchcde.LinearInterpolation(1 * self.series, torch.linspace(0, 1, 9))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        matrix = self.net(torch.cat([t.expand(len(y), 1), y], dim=1)).view(len(y), 8, 2)
        return (matrix @ self.control.derivative(t).unsqueeze(-1)).squeeze(-1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y).unsqueeze(-1)


class NeuralCDE(Discriminator):
    """A CDE along a cubic spline of data."""

    own_method = "midpoint"

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, width)
        self.net = mlp(9, width, 16, activation=nn.ReLU, last=nn.Tanh)
        self.series.requires_grad_(False)

    def interpolate(self) -> Any:
        knots = torch.linspace(0, 1, 9)
        coefficients = torchcde.hermite_cubic_coefficients_with_backward_differences(self.series.detach(), knots)
        return torchcde.CubicSpline(coefficients, knots)


class Score(Model):
    """The reverse equation of a diffusion model, with Fourier features of time and a normalised layer."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 2)
        self.register_buffer("frequencies", torch.randn(4))
        self.of_time, self.of_state, self.norm = nn.Linear(8, width), nn.Linear(2, width), nn.LayerNorm(width)
        self.head = mlp(width, width, 2, activation=nn.GELU)

    def beta(self, t: Tensor) -> Tensor:
        return 0.1 + 2 * (1 - t)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        phases = 2 * math.pi * (t * torch.ones(y.shape[0]))[:, None] * self.frequencies
        hidden = self.of_state(y) + self.of_time(torch.cat([phases.sin(), phases.cos()], dim=-1))
        return self.beta(t) * (y / 2 + self.head(self.norm(hidden)))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(y, self.beta(t).sqrt())


class Potential(Model):
    """Langevin dynamics in a learnt potential."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 3)
        self.energy, self.log_noise = mlp(3, width, 1, activation=nn.Softplus), nn.Parameter(torch.tensor(-1.0))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        with torch.enable_grad():
            y = y.requires_grad_()
            energy = self.energy(y)
            return -torch.autograd.grad(energy, y, torch.ones_like(energy), create_graph=True)[0]

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.log_noise.exp() * torch.ones_like(y)


class CountingFlow(Model):
    """A flow that counts its evaluations."""

    sde_type, own_method = "stratonovich", "midpoint"

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 2)
        self.net, self.nfe = mlp(3, width, width, 2, activation=nn.ELU), 0

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        self.nfe += 1
        return self.net(torch.cat([y, t.repeat(y.shape[0])[:, None]], 1))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return 0.1 * torch.ones_like(y)


class LocalVolatility(Model):
    """A price whose volatility has a term structure, found with `bucketize`."""

    noise_type, own_method = "scalar", "milstein"

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 1)
        self.maturities, self.levels = torch.tensor([0.3, 0.6]), nn.Parameter(torch.tensor([0.2, 0.3, 0.25]))
        self.smile = mlp(1, width, 1, last=nn.Sigmoid)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return 0.03 * y

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return (self.levels[torch.bucketize(t, self.maturities)] * self.smile(y) * y).unsqueeze(-1)


class Dosing(Model):
    """Two compartments, with doses that Python looks up, a switch and a daily rhythm."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 2)
        self.rates, self.doses = nn.Parameter(torch.tensor([1.5, 0.4])), torch.rand(4, batch)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        absorbed, dose = self.rates[0] * y[:, 0], self.doses[int(3.1 * t)]
        clearance = self.rates[1] * (1 + 0.5 * (t > 0.3)) * (2 + math.cos(2 * math.pi * float(t)))
        return torch.stack([dose - absorbed, absorbed - clearance * y[:, 1]], dim=1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return 0.1 * y


class Perceptron(Model):
    """A drift with two hidden layers, and constant noise."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 16)
        self.net = mlp(16, width, width, 16)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.net(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(y, 0.3)


class WithDropout(Perceptron):
    """Cell dynamics, regularised by dropout."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, width)
        self.net = mlp(16, width, width, 16, activation=lambda: nn.Sequential(nn.ELU(), nn.Dropout(0.2)))


class DeepPotential(Perceptron):
    """Cell dynamics down a potential with two hidden layers."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, width)
        self.net = mlp(16, width, width, 1, activation=nn.LeakyReLU)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        y = y.requires_grad_()
        return -torch.autograd.grad(self.net(y).sum(), y, create_graph=True)[0]


class TwoNetworks(Model):
    """A market model, with one hidden layer for the drift and one for the volatility."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 6)
        self.drift = mlp(6, width, 6, activation=nn.ReLU)
        self.scale = mlp(6, width, 6, activation=nn.ReLU, last=nn.Softplus)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.drift(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.scale(y)


class Filter(TwoNetworks):
    """A latent SDE that is solved from each observation to the next."""

    sde_type, own_method, logqp = "stratonovich", "reversible_heun", True

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, width)
        self.prior, self.channels = mlp(6, width, 6), 7

    def h(self, t: Tensor, y: Tensor) -> Tensor:
        return self.prior(y)


class Conditional(Model):
    """A drift for each class of a labelled batch, on a state that einops sees as an image."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 8)
        self.classes, self.labels, self.net = nn.Embedding(5, 4), torch.arange(batch) % 5, mlp(12, width, width, 8)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        pixels = einops.rearrange(y, "b (c w) -> b (w c)", c=2)
        return self.net(torch.cat([pixels, self.classes(self.labels)], dim=1))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return 0.2 * torch.ones_like(y)


class Populations(Model):
    """Species under a carrying capacity, with a learnt sum of terms that a NumPy mask chooses."""

    def __init__(self, batch: int, width: int) -> None:
        super().__init__(batch, 4)
        self.terms, self.active = np.array([torch.sin, torch.square, torch.tanh]), np.array([True, False, True])
        self.net, self.supply, self.capacity = mlp(4, width, 4), nn.Parameter(torch.rand(2)), torch.tensor(1.5)
        self.column = functools.cache(["prey", "predator"].index)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        size = y.clamp(0.0, self.capacity)
        change = sum(term(self.net(size)) for term in self.terms[self.active]) - size.max(1, keepdim=True).values
        change[:, self.column("prey")] = self.supply[0]
        change[y < -1] = 0
        return change - size.prod(1, keepdim=True)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return 0.1 * y


MODELS = (
    LatentWithContext,
    LatentWithTime,
    Generator,
    Discriminator,
    NeuralCDE,
    Score,
    Potential,
    CountingFlow,
    LocalVolatility,
    Dosing,
    Conditional,
    Populations,
)
