"""Runs native code on torch's OpenMP threads. This is only done on Linux, and not after a fork, where it would hang."""

import ctypes
import os
from collections.abc import Callable

import torch

from ..torch_compat.misc import EXTENSION_FILE

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, in the flags of /proc/self/stat
_SOFT_PAUSE = 1


def _find_runtime() -> ctypes.CDLL | None:
    try:
        with open("/proc/self/stat", "rb") as status:  # the fork may have happened before this import
            if int(status.read().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC:
                return None
        runtime = ctypes.CDLL(EXTENSION_FILE)  # symbol look-up also searches its dependencies
    except (OSError, ValueError, IndexError):
        return None
    return runtime if hasattr(runtime, "GOMP_parallel") and hasattr(runtime, "omp_pause_resource_all") else None


_runtime = _find_runtime()


def run_on_team(function: Callable[..., object], argument: ctypes.c_void_p) -> bool:
    """Call the native `function(argument)` on each of torch's threads. Return False if OpenMP cannot be used."""
    if _runtime is None:
        return False
    _runtime.GOMP_parallel(function, argument, torch.get_num_threads(), 0)
    return True


def _end_team() -> None:
    """Stop OpenMP's threads before a fork, or torch would hang in the child. The next parallel call restarts them."""
    if _runtime is not None:
        _runtime.omp_pause_resource_all(_SOFT_PAUSE)


def _forget_runtime() -> None:
    global _runtime
    _runtime = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_team, after_in_child=_forget_runtime)
