"""Requests huge pages for large tensors, as NumPy does. Without them, filling a new tensor is mostly page faults."""

import ctypes
import mmap
from collections.abc import Callable
from functools import cache

from torch import Tensor

LARGE_BYTES = 2**22


def on_huge_pages(empty: Tensor) -> Tensor:
    """Advise Linux to back this dense, unwritten tensor with huge pages, and return it. The advice may be ignored."""
    if empty.nbytes >= LARGE_BYTES and empty.is_cpu and type(empty) is Tensor and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -empty.data_ptr() % mmap.PAGESIZE
        _madvise()(empty.data_ptr() + skipped, empty.nbytes - skipped, mmap.MADV_HUGEPAGE)
    return empty


@cache
def _madvise() -> Callable[[int, int, int], int]:
    return ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)(
        ("madvise", ctypes.CDLL(None))
    )
