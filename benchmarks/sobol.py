"""What `monte_carlo(sobol=True)` saves on 65,536 paths × 128 steps, and how often its error covers closed forms."""

import math
from collections.abc import Callable
from functools import partial

import torch
from rough_bergomi import HURST, RHO, RoughBergomi
from timing import alternate, print_header, print_row
from torch import Tensor

import torchrough

PATHS, STEPS, BATCH, SEEDS = 2**16, 128, 4096, 64
Driver = torchrough.FractionalBrownianInterval | torchrough.VolterraDriver


def fbm(hurst: float, channels: int, entropy: int) -> Driver:
    return torchrough.FractionalBrownianInterval(
        0, 1, (BATCH, channels), torch.float64, None, entropy, 1 / STEPS, hurst=hurst
    )


def bergomi(entropy: int) -> Driver:
    return torchrough.VolterraDriver(
        0, 1, (BATCH, 2), torch.float64, None, entropy, 1 / STEPS, hurst=[HURST, 0.5], correlation=RHO
    )


def path(bm: Driver) -> Tensor:
    return bm.increments(bm.grid)[..., 0].cumsum(0)


def asian_call(bm: Driver) -> Tensor:
    """On a driftless price with the volatility 0.2, struck at its start."""
    prices = torch.exp(0.2 * path(bm) - 0.02 * bm.grid[1:, None] ** (2 * bm.hurst))
    return (prices.mean(0) - 1).relu()


def maximum(bm: Driver) -> Tensor:
    return path(bm).amax(0).relu()


def paper_field(t: Tensor, y: Tensor) -> Tensor:
    return torch.stack([y.cos(), y.sin()], dim=-1)


def paper_square(bm: Driver) -> Tensor:
    y0 = torch.ones(bm.shape[0], 1, dtype=bm.dtype)
    return torchrough.rdeint(paper_field, y0, [0, 1], bm, "heun3", compile=True)[-1, :, 0] ** 2


def bergomi_call(bm: Driver) -> Tensor:
    ys = torchrough.rdeint(RoughBergomi(), torch.zeros(bm.shape, dtype=bm.dtype), [0, 1], bm, "euler", compile=True)
    return (ys[-1, :, 1].exp() - 1).relu()


def mean(statistic: Callable[[Driver], Tensor], bm: Driver, sobol: bool, paths: int = PATHS) -> tuple[Tensor, Tensor]:
    return torchrough.monte_carlo(statistic, bm, paths, sobol=sobol, progress=False)


def report(name: str, statistic: Callable[[Driver], Tensor], driver: Callable[[int], Driver]) -> None:
    """The variance with Sobol points is that of the means of many seeds, and not the one that they state."""
    plain, error = mean(statistic, driver(SEEDS), False, 16 * PATHS)
    means = torch.stack([mean(statistic, driver(seed), True)[0] for seed in range(SEEDS)])
    if abs(means.mean() - plain) > 4 * error:
        raise SystemExit(f"{name}: the means {means.mean()} and {plain} differ.")
    saved = float(16 * error**2 / means.var())
    without, with_sobol = alternate(*(partial(mean, statistic, driver(0), sobol) for sobol in (False, True)))
    times = (f"{1e3 * time:.0f}" for time in (without, with_sobol))
    print_row(name, f"{saved:,.1f}×", *times, f"{saved * without / with_sobol:,.1f}×")


def coverage(seeds: int = 400) -> None:
    def statistic(bm: Driver) -> Tensor:
        values = path(bm)
        return torch.stack([(values.mean(0).exp() - 1).relu(), values[-1] > 1, values[-1].exp()], dim=1)

    t, normal = fbm(0.3, 1, 0).grid[1:], torch.special.ndtr
    spread = (t**0.6 - (t - t[:, None]).abs() ** 0.6 / 2).mean().sqrt()
    truths = {
        "A geometric Asian call": float((spread**2 / 2).exp() * normal(spread) - 0.5),
        "P(X(1) > 1)": math.erfc(0.5**0.5) / 2,
        "E exp X(1)": math.exp(0.5),
    }
    truth = torch.tensor(list(truths.values()), dtype=torch.float64)
    print_header("Mean at H = 0.3", "Paths", "Within the error", "Within twice", "Within three times")
    for paths in (5000, PATHS):
        runs = (mean(statistic, fbm(0.3, 1, seed), True, paths) for seed in range(seeds))
        scores = torch.stack([(found - truth).abs() / error for found, error in runs])
        for name, column in zip(truths, scores.T, strict=True):
            print_row(name, f"{paths:,}", *(f"{(column < bound).double().mean():.1%}" for bound in (1, 2, 3)))


def main() -> None:
    print_header("Mean", "Variance saved", "Plain, ms", "Sobol, ms", "Time saved for one error")
    report("An Asian call, H = 0.3", asian_call, partial(fbm, 0.3, 1))
    report("The maximum, H = 0.3", maximum, partial(fbm, 0.3, 1))
    report("E y² of the paper's equation, H = 0.4", paper_square, partial(fbm, 0.4, 2))
    report("A rough Bergomi call, H = 0.07", bergomi_call, bergomi)
    print()
    coverage()


if __name__ == "__main__":
    main()
