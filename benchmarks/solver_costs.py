"""On the paper's equation: the first compile, the cost of each method, and growth with steps and batch."""

import os
import tempfile
import warnings
from collections.abc import Callable

import torch
from memory import in_new_process, peak_and_time
from models import paper
from timing import alternate, print_header, print_row, seconds

import torchrough

F64 = torch.float64
METHODS = ("heun3", "rk4", "implicit_midpoint", "gauss4", "taylor2", "taylor3", "log_ode2", "log_ode3", "area_rk")
g = paper(torch).g


def driver(paths: int, cells: int) -> torchrough.FractionalBrownianInterval:
    return torchrough.FractionalBrownianInterval(0, 0.25, (paths, 2), F64, entropy=0, dt=0.25 / cells, hurst=0.4)


def solver(bm: torchrough.FractionalBrownianInterval, steps: int, method: str, compile: bool) -> Callable[[], object]:
    y0 = torch.ones(bm.shape[0], 1, dtype=F64)
    return lambda: torchrough.rdeint(g, y0, [0, 0.25], bm, method, 0.25 / steps, compile=compile)


def first_call(cache: str) -> float:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    return seconds(solver(driver(4096, 16), 16, "heun3", compile=True))


def print_first_compile() -> None:
    print_header("First compiled call in a new process", "s")
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            print_row(f"disk cache {state}", f"{in_new_process(first_call, cache):.1f}")


def print_methods() -> None:
    print_header("256 paths, 128 steps of 8 cells", "Eager, ms", "Compiled, ms", "First call, s")
    bm = driver(256, 1024)
    for method in METHODS:
        eager, compiled = (solver(bm, 128, method, compile) for compile in (False, True))
        if method in ("implicit_midpoint", "gauss4"):
            print_row(method, f"{1e3 * alternate(eager, rounds=3)[0]:,.0f}", "", "")
            continue
        first = seconds(compiled)
        torch.testing.assert_close(compiled(), eager())
        print_row(method, *(f"{1e3 * time:,.0f}" for time in alternate(eager, compiled, rounds=3)), f"{first:.0f}")


def sample_and_solve(paths: int, steps: int) -> tuple[int, float]:
    solver(driver(paths, 2), 2, "heun3", compile=True)()
    return peak_and_time(lambda: solver(driver(paths, steps), steps, "heun3", compile=True)())


def print_growth() -> None:
    print_header("Paths", "Steps", "Sampling and compiled solve, ms", "Extra peak, MB")
    for paths, steps in ((4096, 1024), (4096, 10240), (40960, 1024)):
        peak, time = in_new_process(sample_and_solve, paths, steps)
        print_row(f"{paths:,}", f"{steps:,}", f"{1e3 * time:,.0f}", f"{peak / 1e6:,.0f}")


def main() -> None:
    warnings.filterwarnings("error", "The solve runs eagerly")
    for table in (print_first_compile, print_methods, print_growth):
        table()
        print()


if __name__ == "__main__":
    main()
