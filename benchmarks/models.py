"""A neural SDE, and small models in the styles that users write, each for `xp` = torch or jax.numpy."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Field = Callable[[Any, Any], Any]


@dataclass
class Model:
    f: Field
    g: Field
    noise_type: str
    start: list[float]
    channels: int
    sde_type: str = "stratonovich"


def paper(xp: Any) -> Model:
    return Model(lambda t, y: xp.zeros_like(y), lambda t, y: xp.stack([xp.cos(y), xp.sin(y)], -1), "general", [1.0], 2)


def heston(xp: Any) -> Model:
    """Log-price and variance: indexing and nested stacks."""

    def f(t: Any, y: Any) -> Any:
        return xp.stack([0.05 - y[..., 1] / 2, 2.0 * (0.09 - y[..., 1])], -1)

    def g(t: Any, y: Any) -> Any:
        vol = xp.sqrt(xp.abs(y[..., 1]))
        price = xp.stack([vol, xp.zeros_like(vol)], -1)
        return xp.stack([price, xp.stack([-0.07 * vol, 0.07 * vol], -1)], -2)

    return Model(f, g, "general", [0.0, 0.09], 2)


def lorenz(xp: Any) -> Model:
    """Slices and `cat`, with diagonal noise."""

    def f(t: Any, y: Any) -> Any:
        a, b, c = y[..., 0:1], y[..., 1:2], y[..., 2:3]
        return xp.concatenate([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1)

    return Model(f, lambda t, y: 0.2 * y, "diagonal", [1.0, 1.0, 1.0], 3)


def duffing(xp: Any) -> Model:
    """The forced Duffing-van der Pol oscillator: time dependence, and scalar noise."""

    def f(t: Any, y: Any) -> Any:
        x, v = y[..., 0], y[..., 1]
        return xp.stack([v, x - x**3 + (0.5 - x**2) * v + 0.3 * xp.cos(t)], -1)

    def g(t: Any, y: Any) -> Any:
        return xp.stack([xp.zeros_like(y[..., 0]), 0.4 * y[..., 0]], -1)[..., None]

    return Model(f, g, "scalar", [1.0, 0.0], 1)


def langevin(xp: Any) -> Model:
    """Two coupled damped springs: constant matrices, and additive noise."""
    drift = xp.asarray(np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.5, 0], [1, -2, 0, -0.5]]))
    noise = xp.asarray(np.array([[0, 0], [0, 0], [0.3, 0], [0.1, 0.3]]))

    def g(t: Any, y: Any) -> Any:
        return xp.broadcast_to(noise, (*y.shape, 2))

    return Model(lambda t, y: y @ drift.T, g, "additive", [1.0, 0.0, 0.0, 0.0], 2)


def rigid_body(xp: Any) -> Model:
    """Euler's top under random torques: `einsum` with the Levi-Civita symbol."""
    symbol = xp.asarray(np.cross(np.eye(3)[:, None], np.eye(3)))
    inertia = xp.asarray(np.array([2.0, 1.0, 2 / 3]))

    def g(t: Any, y: Any) -> Any:
        return 0.5 * xp.einsum("ijk,...j->...ik", symbol, y)

    def f(t: Any, y: Any) -> Any:
        return xp.einsum("...ik,...k->...i", g(t, y), 2 * y / inertia)

    return Model(f, g, "general", [0.45, 0.0, 0.89], 3)


OTHERS = (heston, lorenz, duffing, langevin, rigid_body)


class NeuralSDE(nn.Module):
    noise_type, sde_type = "general", "stratonovich"

    def __init__(self, state: int = 32, channels: int = 4, width: int = 64) -> None:
        super().__init__()
        self.state, self.channels = state, channels
        self.drift, self.diffusion = (
            nn.Sequential(nn.Linear(state, width), nn.Tanh(), nn.Linear(width, outputs), nn.Tanh())
            for outputs in (state, state * channels)
        )

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.drift(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.diffusion(y).unflatten(1, (y.shape[1], -1))


def mlp(*sizes: int, activation: Any = nn.Tanh, last: Any = nn.Identity) -> nn.Sequential:
    layers = [layer for pair in itertools.pairwise(sizes) for layer in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1], last())


class SmallNetwork(nn.Module):
    """A neural SDE with any noise type, whose networks read time too. Additive noise reads time alone."""

    sde_type = "stratonovich"

    def __init__(self, noise_type: str, state: int, channels: int, widths: tuple[int, ...], activation: Any) -> None:
        super().__init__()
        self.noise_type, self.state, self.channels = noise_type, state, channels
        inputs = 1 if noise_type == "additive" else state + 1
        outputs = state if noise_type == "diagonal" else state * channels
        self.drift = mlp(state + 1, *widths, state, activation=activation)
        self.diffusion = mlp(inputs, *widths, outputs, activation=activation, last=nn.Sigmoid)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.drift(torch.cat([t.expand(len(y), 1), y], 1))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        time = t.expand(len(y), 1)
        value = self.diffusion(time if self.noise_type == "additive" else torch.cat([time, y], 1))
        return value if self.noise_type == "diagonal" else value.view(len(y), self.state, self.channels)


# Each with its batch.
SMALL_NETWORKS = {
    "diagonal, 10 states, softplus 50": (partial(SmallNetwork, "diagonal", 10, 10, (50,), nn.Softplus), 30),
    "scalar, 5 states, ReLU 37-37-37": (partial(SmallNetwork, "scalar", 5, 1, (37, 37, 37), nn.ReLU), 50),
    "general, 7 states, SiLU 24-24": (partial(SmallNetwork, "general", 7, 3, (24, 24), nn.SiLU), 64),
    "additive, 12 states, GELU 43-43": (partial(SmallNetwork, "additive", 12, 2, (43, 43), nn.GELU), 41),
}
