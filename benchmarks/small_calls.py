"""What a short solve costs, against the release 81f3f2e; and an output at every step, against the end alone."""

from collections.abc import Callable
from functools import partial

import torch
import torchsde
from memory import in_new_process, peak_and_time
from models import Model, NeuralSDE, paper
from release import compare_with_release, serve_if_asked
from timing import RATIO_COLUMNS, alternate, print_header, print_row

import torchrough

ITO = Model(lambda t, y: -y, lambda t, y: 0.3 * y.cos(), "diagonal", [1.0], 1, "ito")
ADDITIVE = Model(lambda t, y: y - y**3, lambda t, y: torch.ones_like(y), "diagonal", [1.0], 1)


def solver(sde: Model, hurst: float, method: str | None, compile: bool, steps: int = 16) -> Callable[[], object]:
    bm = torchrough.FractionalBrownianInterval(0, 1, (1, sde.channels), torch.float64, dt=1 / steps, hurst=hurst)
    y0 = torch.ones(1, getattr(sde, "state", 1), dtype=torch.float64)
    return partial(torchsde.sdeint, sde, y0, [0, 1], bm, method, 1 / steps, options={"compile": compile})


WORK = {
    "Compiled, `heun3` by name": lambda: solver(paper(torch), 0.4, "heun3", True),
    "Compiled, the default method": lambda: solver(paper(torch), 0.4, None, True),
    "Compiled, the default method, Itô": lambda: solver(ITO, 0.5, None, True),
    "Compiled, the default method, additive at H = 0.1": lambda: solver(ADDITIVE, 0.1, None, True),
    "Eager, `heun3` by name": lambda: solver(paper(torch), 0.4, "heun3", False),
    "Eager, `heun3` by name, one step": lambda: solver(paper(torch), 0.4, "heun3", False, steps=1),
    "Eager, `heun3` by name, a network": lambda: solver(NeuralSDE().double(), 0.4, "heun3", False),
    "Eager, the default method, Itô": lambda: solver(ITO, 0.5, None, False),
    "Eager, the default method, additive at H = 0.1": lambda: solver(ADDITIVE, 0.1, None, False),
}


def long_solvers(steps: int = 2**21) -> list[Callable[[], object]]:
    """With an output at every step, and at the end alone. The path is drawn already."""
    bm = torchrough.FractionalBrownianInterval(0, 1, (1, 2), torch.float64, entropy=0, dt=1 / steps, hurst=0.4)
    solve = partial(torchsde.sdeint, paper(torch), torch.ones(1, 1, dtype=torch.float64), bm=bm, method="heun3")
    solve(ts=[0, 4 / steps], dt=1 / steps, options={"compile": True})
    return [partial(solve, ts=ts, dt=1 / steps, options={"compile": True}) for ts in (bm.grid, [0, 1])]


def peak_megabytes(which: int) -> float:
    return peak_and_time(long_solvers()[which])[0] / 1e6


def compare_outputs() -> None:
    times, sizes = alternate(*long_solvers(), rounds=5), [in_new_process(peak_megabytes, which) for which in (0, 1)]
    print_header("Outputs of one path of 2²¹ steps", "Time, ms", "Peak memory, MB")
    for name, time, size in zip(("At every step", "At the end"), times, sizes, strict=True):
        print_row(name, f"{1e3 * time:,.0f}", f"{size:.0f}")


if __name__ == "__main__":
    torch.manual_seed(0)
    serve_if_asked(WORK, calls=30)
    print_header(*RATIO_COLUMNS)
    compare_with_release(WORK)
    print()
    compare_outputs()
