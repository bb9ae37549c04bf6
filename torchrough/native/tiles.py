"""A native function that draws the controls of a tile of paths for the kernel. tiles.h is the other half."""

import ctypes
import math
from typing import Any, NamedTuple

from .threads import Argument, Packed

MEMORY_BYTES = 64  # of `tiles::Memory`
_WIDEST_VECTOR = 8  # of a sampler


class TileSampler(NamedTuple):
    function: Any  # of a loaded library
    arguments: tuple[Argument, ...]  # the fields of the struct that it reads
    best_bytes: int  # for the paths of a tile
    fixed_bytes: int  # of a thread's memory, whatever the tile
    path_bytes: int
    work: float  # in all, as `threads.run` counts it

    def for_kernel(self, group: int) -> tuple[tuple[Argument, ...], int]:
        """The arguments of a kernel that steps a `group` of paths at once, and the bytes that each thread needs."""
        unit = math.lcm(group, _WIDEST_VECTOR)
        paths = max(1, self.best_bytes // (self.path_bytes * unit)) * unit
        address = ctypes.cast(self.function, ctypes.c_void_p).value
        return (address, Packed(self.arguments), paths), self.fixed_bytes + paths * self.path_bytes
