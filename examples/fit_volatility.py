"""How rough is the volatility of the S&P 500? Estimate its H, and draw a fan of forecasts.

The data are the daily high-low ranges that ship in the `arch` package. A day's range measures its volatility with
noise, which looks like roughness. So the model is: log range = level + scale × fBm + white noise.
"""

import argparse
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrough

PAST, AHEAD = 500, 60  # trading days that the forecast reads, and that it looks ahead
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Result(NamedTuple):
    plain: torchrough.HurstEstimate
    noisy: torchrough.HurstEstimate
    paths: Tensor  # (PAST + 1 + AHEAD, paths): the log-volatility, given the data up to the forecast's start


def draw_past(observed: Tensor, hurst: float, scale: float, noise: float, paths: int) -> Tensor:
    """Draws of the log-volatility behind the observed values, by Matheron's rule. Changes alone are used."""
    days = len(observed) - 1
    bm = torchrough.FractionalBrownianInterval(0, days, (paths, 1), torch.float64, dt=1, hurst=hurst)
    errors = noise * torch.randn(days + 1, paths, dtype=torch.float64)
    misfit = observed.diff()[:, None] - scale * bm.increments(bm.grid)[..., 0] - errors.diff(dim=0)
    of_path = scale**2 * torchrough.bifractional_covariance(hurst, 1)(bm.grid[:, None], bm.grid)
    of_errors = noise**2 * torch.eye(days + 1, dtype=torch.float64)
    errors += of_errors.diff(dim=1) @ torch.linalg.solve((of_path + of_errors).diff(dim=0).diff(dim=1), misfit)
    return observed[:, None] - errors


def forecast(observed: Tensor, fit: torchrough.HurstEstimate, paths: int) -> Tensor:
    """`given` takes values as exact, so each path gets its own draw of the past."""
    hurst, scale = fit.hurst.item(), fit.scale.item()
    past = draw_past(observed, hurst, scale, fit.noise.item(), paths)
    bm = torchrough.FractionalBrownianInterval(0, len(past) - 1 + AHEAD, (paths, 1), torch.float64, dt=1, hurst=hurst)
    future = bm.given(bm.grid[: len(past)], ((past - past[0]) / scale)[..., None])
    return torch.cat([past[:1], past[0] + scale * future.increments(bm.grid)[..., 0].cumsum(0)])


def main(argv: list[str] | None = None) -> Result:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="fit_volatility.png")
    args = parser.parse_args(argv)
    try:
        from arch.data import sp500  # type: ignore[import-not-found, import-untyped, unused-ignore]
    except ImportError:
        raise SystemExit("The data ship in the `arch` package: `pip install arch`.") from None

    torch.manual_seed(0)
    prices = sp500.load()
    series = torch.tensor((prices["High"] / prices["Low"]).to_numpy()).log().log()
    seen = series[:-AHEAD]  # the last days are held out
    plain, noisy = (torchrough.estimate_hurst(seen, noise=noise) for noise in (False, True))
    print(f"{len(seen):,} days. Taken as exact: H = {plain.hurst.item():.3f} ± {plain.standard_error.item():.3f}")
    print(
        f"With the proxy's noise: H = {noisy.hurst.item():.3f} ± {noisy.standard_error.item():.3f}, "
        f"scale {noisy.scale.item():.3f} a day, noise {noisy.noise.item():.3f}"
    )
    paths = forecast(seen[-PAST - 1 :], noisy, 512 if args.quick else 8192)
    print(f"The log-volatility {AHEAD} days ahead: {paths[-1].mean():.2f} ± {paths[-1].std():.2f}")

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    data, fan = figure.subplots(1, 2)
    data.plot(prices.index, series, linewidth=0.3)
    data.set(title="S&P 500: log of the daily log-range")
    shown = 4 * AHEAD
    dates, bands = prices.index[-shown:], paths[-shown:].quantile(torch.tensor(QUANTILES, dtype=paths.dtype), dim=1)
    fan.fill_between(dates, bands[0], bands[4], alpha=0.2, color="C0", linewidth=0, label="90% and 50% of the paths")
    fan.fill_between(dates, bands[1], bands[3], alpha=0.4, color="C0", linewidth=0)
    fan.plot(dates[:-AHEAD], series[-shown:-AHEAD], "k.", markersize=3, label="data")
    fan.plot(dates[-AHEAD:], series[-AHEAD:], "C3.", markersize=3, label="held out")
    fan.set(title=f"The log-volatility without the noise, and its forecast at H = {noisy.hurst.item():.2f}")
    fan.legend(loc="lower left")
    figure.savefig(args.figure, dpi=110)
    print(f"saved {args.figure}")
    return Result(plain, noisy, paths)


if __name__ == "__main__":
    main()
