"""A particle in a viscoelastic fluid: dx = v dt, dv = -(∫ K(t - s) v(s) ds) dt + dX, at H = 0.75.

The friction's memory K(t) = H (2H - 1) t^(2H - 2) is the covariance of the noise, as in thermal equilibrium. A sum of
exponentials approximates it, and each becomes a state with its own rate of decay, which `linear` solves exactly.
"""

import argparse
import math
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrough

HURST, END, DT = 0.75, 8.0, 1 / 16


def memory_bank() -> tuple[Tensor, Tensor]:
    """Rates and weights, by the trapezoidal rule in log λ for t^-α = ∫ λ^(α - 1) exp(-λ t) dλ / Γ(α)."""
    alpha, rates = 2 - 2 * HURST, torch.arange(-6, 15, dtype=torch.float64).exp()
    weights = HURST * (2 * HURST - 1) / math.gamma(alpha) * rates**alpha
    slower = weights[:1] / math.expm1(alpha)  # all slower terms, which hardly decay, as one of rate 0
    return torch.cat([rates.new_zeros(1), rates]), torch.cat([slower, weights])


class Particle:
    """The state is x, v, and then ∫ exp(-λ (t - s)) v(s) ds for each rate λ. The drift leaves out those decays."""

    noise_type, sde_type = "additive", "stratonovich"

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self.on_velocity = torch.eye(2 + len(weights), dtype=torch.float64)[:, 1:2]

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        v, memory = y[:, 1:2], y[:, 2:]
        return torch.cat([v, -memory @ self.weights[:, None], v.expand_as(memory)], dim=1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.on_velocity.expand(len(y), -1, -1)


def exact_variances(ts: Tensor) -> Tensor:
    """Of x and v from rest, with the true power law. They are made of Mittag-Leffler functions, here as series."""
    z, powers = -math.gamma(2 * HURST + 1) / 2 * ts[:, None] ** (2 * HURST), torch.arange(60, dtype=torch.float64)
    first, second, third = ((z**powers / (2 * HURST * powers + shift).lgamma().exp()).sum(1) for shift in (1, 2, 3))
    return torch.stack([ts**2 * (2 * third - second**2), 1 - first**2], dim=1)


class Result(NamedTuple):
    ts: Tensor
    variances: Tensor  # (times, 2): of x and v
    standard_errors: Tensor
    exact: Tensor


def main(argv: list[str] | None = None) -> Result:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="generalised_langevin.png")
    args = parser.parse_args(argv)
    paths = 500 if args.quick else 20_000

    rates, weights = memory_bank()
    bm = torchrough.FractionalBrownianInterval(0.0, END, (paths, 1), torch.float64, entropy=0, dt=DT, hurst=HURST)
    y0, ts = torch.zeros(paths, 2 + len(rates), dtype=torch.float64), torch.linspace(0, END, 17, dtype=torch.float64)
    ys = torchrough.rdeint(Particle(weights), y0, ts, bm, linear=torch.cat([rates.new_zeros(2), -rates]))
    squares = ys[..., :2].square()
    result = Result(ts, squares.mean(1), squares.std(1) / paths**0.5, exact_variances(ts))
    print(f"{len(rates)} rates up to {rates[-1]:.1e}, in steps of {DT}")

    figure, fine = Figure(figsize=(9, 3.4), layout="constrained"), torch.linspace(0, END, 200, dtype=torch.float64)
    for column, (name, axis) in enumerate(zip(("position", "velocity"), figure.subplots(1, 2), strict=True)):
        found, error, exact = (table[:, column] for table in result[1:])
        print(f"variance of the {name} at t = {END:g}: {found[-1]:.2f} ± {error[-1]:.2f}, and exactly {exact[-1]:.2f}")
        axis.plot(fine, exact_variances(fine)[:, column], color="black", linewidth=1, label="exact")
        axis.errorbar(ts, found, 2 * error, fmt=".", label=f"{paths:,} paths, ± 2 standard errors")
        axis.set(xlabel="t", title=f"variance of the {name}")
    axis.legend()
    figure.savefig(args.figure, dpi=100)
    print(f"saved {args.figure}")
    return result


if __name__ == "__main__":
    main()
