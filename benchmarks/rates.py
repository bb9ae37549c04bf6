"""Measured rates of convergence. These are errors and not times, so they do not depend on the machine."""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import torch
from timing import print_header, print_row
from torch import Tensor

import torchrough

Function = Callable[[Tensor, Tensor], Tensor]

SIMPLIFIED = ("heun3", "kutta3", "rk4", "ees25", "ees27", "implicit_midpoint", "gauss4", "dirk4")
LIFTED = ("taylor2", "taylor3", "log_ode2", "log_ode3", "area_rk")
HURSTS = (0.3, 0.4, 0.5, 0.7)
END = 0.25


@dataclass(frozen=True)
class System:
    g: Function
    y0: tuple[float, ...]
    channels: int
    drift: Function | None = None


def three_fields(t: Tensor, y: Tensor) -> Tensor:
    a, b, c = y.unbind(1)
    rows = [[b.cos(), c.sin(), a.cos()], [c.sin(), a.cos(), b.sin()], [a.sin(), b.cos(), c.cos()]]
    return torch.stack([torch.stack(row, dim=1) for row in rows], dim=1)


PAPER = System(lambda t, y: torch.stack([y.cos(), y.sin()], dim=-1), (1.0,), 2)
ONE_CHANNEL = System(lambda t, y: y.cos()[..., None], (1.0,), 1)
THREE_STATES = System(three_fields, (1.0, 0.5, -0.5), 3, drift=lambda t, y: y.roll(1, 1).sin() - y)


def studies(
    system: System, hurst: float, methods: Sequence[str], steps: Sequence[int], paths: int, cells: int
) -> dict[str, torchrough.ConvergenceStudy]:
    """Each method on the same paths, against one reference."""
    size = (paths, system.channels)
    bm = torchrough.FractionalBrownianInterval(0.0, END, size, torch.float64, entropy=0, dt=END / cells, hurst=hurst)
    y0 = torch.tensor(system.y0, dtype=torch.float64).repeat(paths, 1)
    ts = torch.linspace(0, END, steps[-1] + 1, dtype=torch.float64)
    if system is ONE_CHANNEL:
        x = torch.cat([torch.zeros_like(y0)[None], bm.increments(ts).cumsum(0)])
        truth = (x + y0.tan().asinh()).sinh().atan()
    else:
        truth = torchrough.rdeint(system.g, y0, ts, bm, "rk4", drift=system.drift)
    return {
        method: torchrough.convergence_study(system.g, y0, bm, steps, method, drift=system.drift, exact=lambda _: truth)
        for method in methods
    }


def print_slopes(
    title: str, system: System, methods: Sequence[str], steps: Sequence[int], paths: int, cells: int
) -> None:
    print(f"\n{title}: {steps[0]} to {steps[-1]} steps, {paths} paths of {cells:,} cells\n")
    columns = [studies(system, hurst, methods, steps, paths, cells) for hurst in HURSTS]
    print_header("Method", *(f"H = {hurst}" for hurst in HURSTS))
    for method in methods:
        print_row(f"`{method}`", *(f"{column[method].rate:.2f}" for column in columns))
    margin = max((study.interval[1] - study.interval[0]) / 2 for column in columns for study in column.values())
    print(f"\nThe widest 95% interval is ±{margin:.2f}.")


def print_gains(title: str, system: System, steps: Sequence[int], paths: int, cells: int) -> None:
    print(f"\n{title}: H = 0.4, {steps[0]} to {steps[-1]} steps, {paths} paths of {cells:,} cells\n")
    found = studies(system, 0.4, ("heun3", "implicit_midpoint", *LIFTED), steps, paths, cells)
    errors = {method: float(study.errors[-1].mean()) for method, study in found.items()}
    print_header("Method", "Slope", f"Error at {steps[-1]} steps", "Gain over `heun3`")
    for method, error in errors.items():
        print_row(f"`{method}`", f"{found[method].rate:.2f}", f"{error:.1e}", f"{errors['heun3'] / error:.1f}×")


def print_ito_orders(steps: tuple[int, int], paths: int, cells: int) -> None:
    print(f"\nItô equations: {steps[0]} to {steps[1]} steps, {paths} paths of {cells:,} cells\n")
    bm = torchrough.FractionalBrownianInterval(0.0, 1.0, (paths, 1), torch.float64, entropy=0, dt=1 / cells, hurst=0.5)
    smooth, kinked = (
        SimpleNamespace(noise_type="diagonal", sde_type="ito", f=f, g=g)
        for f, g in (
            (lambda t, y: -y.sin() * y.cos() ** 3, lambda t, y: y.cos() ** 2),
            (lambda t, y: -y, lambda t, y: 0.5 + y.relu() / 2),
        )
    )

    def end(sde: SimpleNamespace, method: str, count: int) -> Tensor:
        return torchrough.rdeint(sde, torch.zeros(paths, 1, dtype=torch.float64), [0, 1], bm, method, 1 / count)[-1]

    def order(sde: SimpleNamespace, method: str, truth: Tensor) -> str:
        coarse, fine = (float((end(sde, method, count) - truth).abs().mean()) for count in steps)
        return f"{math.log(coarse / fine, steps[1] / steps[0]):.2f}"

    truths = bm(0, 1).atan(), end(kinked, "milstein", cells)
    print_header("Method", "Smooth g", "g with a kink")
    for method in ("heun3", "rk4", "implicit_midpoint", "log_ode3", "euler", "milstein", "srk"):
        print_row(f"`{method}`", order(smooth, method, truths[0]), order(kinked, method, truths[1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    quick = parser.parse_args().quick
    paths, coarse, fine = (4, 32, 32) if quick else (128, 2**12, 2**14)
    few, steps = ((2, 4), (2, 4)) if quick else ((16, 32, 64, 128), (16, 64, 256))
    print_gains("The paper's equation", PAPER, few, paths, coarse)
    print_gains("Three states, three channels and a drift", THREE_STATES, few, paths, coarse)
    print_slopes("The paper's equation", PAPER, (*SIMPLIFIED, "wong_zakai", *LIFTED), steps, paths, fine)
    print_slopes("dy = cos y dX, against its closed form", ONE_CHANNEL, SIMPLIFIED, steps, paths, steps[-1])
    print_ito_orders((steps[0], steps[-1]), 4 * paths, fine)


if __name__ == "__main__":
    main()
