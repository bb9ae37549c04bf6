"""On the paper's equation: the cost of each method, and growth with steps and batch."""

import warnings
from collections.abc import Callable

import torch
from memory import in_new_process, peak_and_time
from models import paper
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, print_row, seconds

import torchrough

F64 = torch.float64
METHODS = ("heun3", "rk4", "implicit_midpoint", "gauss4", "taylor2", "taylor3", "log_ode2", "log_ode3", "area_rk")
g = paper(torch).g


def driver(paths: int, cells: int) -> torchrough.FractionalBrownianInterval:
    return torchrough.FractionalBrownianInterval(0, 0.25, (paths, 2), F64, entropy=0, dt=0.25 / cells, hurst=0.4)


def solver(bm: torchrough.FractionalBrownianInterval, steps: int, method: str, compile: bool) -> Callable[[], object]:
    y0 = torch.ones(bm.shape[0], 1, dtype=F64)
    return lambda: torchrough.rdeint(g, y0, [0, 0.25], bm, method, 0.25 / steps, compile=compile)


def print_methods() -> None:
    print_header("256 paths, 128 steps of 8 cells", "Eager, ms", "Compiled, ms", "First call, s")
    bm = driver(256, 1024)
    for method in METHODS:
        eager, compiled = (solver(bm, 128, method, compile) for compile in (False, True))
        first = seconds(compiled)
        torch.testing.assert_close(compiled(), eager())
        print_row(method, *(f"{1e3 * time:,.1f}" for time in alternate(eager, compiled, rounds=3)), f"{first:.1f}")


def print_implicit() -> None:
    print_header(*RATIO_COLUMNS)
    runs = (solver(driver(1024, 256), 256, method, compile=True) for method in ("implicit_midpoint", "heun3"))
    print_ratio(
        "`implicit_midpoint` compiled, 1024 paths × 256 steps", "`heun3` compiled", *alternate(*runs, rounds=31)
    )


def sample_and_solve(paths: int, steps: int) -> tuple[int, float]:
    solver(driver(paths, steps), steps, "heun3", compile=True)()
    return peak_and_time(lambda: solver(driver(paths, steps), steps, "heun3", compile=True)())


def print_growth() -> None:
    print_header("Paths", "Steps", "Sampling and compiled solve, ms", "Extra peak, MB")
    for paths, steps in ((4096, 1024), (4096, 10240), (40960, 1024)):
        peak, time = in_new_process(sample_and_solve, paths, steps)
        print_row(f"{paths:,}", f"{steps:,}", f"{1e3 * time:,.0f}", f"{peak / 1e6:,.0f}")


def solve_without_driver(steps: int) -> tuple[int, float]:
    y0 = torch.ones(64, 3072)
    return peak_and_time(lambda: torchrough.rdeint(lambda t, y: 0.1 * y, y0, [0, 1], None, dt=1 / steps))


def print_memory_without_driver() -> None:
    print_header("Steps of a 64 × 3072 state with no `bm`", "Eager solve, ms", "Extra peak, MB")
    for steps in (1000, 10_000):
        peak, time = in_new_process(solve_without_driver, steps)
        print_row(f"{steps:,}", f"{1e3 * time:,.0f}", f"{peak / 1e6:,.0f}")


def main() -> None:
    warnings.filterwarnings("error", "The solve runs eagerly")
    for table in (print_methods, print_implicit, print_growth, print_memory_without_driver):
        table()
        print()


if __name__ == "__main__":
    main()
