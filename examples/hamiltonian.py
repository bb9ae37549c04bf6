"""The Kubo oscillator, a Hamiltonian system whose frequency is rough: d(q, p) = (p, -q) (dt + σ dX), at H = 0.4.

Its energy (q² + p²) / 2 is constant. The symplectic methods keep it to rounding, and the explicit ones lose it.
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrough

SIGMA, DT = 0.7, 0.1


def f(t: Tensor, y: Tensor) -> Tensor:
    return torch.stack([y[:, 1], -y[:, 0]], dim=1)


def g(t: Tensor, y: Tensor) -> Tensor:
    return SIGMA * f(t, y)[..., None]


def main(argv: list[str] | None = None) -> dict[str, tuple[float, float]]:
    """Returns each method's mean errors at the end: in the energy, and in the state."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="hamiltonian.png")
    args = parser.parse_args(argv)
    paths, end = (4, 2.0) if args.quick else (32, 50.0)

    bm = torchrough.FractionalBrownianInterval(0.0, end, (paths, 1), torch.float64, entropy=0, dt=DT, hurst=0.4)
    y0 = torch.tensor([1.0, 0.0], dtype=torch.float64).repeat(paths, 1)
    ts = torch.linspace(0, end, round(end / DT) + 1, dtype=torch.float64)
    angle = end + SIGMA * bm(0.0, end)
    exact = torch.cat([angle.cos(), -angle.sin()], dim=1)

    figure = Figure(figsize=(10, 4), layout="constrained")
    plane, energy = figure.subplots(1, 2)
    print(f"means over {paths} paths at t = {end:g}\n{'method':<18}{'energy error':>14}{'state error':>14}")
    errors = {}
    for colour, method in enumerate(("heun3", "rk4", "implicit_midpoint", "gauss4", "dirk4")):
        ys = torchrough.rdeint(g, y0, ts, bm, method, drift=f)
        lost = ((ys.square().sum(2) - 1) / 2).abs().mean(1)
        energy.semilogy(ts[1:], lost[1:], color=f"C{colour}", label=method)
        if method in ("heun3", "gauss4"):
            plane.plot(*ys[:, 0].T, ".", markersize=2, color=f"C{colour}", label=method)
        errors[method] = float(lost[-1]), float((ys[-1] - exact).norm(dim=1).mean())
        print(f"{method:<18}" + "".join(f"{error:>14.1e}" for error in errors[method]))
    plane.set(xlabel="q", ylabel="p", aspect="equal", title="one path")
    energy.set(xlabel="t", title="mean error in the energy")
    plane.legend(loc="center", markerscale=4)
    energy.legend()
    figure.savefig(args.figure, dpi=110)
    print(f"saved {args.figure}")
    return errors


if __name__ == "__main__":
    main()
