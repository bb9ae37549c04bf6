"""A heat equation with rough noise, du = κ u_xx dt + Σ_k sin(kπx) u dX^k / k, by finite differences at H = 0.4.

The Laplacian is stiff: an explicit method blows up until its steps are tiny, and an implicit one does not.
"""

import argparse
import math
import warnings
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrough

KAPPA, MODES, END = 0.1, 3, 0.5


class Heat:
    """On the inner points of [0, 1], with u = 0 at both ends."""

    noise_type, sde_type = "general", "stratonovich"

    def __init__(self, points: int) -> None:
        self.x = torch.linspace(0, 1, points + 2, dtype=torch.float64)[1:-1]
        k = torch.arange(1, MODES + 1)
        self.modes = torch.sin(math.pi * k * self.x[:, None]) / k

    def f(self, t: Tensor, u: Tensor) -> Tensor:
        return KAPPA * (len(self.x) + 1) ** 2 * torch.nn.functional.pad(u, (1, 1)).diff(n=2, dim=1)

    def g(self, t: Tensor, u: Tensor) -> Tensor:
        return u[..., None] * self.modes


class Table(NamedTuple):
    points: int
    steps: tuple[int, ...]
    errors: dict[str, list[float]]  # by method, for each number of steps; unstable unless below 1


def main(argv: list[str] | None = None) -> Table:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="heat_equation.png")
    args = parser.parse_args(argv)
    paths, points, cells, counts = (2, 7, 256, (8, 16)) if args.quick else (8, 63, 2**13, (32, 64, 128, 256, 512))

    heat = Heat(points)
    size = (paths, MODES)
    bm = torchrough.FractionalBrownianInterval(0.0, END, size, torch.float64, entropy=0, dt=END / cells, hurst=0.4)
    u0, ts = torch.sin(math.pi * heat.x).repeat(paths, 1), torch.linspace(0, END, 257, dtype=torch.float64)
    truth = torchrough.rdeint(heat, u0, ts, bm, "rk4")

    figure = Figure(figsize=(10, 4), layout="constrained")
    picture, axis = figure.subplots(1, 2)
    figure.colorbar(picture.pcolormesh(ts, heat.x, truth[:, 0].T), label="u")
    picture.set(xlabel="t", ylabel="x", title="one path")
    warnings.filterwarnings("ignore", "The solution is not finite")  # the table says so
    print(f"relative error at t = {END}, on {points} points\n{'steps':<18}" + "".join(f"{n:>10}" for n in counts))
    table = Table(points, counts, {})
    for method, style in (("heun3", "x-"), ("implicit_midpoint", "s-"), ("gauss4", "o-")):
        ends = torch.stack([torchrough.rdeint(heat, u0, [0, END], bm, method, END / steps)[-1] for steps in counts])
        errors = ((ends - truth[-1]).norm(dim=2) / truth[-1].norm(dim=1)).mean(1)
        table.errors[method] = errors.tolist()
        axis.loglog(counts, errors.where(errors < 1, torch.nan), style, fillstyle="none", label=method)
        print(f"{method:<18}" + "".join(f"{error:>10.1e}" if error < 1 else f"{'unstable':>10}" for error in errors))
    axis.set(xlabel="steps", title="relative error at the end, where stable")
    axis.set_xticks(counts, map(str, counts))
    axis.set_xticks([], minor=True)
    axis.legend()
    figure.savefig(args.figure, dpi=110)
    print(f"saved {args.figure}")
    return table


if __name__ == "__main__":
    main()
