"""Learn to generate rough volatility: dy = f(y) dt + g(y) dX, with networks f and g, and X an fBm of learnt H.

The same model with Brownian noise is trained beside it. Both see the target at 64 steps, and are judged on
new paths at 512, where a drift can no longer pass for roughness.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

import torchrough

TARGET_HURST, BATCH = 0.25, 128


def target(paths: int, steps: int) -> Tensor:
    """The exponential of a fractional Ornstein-Uhlenbeck process on [0, 1], of shape (steps + 1, paths)."""
    bm = torchrough.FractionalBrownianInterval(size=(paths, 1), dt=1 / steps, hurst=TARGET_HURST)
    logs = torchrough.rdeint(
        lambda t, y: torch.full_like(y, 0.5), torch.zeros(paths, 1), bm.grid, bm, drift=lambda t, y: -y
    )
    return logs[..., 0].exp()


class Generator(nn.Module):
    noise_type, sde_type = "diagonal", "stratonovich"

    def __init__(self, learn_hurst: bool) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2))
        self.raw_hurst = nn.Parameter(torch.zeros(()), requires_grad=learn_hurst)

    def hurst(self) -> Tensor:
        """Starts at 1/2, and stays above the 1/6 that rk4 needs in one channel."""
        return 0.5 + 0.33 * self.raw_hurst.tanh()

    def f_and_g(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        drift, diffusion = self.network(y - 1).chunk(2, dim=1)
        return drift, diffusion + 0.5  # away from 0, where the loss has a pole

    def forward(self, paths: int, steps: int) -> Tensor:
        bm = torchrough.FractionalBrownianInterval(size=(paths, 1), dt=1 / steps, hurst=self.hurst())
        return torchrough.rdeint(self, torch.ones(paths, 1), bm.grid, bm, "rk4", compile=True)[..., 0]


def variogram(ys: Tensor) -> tuple[np.ndarray, Tensor]:
    """Lags, and the mean size of a change over each. It grows as lag^H while the lag is short."""
    lags = 2 ** np.arange((len(ys) - 1).bit_length() - 1)
    return lags / (len(ys) - 1), torch.stack([(ys[lag:] - ys[:-lag]).abs().mean() for lag in lags])


def roughness(ys: Tensor) -> float:
    lags, sizes = variogram(ys)
    return float(np.polyfit(np.log(lags[:4]), sizes[:4].log().numpy(), 1)[0])


def marginal_distance(made: Tensor, real: Tensor) -> Tensor:
    """The Wasserstein distance between the values at each time, averaged."""
    return (made.sort(1).values - real.sort(1).values).abs().mean()


def train(model: Generator, data: Tensor, iterations: int, name: str) -> list[float]:
    """Returns H after each iteration."""
    # H moves faster than the networks, or a strong drift would stand in for some of the roughness.
    groups: list[dict[str, Any]] = [
        {"params": model.network.parameters(), "lr": 0.015},
        {"params": [model.raw_hurst], "lr": 0.1},
    ]
    optimiser, hursts = torch.optim.Adam(groups, betas=(0.8, 0.9)), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    sizes = variogram(data)[1]
    for _ in tqdm(range(iterations), desc=name):
        made, real = model(BATCH, len(data) - 1), data[:, torch.randint(data.shape[1], (BATCH,))]
        errors = (variogram(made)[1] / sizes).log()
        loss = errors.abs().mean() + (errors[1] - errors[0]).abs() + marginal_distance(made, real)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        hursts.append(model.hurst().item())
    return hursts


def plot(samples: dict[str, Tensor], hursts: list[float], path: str) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    top, (scaling, ends, learning) = figure.subplots(2, 3)
    for index, (axes, (name, ys)) in enumerate(zip(top, samples.items(), strict=True)):
        axes.plot(np.linspace(0, 1, len(ys)), ys[:, :2], linewidth=0.7, color=f"C{index}")
        axes.set(title=name, xlabel="t", ylim=(0, 3))
        scaling.loglog(*variogram(ys), "o-", fillstyle="none", label=f"{name}: slope {roughness(ys):.2f}")
        ends.hist(ys[-1], np.linspace(0, 4, 33), density=True, histtype="step")
    scaling.set(xlabel="lag", ylabel="mean size of a change")
    scaling.legend()
    ends.set(xlabel="y at t = 1", ylabel="density")
    learning.axhline(TARGET_HURST, color="C0")
    learning.plot(hursts, color="C1")
    learning.set(xlabel="iteration", ylabel="H")
    figure.savefig(path)


class Scores(NamedTuple):
    hurst: float  # as learnt
    roughness: dict[str, float]  # of the target and of each model
    distances: dict[str, float]  # of each model's marginals from the target's


def main(argv: list[str] | None = None) -> Scores:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="rough_generator.png")
    args = parser.parse_args(argv)
    iterations, paths, seen_steps, steps = (3, 128, 16, 64) if args.quick else (120, 2048, 64, 512)

    torch.manual_seed(0)
    data, samples, hursts = target(paths, steps)[:: steps // seen_steps], {"target": target(paths, steps)}, {}
    for name, learn_hurst in (("fBm", True), ("Brownian", False)):
        torch.manual_seed(1)
        model = Generator(learn_hurst)
        hursts[name] = train(model, data, iterations, name)
        with torch.no_grad():
            samples[name] = model(paths, steps)
    distances = {name: float(marginal_distance(samples[name], samples["target"])) for name in hursts}
    scores = Scores(hursts["fBm"][-1], {name: roughness(ys) for name, ys in samples.items()}, distances)
    print(f"learnt H = {scores.hurst:.3f}; the target's is {TARGET_HURST}")
    print(f"target: roughness {scores.roughness['target']:.3f}")
    for name, distance in distances.items():
        print(f"{name}: roughness {scores.roughness[name]:.3f}, distance of marginals {distance:.3f}")
    plot(samples, hursts["fBm"], args.figure)
    print(f"saved {args.figure}")
    return scores


if __name__ == "__main__":
    main()
