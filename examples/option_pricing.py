"""A call option under rough volatility, from a million paths. Also runs under `torchrun`.

The log-volatility is a fractional Ornstein-Uhlenbeck process with H = 0.1, and the price has its own
Brownian motion. With no volatility of volatility the price must be Black and Scholes's.
"""

import argparse
import math
import os
from statistics import NormalDist

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from scipy.optimize import brentq
from torch import Tensor

import torchrough

MATURITY, VOLATILITY, REVERSION, STEPS = 1.0, 0.2, 1.0, 128
STRIKES = torch.linspace(0.7, 1.4, 8, dtype=torch.float64)


def black_scholes(strike: float, volatility: float) -> float:
    spread = volatility * math.sqrt(MATURITY)
    upper = -math.log(strike) / spread + spread / 2
    return NormalDist().cdf(upper) - strike * NormalDist().cdf(upper - spread)


def call_prices(vol_of_vol: float, paths: int, compile: bool) -> tuple[Tensor, Tensor]:
    # The state is (log-price, log of volatility over its level). The two noises are independent, so the
    # price's pathwise integral is also its Itô integral.
    def drift(t: Tensor, y: Tensor) -> Tensor:
        return torch.stack([-((VOLATILITY * y[:, 1].exp()) ** 2) / 2, -REVERSION * y[:, 1]], dim=1)

    def g(t: Tensor, y: Tensor) -> Tensor:
        return torch.stack([VOLATILITY * y[:, 1].exp(), torch.full_like(y[:, 1], vol_of_vol)], dim=1)

    def payoffs(bm: torchrough.FractionalBrownianInterval) -> Tensor:
        y0 = torch.zeros(bm.shape, dtype=bm.dtype)
        end = torchrough.rdeint(g, y0, [0, MATURITY], bm, drift=drift, compile=compile)[-1]
        return (end[:, :1].exp() - STRIKES).relu()

    chunk = (min(paths, 2**14), 2)
    bm = torchrough.FractionalBrownianInterval(
        0.0, MATURITY, chunk, torch.float64, entropy=0, dt=MATURITY / STEPS, hurst=[0.5, 0.1]
    )
    return torchrough.monte_carlo(payoffs, bm, paths)


def implied_volatility(strike: float, price: float) -> float:
    return brentq(lambda volatility: black_scholes(strike, volatility) - price, 1e-3, 2.0)


def report(flat: tuple[Tensor, Tensor], rough: tuple[Tensor, Tensor], file: str) -> None:
    strikes = STRIKES.tolist()
    exact = torch.tensor([black_scholes(strike, VOLATILITY) for strike in strikes], dtype=torch.float64)
    print(f"{'strike':>7}{'Black-Scholes':>15}{'constant volatility':>23}{'rough volatility':>23}")
    for row, strike in enumerate(strikes):
        estimates = "".join(f"{mean[row]:>13.5f} ± {error[row]:.5f}" for mean, error in (flat, rough))
        print(f"{strike:>7.2f}{exact[row]:>15.5f}{estimates}")
    misses = float(((flat[0] - exact).abs() / flat[1]).max())
    print(f"constant volatility is within {misses:.1f} standard errors of Black-Scholes")
    if misses > 4:
        raise SystemExit("That is too far: the check has failed.")

    figure = Figure(layout="constrained")
    axis = figure.subplots()
    for label, (prices, _) in {"constant volatility": flat, "rough volatility, H = 0.1": rough}.items():
        # Sampling error can put a price below the payoff, where no volatility explains it.
        priced = [(k, price) for k, price in zip(strikes, prices.tolist(), strict=True) if price > max(1 - k, 0)]
        axis.plot([k for k, _ in priced], [implied_volatility(*pair) for pair in priced], "o-", label=label)
    axis.set(xlabel="strike", ylabel="implied volatility")
    axis.legend()
    figure.savefig(file, dpi=110)
    print(f"saved {file}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="option_pricing.png")
    args = parser.parse_args()
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    paths = 4000 if args.quick else 1_000_000
    flat, rough = (call_prices(vol_of_vol, paths, compile=not args.quick) for vol_of_vol in (0.0, 0.6))
    if os.environ.get("RANK", "0") == "0":
        report(flat, rough, args.figure)
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
