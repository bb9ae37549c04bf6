"""Random numbers that belong to a path's index, whatever the batch size or the number of threads."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum, unique
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike

from ..checks import as_integer
from ..native.threads import address_of, share
from ..times import Array
from .seeds import new_seed

_BLOCK_VALUES = 2**19  # a block of paths and its FFT stay in the last-level cache
_MOST_PATHS_IN_A_BLOCK = 4096  # a batch that starts inside a block must draw the paths before it too
_OPERATIONS = 16  # at least, for each normal
_CACHE_LINE = 64


@unique
class Purpose(IntEnum):
    """The first spawn key of each use of a seed, apart from the small keys of NumPy's normals."""

    SAMPLER = 2**31
    AREAS = 2**31 + 1
    COARSENED = 2**31 + 2
    GIVEN = 2**31 + 3
    SOBOL = 2**31 + 4


@dataclass(frozen=True)
class Streams:
    """A batch of one seed's paths, with NumPy's normals for them. `sampler/` draws the bulk, by keys from the seed."""

    entropy: int
    first_path: int
    paths: int
    channels: int
    keyed: bool = False  # whether `sampler/` may draw. Format 1 lacks this field, and keeps to NumPy's normals
    keyed_throughout: bool = False  # whether it may draw long and refined grids too. Format 2 lacks this field

    @classmethod
    def seeded(cls, entropy: object, first_path: object, size: tuple[int, ...]) -> "Streams":
        first_path = as_integer("first_path", first_path, minimum=0)
        if entropy is None:
            entropy = new_seed(2**62)
        return cls(as_integer("entropy", entropy, minimum=0), first_path, *paths_and_channels(size), True, True)

    def derived(self, *key: int) -> "Streams":
        """The same paths of another seed, which is independent of this one and of those of other keys."""
        words = np.random.SeedSequence(self.entropy, spawn_key=key).generate_state(4).tolist()
        return replace(self, entropy=sum(word << 32 * place for place, word in enumerate(words)))

    def for_each_block(self, key: tuple[int, ...], length: int, use: Callable[[slice, Array], None]) -> None:
        """Call `use(paths, normals)` on each block of the batch. `normals` is (paths, channels, length)."""
        per_path = length * self.channels
        per_block = min(max(1, _BLOCK_VALUES // per_path), _MOST_PATHS_IN_A_BLOCK)
        per_block = 1 << (per_block.bit_length() - 1)  # so that blocks fill whole cache lines of the result
        stop = self.first_path + self.paths

        def run(indices: slice) -> None:
            block = blocks[indices.start]
            origin = block * per_block
            low, high = max(origin, self.first_path), min(origin + per_block, stop)
            seed = np.random.SeedSequence(self.entropy, spawn_key=(*key, block))
            normals = np.random.Generator(np.random.SFC64(seed)).standard_normal((high - origin, self.channels, length))
            use(slice(low - self.first_path, high - self.first_path), normals[low - origin :])

        blocks = range(self.first_path // per_block, (stop - 1) // per_block + 1)
        share(run, len(blocks), 1, _OPERATIONS * self.paths * per_path)

    def empty(self, length: int, dtype: np.dtype[Any]) -> Array:
        """Shape (length, channels, paths)."""
        return aligned_empty((length, self.channels, self.paths), dtype)

    def normals(self, key: tuple[int, ...], length: int) -> Array:
        """Shape (length, channels, paths)."""
        out = self.empty(length, np.dtype(np.float64))
        self.for_each_block(key, length, lambda paths, normals: np.copyto(out[..., paths], normals.T))
        return out


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array that starts on a cache line, so that threads do not share lines."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -address_of(memory) % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def paths_and_channels(size: tuple[int, ...]) -> tuple[int, int]:
    return math.prod(size[:1]), math.prod(size[1:])


def as_driver_shape(array: torch.Tensor, size: tuple[int, ...]) -> torch.Tensor:
    """View (rows, channels, paths) as (rows, *size). Paths stay last in memory, where solvers want them."""
    return array.mT if len(size) == 2 else array.mT.reshape(len(array), *size)
