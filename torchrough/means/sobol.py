"""Randomised quasi-Monte Carlo. Path i takes point i // 32 of scramble i % 32, so any number of paths is balanced."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..drivers.leading import Leading
from ..drivers.streams import Purpose
from ..limits import check_limit
from ..times import Array

_SCRAMBLES = 32  # 16 give a slightly lower variance, but an error that covers the truth less often
_COMPONENTS = 16  # of each channel
_BITS = 30
_AGREEMENT = 1e-6


class Scrambles:
    """Independent scrambles of Sobol's sequence. Calls with another `first_path` get independent ones."""

    def __init__(self, entropy: int, first_path: int, channels: int, paths: int) -> None:
        from scipy.stats.qmc import Sobol  # which takes half a second to import

        check_limit("channels of Sobol points", channels, Sobol.MAXDIM, "Drop `sobol`.")
        check_limit("paths from Sobol points", paths, _SCRAMBLES << (_BITS - 1), "Ask for fewer `paths`.")
        self._shape = min(_COMPONENTS, Sobol.MAXDIM // channels), channels
        dimensions = self._shape[0] * channels
        generator = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(Purpose.SOBOL, first_path)))
        self._engines = [Sobol(dimensions, bits=_BITS, seed=each) for each in generator.spawn(_SCRAMBLES)]
        # Random lower bits make each point exactly uniform, so the normals have their tails.
        self._shifts = generator.random((_SCRAMBLES, dimensions)) * 2.0**-_BITS
        self._components: dict[Hashable, tuple[Array, Array]] = {}

    def leading(self, start: int, paths: int) -> Leading:
        """For the paths from number `start` on. Each call must start past the paths of the last."""
        points = np.empty((paths, self._shifts.shape[1]))
        for path in range(min(paths, _SCRAMBLES)):
            index, scramble = divmod(start + path, _SCRAMBLES)
            engine, rows = self._engines[scramble], points[path::_SCRAMBLES]
            if skipped := index - engine.num_generated:
                engine.fast_forward(skipped)
            # SciPy warns if a first draw is no power of two.
            rows[:] = np.concatenate([engine.random(1), engine.random(len(rows) - 1)]) + self._shifts[scramble]
        normals = ndtri(points.clip(2.0**-80, 1 - 2.0**-53))
        return Leading(normals.T.reshape(*self._shape, paths), self._components)


class ScrambleSums(NamedTuple):
    """The sum of a statistic over each scramble, and its extremes over all."""

    sums: Tensor
    least: Tensor
    most: Tensor

    @classmethod
    def of(cls, values: Tensor, start: int) -> "ScrambleSums":
        """`values` has a row for each path from number `start` on."""
        scrambles = torch.arange(start, start + len(values), device="cpu") % _SCRAMBLES
        sums = values.new_zeros(_SCRAMBLES, *values.shape[1:]).index_add_(0, scrambles, values)
        return cls(sums, values.amin(0), values.amax(0))

    def merged(self, other: "ScrambleSums") -> "ScrambleSums":
        return ScrambleSums(self.sums + other.sums, self.least.minimum(other.least), self.most.maximum(other.most))

    def standard_error(self, paths: int) -> Tensor:
        """Of the mean over all paths. The scrambles' sizes differ by one at most."""
        sums, used, spread = self.sums.movedim(0, -1), min(paths, _SCRAMBLES), self.most - self.least
        sizes = sums.new_tensor([len(range(scramble, paths, _SCRAMBLES)) for scramble in range(_SCRAMBLES)])
        error = ((sums - sums.sum(-1, keepdim=True) / paths * sizes).square().sum(-1) * used / (used - 1)).sqrt()
        # On an indicator all scrambles may agree by chance. Allow then for one path of the other value.
        return error.where(error > _AGREEMENT * spread, spread) / paths
