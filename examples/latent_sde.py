"""Train a latent SDE on fBm by its evidence lower bound, learn H, and compare with the exact Gaussian posterior.

The hidden path is an fBm of unknown H, and is seen with noise at a few times. The posterior adds a drift that reads
the state and the observations. It is trained twice: as it stands, and with running averages of the state as a memory.
"""

import argparse
import math
from typing import NamedTuple

import torch
import torchsde
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from torch import Tensor, nn
from torch.distributions import MultivariateNormal, Normal
from tqdm import tqdm

import torchrough

SPAN, OBSERVATIONS, STEPS_BETWEEN, NOISE = 16.0, 8, 16, 1.0
STEPS = OBSERVATIONS * STEPS_BETWEEN
DT, GRID = SPAN / STEPS, torch.linspace(0, SPAN, STEPS + 1)
SEEN = slice(STEPS_BETWEEN, None, STEPS_BETWEEN)
MEMORY_RATES = (0.25, 1.0, 4.0)


def prior_covariance(hurst: float) -> Tensor:
    times = GRID.double()
    powers = times ** (2 * hurst)
    return (powers[:, None] + powers - (times[:, None] - times).abs() ** (2 * hurst)) / 2


def law_of_data(hurst: float) -> MultivariateNormal:
    covariance = prior_covariance(hurst)[SEEN, SEEN] + NOISE**2 * torch.eye(OBSERVATIONS)
    return MultivariateNormal(covariance.new_zeros(OBSERVATIONS), covariance)


def evidence(data: Tensor, hurst: float) -> float:
    """The exact log-likelihood of a series, averaged."""
    return law_of_data(hurst).log_prob(data.double()).mean().item()


def most_likely(data: Tensor) -> float:
    return float(minimize_scalar(lambda hurst: -evidence(data, hurst), bounds=(0.01, 0.99)).x)


def exact_posterior(series: Tensor, hurst: float) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of the hidden path on the grid."""
    prior = prior_covariance(hurst)
    gain = prior[:, SEEN] @ law_of_data(hurst).precision_matrix
    return gain @ series.double(), (prior - gain @ prior[SEEN]).diagonal().sqrt()


class LatentSDE(nn.Module):
    """The state is the hidden path, and then its running averages. Those have no noise, and one drift in f and h."""

    noise_type, sde_type = "additive", "ito"

    def __init__(self, rates: tuple[float, ...]) -> None:
        super().__init__()
        self.register_buffer("rates", torch.tensor(rates))
        self.raw_hurst = nn.Parameter(torch.zeros(()))
        # The exact posterior's drift is linear in what it reads. Its weights change quickly just before an observation.
        self.weights = nn.Parameter(torch.zeros(OBSERVATIONS, 3, 1 + len(rates) + OBSERVATIONS))
        self.observed = self.changes = torch.empty(0)

    def hurst(self) -> Tensor:
        return self.raw_hurst.sigmoid()

    def h(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.cat([torch.zeros_like(y[:, :1]), self.rates * (y[:, :1] - y[:, 1:])], dim=1)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        step, path = (t / DT).round().long(), y[:, :1]
        upcoming, left = step // STEPS_BETWEEN, 1 - step % STEPS_BETWEEN / STEPS_BETWEEN
        weights = 4 * torch.stack([torch.ones_like(t), 2 * left - 1, left.rsqrt() - 2]) @ self.weights[upcoming]
        features = torch.cat([self.observed[upcoming] - path, y[:, 1:] - path, self.changes], dim=1)
        push = (features * weights).sum(1, keepdim=True)
        return self.h(t, y) + nn.functional.pad(push, (0, len(self.rates)))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.eye(y.shape[1], 1).expand(len(y), -1, 1)

    def forward(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """A posterior path for each series, and its term of the bound."""
        self.observed, self.changes = data.T[..., None], nn.functional.pad(data, (1, 0)).diff(dim=1) / 2
        bm = torchrough.FractionalBrownianInterval(0.0, SPAN, (len(data), 1), hurst=self.hurst())
        y0 = torch.zeros(len(data), 1 + len(self.rates))
        ys, divergence = torchsde.sdeint(self, y0, GRID, bm, "euler", DT, logqp=True, options={"compile": True})
        return ys[..., 0], Normal(ys[SEEN, :, 0].T, NOISE).log_prob(data).sum(1) - divergence.sum(0)


class Fit(NamedTuple):
    hurst: float
    gap: float  # between the evidence at that H and the bound, in nats for a series
    error: float  # the standard error of that
    paths: Tensor  # of the posterior of the first series
    history: list[float]  # of H


class Run(NamedTuple):
    data: Tensor
    best: float  # the most likely H
    fits: dict[str, Fit]


def fit(data: Tensor, rates: tuple[float, ...], iterations: int, repeats: int) -> Fit:
    model, history = LatentSDE(rates), []
    optimiser = torch.optim.Adam(model.parameters(), 0.03, betas=(0.9, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for _ in tqdm(range(iterations)):
        optimiser.zero_grad()
        (-model(data)[1].mean()).backward()
        optimiser.step()
        schedule.step()
        history.append(model.hurst().item())

    with torch.no_grad():
        bounds = torch.stack([model(data)[1].mean() for _ in range(repeats)])
        paths = torch.cat([model(data[:1].expand_as(data))[0] for _ in range(repeats)], dim=1)
    gap, error = evidence(data, history[-1]) - bounds.mean().item(), bounds.std().item() / math.sqrt(repeats)
    return Fit(history[-1], gap, error, paths, history)


def plot(runs: dict[float, Run], path: str) -> None:
    figure = Figure(figsize=(11, 6), layout="constrained")
    rows = figure.subplots(len(runs), 2, width_ratios=(2, 1))
    for (posterior, learning), (hurst, (data, best, fits)) in zip(rows, runs.items(), strict=True):
        paths = fits["with memory"].paths
        mean, deviation = exact_posterior(data[0], best)
        posterior.fill_between(GRID, mean - 2 * deviation, mean + 2 * deviation, color="0.85", label="exact ± 2 sd")
        posterior.plot(GRID, mean, color="0.4", linewidth=3, label="exact mean")
        posterior.plot(GRID, paths.mean(1), color="C1", label="learnt, with memory")
        for sign in (-2, 2):
            posterior.plot(GRID, paths.mean(1) + sign * paths.std(1), "C1--", linewidth=1)
        posterior.plot(GRID[SEEN], data[0], "ko", label="observations")
        posterior.set(title=f"Posterior of one series, H = {hurst}", xlabel="t", ylabel="y")
        for name, found in fits.items():
            learning.plot(found.history, label=name)
        learning.axhline(best, color="0.4", label="most likely")
        learning.set(xlabel="iteration", ylabel="H")
    for axes in rows[0]:
        axes.legend(fontsize="small")
    figure.savefig(path)


def main(argv: list[str] | None = None) -> dict[float, Run]:
    """Returns a run for each true H."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="latent_sde.png")
    args = parser.parse_args(argv)
    series, iterations, repeats = (64, 3, 8) if args.quick else (512, 400, 128)

    torch.manual_seed(0)
    runs = {}
    for hurst in (0.3, 0.7):
        data = law_of_data(hurst).sample((series,)).float()
        best = most_likely(data)
        print(f"True H = {hurst}; most likely H = {best:.3f}")
        memories = {"without memory": (), "with memory": MEMORY_RATES}
        runs[hurst] = Run(data, best, {name: fit(data, rates, iterations, repeats) for name, rates in memories.items()})
        for name, found in runs[hurst].fits.items():
            print(f"  {name}: H = {found.hurst:.3f}, gap {found.gap:.2f} ± {found.error:.2f} nats")
    plot(runs, args.figure)
    print(f"saved {args.figure}")
    return runs


if __name__ == "__main__":
    main()
