"""Error against wall time for the general-purpose methods, on dy = cos y dX¹ + sin y dX² at H = 0.4.

The path is drawn once, beforehand. Each time includes reading it: summing increments, or computing the lift.
"""

import argparse
import time

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrough

FAMILIES = {
    "o-": ("heun3", "kutta3", "rk4", "ees25", "ees27"),
    "s:": ("implicit_midpoint", "gauss4", "dirk4", "wong_zakai"),
    "^--": ("taylor2", "taylor3", "log_ode2", "log_ode3", "area_rk"),
}
END = 0.25


def g(t: Tensor, y: Tensor) -> Tensor:
    return torch.stack([y.cos(), y.sin()], dim=-1)


def main(argv: list[str] | None = None) -> dict[str, dict[int, float]]:
    """Returns the errors, by method and number of steps."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="compare_methods.png")
    args = parser.parse_args(argv)
    paths, cells, counts = (4, 128, (4, 8)) if args.quick else (128, 2**13, (16, 64, 256))

    bm = torchrough.FractionalBrownianInterval(0, END, (paths, 2), torch.float64, entropy=0, dt=END / cells, hurst=0.4)
    y0, ts = torch.ones(paths, 1, dtype=torch.float64), torch.linspace(0, END, counts[0] + 1, dtype=torch.float64)
    truth = torchrough.rdeint(g, y0, ts, bm, "rk4")

    def measure(method: str, steps: int) -> tuple[float, float]:
        start = time.perf_counter()
        ys = torchrough.rdeint(g, y0, ts, bm, method, dt=END / steps)
        return time.perf_counter() - start, float((ys - truth).abs().amax(0).mean())

    figure = Figure(figsize=(8, 5), layout="constrained")
    axis = figure.subplots()
    print(f"{paths} paths of {cells:,} cells; at {counts[-1]} steps:\n{'method':<18}{'error':>10}{'seconds':>10}")
    table = {}
    for style, methods in FAMILIES.items():
        for colour, method in enumerate(methods):
            measure(method, counts[0])  # the first call pays for imports
            seconds, errors = zip(*(measure(method, steps) for steps in counts), strict=True)
            table[method] = dict(zip(counts, errors, strict=True))
            axis.loglog(seconds, errors, style, color=f"C{colour}", label=method)
            print(f"{method:<18}{errors[-1]:>10.1e}{seconds[-1]:>10.3f}")
    axis.set(xlabel="wall time, s (eager, lift included)", ylabel="mean of the largest error")
    axis.set_title(f"{', '.join(map(str, counts))} steps on a driver of {cells:,} cells")
    figure.legend(loc="outside right upper")
    figure.savefig(args.figure, dpi=110)
    print(f"saved {args.figure}")
    return table


if __name__ == "__main__":
    main()
