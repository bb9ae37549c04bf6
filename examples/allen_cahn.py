"""The Allen-Cahn equation with rough noise, du = (κ Δu + u - u³) dt + Σ_k φ_k u dX^k, on a periodic square at H = 0.4.

The two phases u = ±1 separate, and their domains coarsen. "rkc" solves it by finite differences, as it is written.
Gradient descent through the solver then recovers κ on a smaller grid.
"""

import argparse
import math
import time
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrough

KAPPA, NOISE, HURST, DT = 5e-4, 0.1, 0.4, 1 / 8


class AllenCahn:
    noise_type, sde_type = "general", "stratonovich"

    def __init__(self, points: int, kappa: float | Tensor) -> None:
        angle = 2 * math.pi * torch.arange(points, dtype=torch.float64) / points
        x, y = torch.meshgrid(angle, angle, indexing="ij")
        self.points, self.kappa = points, kappa
        self.modes = NOISE * torch.stack([x.cos(), y.sin(), (x + y).sin(), (x - y).cos()], dim=-1)

    def f(self, t: Tensor, u: Tensor) -> Tensor:
        neighbours = u.roll(1, 1) + u.roll(-1, 1) + u.roll(1, 2) + u.roll(-1, 2)
        return self.kappa * self.points**2 * (neighbours - 4 * u) + u - u**3

    def g(self, t: Tensor, u: Tensor) -> Tensor:
        return u[..., None] * self.modes


def by_splitting(model: AllenCahn, u0: Tensor, increments: Tensor, substeps: int = 16) -> Tensor:
    """The end along the same polygon, without the solver. Diffusion and reaction take turns, each solved exactly."""
    h, u = DT / substeps, u0.numpy()
    rates = 4 * model.kappa * model.points**2 * np.sin(np.pi * np.fft.fftfreq(model.points)) ** 2
    half_step = np.exp(-(rates[:, None] + rates) * h / 2)
    for dx in increments:
        a = 1 + (model.modes @ dx[0] / DT).numpy()  # u' = a u - u³ is Bernoulli's equation
        growth, saturation = np.exp(a * h), np.expm1(2 * a * h) / a
        for _ in range(substeps):
            u = np.fft.ifft2(half_step * np.fft.fft2(u)).real
            u = growth * u / np.sqrt(1 + saturation * u**2)
            u = np.fft.ifft2(half_step * np.fft.fft2(u)).real
    return torch.from_numpy(u)


def random_start(points: int) -> Tensor:
    """A smooth field near the unstable state u = 0."""
    waves = torch.fft.fftfreq(points, 1 / points, dtype=torch.float64).square()
    white = torch.randn(1, points, points, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    u = torch.fft.ifft2(torch.fft.fft2(white) * (-(waves[:, None] + waves) / 64).exp()).real
    return 0.3 * (u - u.mean()) / u.std()


def driver(end: float) -> torchrough.FractionalBrownianInterval:
    return torchrough.FractionalBrownianInterval(0.0, end, (1, 4), torch.float64, entropy=0, dt=DT, hurst=HURST)


def fit_kappa(points: int, iterations: int) -> list[float]:
    """From the field at t = 2, given its start and its noise. The first guess is ten times too large."""
    u0, bm = random_start(points), driver(2)
    observed = by_splitting(AllenCahn(points, KAPPA), u0, bm.increments(bm.grid))
    log_kappa = torch.tensor(math.log(10 * KAPPA), dtype=torch.float64, requires_grad=True)
    optimiser, history = torch.optim.Rprop([log_kappa], lr=0.3), [10 * KAPPA]
    for _ in range(iterations):
        optimiser.zero_grad()
        end = torchrough.rdeint(AllenCahn(points, log_kappa.exp()), u0, [0, 2], bm, "rkc")[-1]
        (end - observed).square().mean().backward()
        optimiser.step()
        history.append(log_kappa.exp().item())
    return history


class Result(NamedTuple):
    states: Tensor
    error: float
    kappa: float


def main(argv: list[str] | None = None) -> Result:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="allen_cahn.png")
    args = parser.parse_args(argv)
    points, ts, fit_points, iterations = (16, [0, 1, 2], 8, 14) if args.quick else (128, [0, 4, 24], 32, 24)

    model, u0, bm, started = AllenCahn(points, KAPPA), random_start(points), driver(ts[-1]), time.perf_counter()
    states = torchrough.rdeint(model, u0, ts, bm, "rkc")[:, 0]
    print(f"{points} × {points} points to t = {ts[-1]}, in {time.perf_counter() - started:.1f} s")
    truth = by_splitting(model, u0, bm.increments(bm.grid))[0]
    error = float((states[-1] - truth).norm() / truth.norm())
    print(f"relative error against a splitting with 16 times the steps: {error:.0e}")
    history = fit_kappa(fit_points, iterations)
    print(f"κ = {history[-1]:.2e} by gradient descent on {fit_points} × {fit_points} points, and {KAPPA:.2e} in truth")

    figure = Figure(figsize=(12, 3.1), layout="constrained")
    *pictures, fit = figure.subplots(1, 4)
    for picture, t, u in zip(pictures, ts, states, strict=True):
        image = picture.imshow(u.numpy(), cmap="RdBu", vmin=-1.3, vmax=1.3)
        picture.set(title=f"t = {t}", xticks=[], yticks=[])
    figure.colorbar(image, ax=pictures, label="u")
    fit.semilogy(history, ".-", label="fitted")
    fit.axhline(KAPPA, color="black", linestyle=":", label="true")
    fit.set(xlabel="iteration", title="κ")
    fit.legend()
    figure.savefig(args.figure, dpi=100)
    print(f"saved {args.figure}")
    return Result(states, error, history[-1])


if __name__ == "__main__":
    main()
