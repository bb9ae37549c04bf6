"""How the time and memory of an fBm driver grow with its grid, and what times off the grid cost."""

import math
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from timing import alternate, print_header, print_row

import torchrough

PATHS, FACTOR = 8, 10


def driver(cells: int, paths: int = PATHS) -> torchrough.FractionalBrownianInterval:
    return torchrough.FractionalBrownianInterval(
        0.0, 1.0, (paths, 1), torch.float64, entropy=0, dt=1 / cells, hurst=0.4
    )


def sample(steps: int) -> None:
    driver(steps)(0.0, 1.0)


def refine(steps: int) -> None:
    """Includes drawing the coarse grid."""
    driver(steps // FACTOR).refine(FACTOR)


def query(ts: np.ndarray, paths: int) -> None:
    driver(1000, paths).increments(ts)


def query_singly(ts: np.ndarray, paths: int) -> None:
    bm = driver(1000, paths)
    for t in ts:
        bm(0.0, t)


def peak_bytes(run: Callable[[], None]) -> int:
    """Of NumPy's arrays, in which the path is drawn. The FFT's own scratch space is not seen."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def print_growth() -> None:
    print_header(f"Work, {PATHS} paths", "Steps N", "ms", "ns / (N log₂ N)", "Peak, MB", "Bytes / N")
    for name, work in (("Sample", sample), (f"Refine by {FACTOR}", refine)):
        for steps in (10**4, 10**5, 10**6):
            run = partial(work, steps)
            (time,), peak = alternate(run, rounds=3), peak_bytes(run)
            times = f"{1e3 * time:,.1f}", f"{1e9 * time / (steps * math.log2(steps)):.1f}"
            print_row(name, f"{steps:,}", *times, f"{peak / 1e6:,.1f}", f"{peak / steps:.0f}")


def print_off_grid() -> None:
    on_grid = np.linspace(0, 1, 101)[1:]
    off_grid = on_grid - np.linspace(1e-4, 9e-4, 100)
    print_header("100 times, 1000 cells", "Paths", "On the grid, ms", "Off the grid, ms", "Ratio")
    for name, work in (("In one call", query), ("One at a time", query_singly)):
        for paths in (1, 1024):
            on, off = alternate(partial(work, on_grid, paths), partial(work, off_grid, paths), rounds=5)
            print_row(name, str(paths), f"{1e3 * on:,.1f}", f"{1e3 * off:,.1f}", f"{off / on:.1f}×")


def main() -> None:
    print_growth()
    print()
    print_off_grid()


if __name__ == "__main__":
    main()
