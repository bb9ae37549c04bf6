"""Stiff methods on du = κ u_xx dt + Σ_k sin(kπx) u dX^k / k: their error, time and memory. Needs Linux."""

import math
import os
from collections.abc import Callable

import numpy as np
import torch
from memory import in_new_process, peak_and_time
from timing import alternate, print_header, print_row
from torch import Tensor

import torchrough

KAPPA, MODES, END, PATHS, STEPS, POINTS = 0.1, 3, 0.5, 8, 128, 1023
HEUN3_LIMIT = 2.5127  # of h |λ|, on the negative real axis


class Heat:
    """On the inner points of [0, 1], with u = 0 at both ends."""

    noise_type, sde_type = "general", "stratonovich"

    def __init__(self, points: int) -> None:
        x, k = torch.linspace(0, 1, points + 2, dtype=torch.float64)[1:-1], torch.arange(1, MODES + 1)
        self.modes, self.scale = torch.sin(math.pi * k * x[:, None]) / k, KAPPA * (points + 1) ** 2
        self.start = torch.sin(math.pi * x).repeat(PATHS, 1)

    def f(self, t: Tensor, u: Tensor) -> Tensor:
        return self.scale * torch.nn.functional.pad(u, (1, 1)).diff(n=2, dim=1)

    def g(self, t: Tensor, u: Tensor) -> Tensor:
        return u[..., None] * self.modes


def polygon() -> torchrough.PathDriver:
    size, dt = (PATHS, MODES), END / STEPS
    bm = torchrough.FractionalBrownianInterval(0.0, END, size, torch.float64, entropy=0, dt=dt, hurst=0.4)
    nodes = torch.nn.functional.pad(bm.increments(bm.grid).cumsum(0), (0, 0, 0, 0, 1, 0))
    return torchrough.PathDriver(nodes.transpose(0, 1), bm.grid)


def print_errors_and_times() -> None:
    heat = Heat(POINTS)
    substeps = math.ceil(4 * heat.scale * END / STEPS / HEUN3_LIMIT)
    laplacian = heat.f(torch.zeros(()), torch.eye(POINTS, dtype=torch.float64))

    def job(sde: object, method: str, steps: int = STEPS, **options: object) -> Callable[[], Tensor]:
        return lambda: torchrough.rdeint(sde, heat.start, [0, END], polygon(), method, END / steps, **options)[-1]

    jobs = {
        f"`heun3`, compiled, in {substeps * STEPS:,} steps": job(heat, "heun3", substeps * STEPS, compile=True),
        "`rkc`, compiled": job(heat, "rkc", compile=True),
        "`rkc`": job(heat, "rkc"),
        "`linear`, with the dense matrix": job(heat.g, "heun3", linear=laplacian),
    }
    ends, times = [run() for run in jobs.values()], alternate(*jobs.values(), rounds=5)
    print_header(f"{POINTS} points, {STEPS} steps", "Relative error", "s", "Faster than `heun3`")
    for name, end, time in zip(jobs, ends, times, strict=True):
        error = float(((end - ends[0]).norm(dim=1) / ends[0].norm(dim=1)).mean())
        print_row(name, f"{error:.4f}" if error else "the reference", f"{time:.2f}", f"{times[0] / time:.1f}×")


def peak(method: str, points: int) -> int:
    """In 8 steps, at the stiffness of `POINTS` points."""

    def solve(heat: Heat) -> Tensor:
        heat.scale = KAPPA * (POINTS + 1) ** 2
        rates = -4 * heat.scale * np.linspace(0, 1, len(heat.modes))
        sde, options = (heat, {}) if method == "rkc" else (heat.g, {"linear": rates})
        return torchrough.rdeint(sde, heat.start, [0, 8 * END / STEPS], bm, method, **options)

    bm, heat = polygon(), Heat(points)
    solve(Heat(7))  # loads the code that a first call loads
    return peak_and_time(lambda: solve(heat))[0]


def print_memory() -> None:
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # so that glibc returns what is freed
    sizes = 10 * POINTS, 100 * POINTS
    print_header("Extra peak memory, MB", *(f"{size:,} points" for size in sizes), "Ratio")
    for name, method in (("`rkc`", "rkc"), ("`linear`, elementwise", "heun3")):
        small, large = (in_new_process(peak, method, size) for size in sizes)
        print_row(name, f"{small / 1e6:.0f}", f"{large / 1e6:.0f}", f"{large / small:.1f}")


def main() -> None:
    print_errors_and_times()
    print()
    print_memory()


if __name__ == "__main__":
    main()
