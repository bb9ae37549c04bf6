"""Fit H and ν of the log-volatility dY = -κ Y dt + ν dX to the S&P 500, by gradient descent through the solver.

The data are the daily high-low ranges that ship in the `arch` package. A day's range is a noisy proxy of its
volatility. The noise adds a constant to the variogram and flattens it, so this estimate of H is biased low.
"""

import argparse
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrough

REVERSION = 1 / 500  # κ, per trading day: too slow to be learnt from these lags
LAGS = (1, 2, 3, 5, 8, 12, 20, 32)
DAYS = 64


class Fit(NamedTuple):
    hurst: float
    scale: float
    variogram: Tensor
    history: list[float]


def variogram(series: Tensor) -> Tensor:
    """The mean square change over each of the lags, for a series of shape (days, ...)."""
    return torch.stack([(series[lag:] - series[:-lag]).square().mean() for lag in LAGS])


def simulate(hurst: Tensor, scale: Tensor, paths: int) -> Tensor:
    # One seed gives the same random numbers for every H, so the loss is a smooth function.
    bm = torchrough.FractionalBrownianInterval(0, DAYS, (paths, 1), torch.float64, entropy=0, dt=1, hurst=hurst)
    y0 = torch.zeros(paths, 1, dtype=torch.float64)

    def g(t: Tensor, y: Tensor) -> Tensor:
        return scale * torch.ones_like(y)

    return torchrough.rdeint(g, y0, bm.grid, bm, drift=lambda t, y: -REVERSION * y, compile=True)


def fit(series: Tensor, paths: int, iterations: int) -> Fit:
    """Match the simulated variogram to that of `series`, starting from Brownian motion."""
    target = variogram(series)
    # logit H, and the log of the size of a change over a middle lag: unlike ν, that hardly moves with H.
    middle = len(LAGS) // 2
    raw = torch.stack([target.new_zeros(()), target[middle].log() / 2]).requires_grad_()
    optimiser = torch.optim.Adam([raw], lr=0.3, betas=(0.6, 0.8))
    schedule, history = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations), []
    for _ in range(iterations):
        hurst = raw[0].sigmoid()
        scale = raw[1].exp() / LAGS[middle] ** hurst
        model = variogram(simulate(hurst, scale, paths))
        history.append(hurst.item())
        optimiser.zero_grad()
        (model / target).log().square().mean().backward()
        optimiser.step()
        schedule.step()
    return Fit(hurst.item(), scale.item(), model.detach(), history)


def main(argv: list[str] | None = None) -> Fit:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="fit_volatility.png")
    args = parser.parse_args(argv)
    try:
        from arch.data import sp500  # type: ignore[import-not-found, import-untyped, unused-ignore]
    except ImportError:
        raise SystemExit("The data ship in the `arch` package: `pip install arch`.") from None

    prices = sp500.load()
    series = torch.tensor((prices["High"] / prices["Low"]).to_numpy()).log().log()
    result = fit(series, *((16, 5) if args.quick else (1024, 80)))
    print(f"{len(series):,} days: H = {result.hurst:.3f}, ν = {result.scale:.3f}")
    print("H is biased low: the range measures volatility with noise, which looks like roughness.")

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    data, match, descent = figure.subplots(1, 3)
    data.plot(prices.index, series, linewidth=0.3)
    data.set(title="S&P 500: log of the daily log-range")
    data.tick_params(axis="x", rotation=45)
    match.loglog(LAGS, variogram(series), "o", label="data")
    match.loglog(LAGS, result.variogram, label=f"model, H = {result.hurst:.3f} (biased low)")
    match.set(xlabel="lag, days", title="mean square change")
    match.legend()
    descent.plot(result.history)
    descent.set(xlabel="iteration", title="H")
    figure.savefig(args.figure, dpi=110)
    print(f"saved {args.figure}")
    return result


if __name__ == "__main__":
    main()
