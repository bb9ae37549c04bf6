"""Splits the output of the native filters among threads, in runs of adjacent columns."""

import ctypes

from ...native.threads import run, thread_count
from ...times import Array

FEW_POINTS = 2**14  # enough to outweigh a task's overhead, and few enough that a twin's temporaries stay in the cache
MOST_LANES = 8
_MOST_POINTS = 2**18  # in a task
_LONG_RUN = 64  # this many adjacent columns can be stored at full memory bandwidth
_HUGE_PAGE = 2**21


def columns_for_a_task(points: int, columns: int, threads: int) -> int:
    """How many of the `columns`, with `points` values each, one task takes. It is a multiple of the vector width."""
    each = min(max(_LONG_RUN, FEW_POINTS // points), _MOST_POINTS // points, columns // (2 * threads))
    return max(1, each // MOST_LANES) * MOST_LANES


def touch_pages(native: ctypes.CDLL, out: Array, work: int) -> None:
    """Fault in a new array's pages in parallel. Threads that fill its columns would all wait for the same page."""
    if thread_count(work) > 1 and out.nbytes > 2 * _HUGE_PAGE:
        run(native.touch, -(-out.nbytes // _HUGE_PAGE), _HUGE_PAGE, out, out.nbytes, work=out.size)
