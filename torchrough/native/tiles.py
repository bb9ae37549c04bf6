"""A native function that draws the controls of a tile of paths for the kernel. tiles.h is the other half."""

import ctypes
from typing import Any, NamedTuple

from .threads import Argument

MEMORY_BYTES = 64  # of `tiles::Memory`
PATHS_IN_A_GROUP = 64  # the most that the kernel steps at once


class TileSampler(NamedTuple):
    function: Any  # of a loaded library
    arguments: tuple[Argument, ...]  # the fields of the struct that it reads
    most_paths: int  # in a tile
    scratch: int  # bytes for each thread
    work: float  # in all, as `threads.run` counts it

    @property
    def address(self) -> int:
        return ctypes.cast(self.function, ctypes.c_void_p).value or 0
