"""Peak memory as the system counts it. Needs Linux."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from timing import seconds


def peak_and_time(run: Callable[[], object]) -> tuple[int, float]:
    """The peak above what was resident before, in bytes, and the time."""
    before = _resident_bytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    time = seconds(run)
    return _resident_bytes("VmHWM") - before, time


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """So that no memory freed by an earlier run can be reused."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _resident_bytes(key: str) -> int:
    """The system's count: tracemalloc does not see tensors, and `ru_maxrss` starts from the parent's peak."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status[key].split()[0])
