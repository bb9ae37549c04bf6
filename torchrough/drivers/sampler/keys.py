"""The 64-bit keys of rows and series, from Steele, Lea and Flood's SplitMix64."""

from functools import cached_property

import numpy as np

from ...times import Array
from ..streams import Purpose, Streams

GOLDEN = 0x9E3779B97F4A7C15  # the generator's step
MASK = 2**64 - 1
_FIRST, _SECOND = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_ROUNDS = (np.uint64(30), np.uint64(_FIRST)), (np.uint64(27), np.uint64(_SECOND))
_LAST_SHIFT = np.uint64(31)
_FEW = 16  # for so many, Python's integers are quicker than NumPy's calls
_RUN = 2**62  # the indices that share a seed; `first_path` has no bound


def mix(word: int) -> int:
    """A bijection of 64 bits, in which each bit of the result depends on all of them."""
    word = (word ^ word >> 30) * _FIRST & MASK
    word = (word ^ word >> 27) * _SECOND & MASK
    return word ^ word >> 31


def mix_in_place(words: Array) -> Array:
    """`mix` of each entry."""
    for shift, factor in _ROUNDS:
        words ^= words >> shift
        words *= factor
    words ^= words >> _LAST_SHIFT
    return words


def as_signed(word: int) -> int:
    """With the same 64 bits, as native code takes its arguments."""
    return word - (word >> 63 << 64)


def splitmix(seed: int, start: int, count: int, stride: int = 1) -> Array:
    """The generator's outputs from number `start` on, `stride` apart. They differ from each other."""
    first, step = (seed + (start + 1) * GOLDEN) & MASK, stride * GOLDEN & MASK
    if count <= _FEW:
        return np.array([mix((first + n * step) & MASK) for n in range(count)], np.uint64)
    states = np.arange(count, dtype=np.uint64)
    states *= np.uint64(step)
    states += np.uint64(first)
    return mix_in_place(states)


class Keys:
    """The keys of a batch's noise. A series is one channel of one path, and a row is one normal of every series."""

    def __init__(self, streams: Streams) -> None:
        self._streams, self.shape = streams, (streams.paths, streams.channels)
        self.row_seed, self.series_seed = _seeds(streams.entropy, 0)

    @cached_property
    def series(self) -> Array:
        """Shape (paths, channels)."""
        streams, parts = self._streams, []
        start, count = streams.first_path * streams.channels, streams.paths * streams.channels
        for run in range(start // _RUN, (start + count - 1) // _RUN + 1):
            low, high = max(start, run * _RUN), min(start + count, (run + 1) * _RUN)
            parts.append(splitmix(_seeds(streams.entropy, run)[1] if run else self.series_seed, low, high - low))
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(self.shape)

    def rows(self, start: int, stop: int, stride: int = 1) -> Array:
        return splitmix(self.row_seed, start, len(range(start, stop, stride)), stride)


def _seeds(entropy: int, run: int) -> list[int]:
    return np.random.SeedSequence(entropy, spawn_key=(Purpose.SAMPLER, run)).generate_state(2, np.uint64).tolist()
