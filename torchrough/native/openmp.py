"""torch's own OpenMP team, where that is safe to use: on Linux, and in no forked child, where it would hang."""

import ctypes
import os
from typing import Any

import torch

from ..torch_compat.misc import EXTENSION_FILE

_FORKED_WITHOUT_EXEC = 0x40  # among a process's flags
_SOFT_PAUSE = 1


def _find_runtime() -> ctypes.CDLL | None:
    try:
        with open("/proc/self/stat", "rb") as status:  # the fork may have come before our import
            if int(status.read().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC:
                return None
        runtime = ctypes.CDLL(EXTENSION_FILE)  # which finds the symbols of its dependencies
    except (OSError, ValueError, IndexError):
        return None
    return runtime if hasattr(runtime, "GOMP_parallel") and hasattr(runtime, "omp_pause_resource_all") else None


_runtime = _find_runtime()


def run_on_team(function: Any, argument: Any) -> bool:
    """Has each of torch's threads call the native `function(argument)`, or returns False."""
    if _runtime is None:
        return False
    _runtime.GOMP_parallel(function, argument, torch.get_num_threads(), 0)
    return True


def _end_team() -> None:
    """Our work starts a team, through torch too, and would make torch hang in the child. The next call starts one."""
    if _runtime is not None:
        _runtime.omp_pause_resource_all(_SOFT_PAUSE)


def _forget_runtime() -> None:
    global _runtime
    _runtime = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_team, after_in_child=_forget_runtime)
