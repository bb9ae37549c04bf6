"""Summary statistics of a level's samples, with checks for rare events and heavy tails."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..times import Array
from .chunks import Moments

TAIL = 256
_TAIL_RANKS = (TAIL // 64, TAIL // 8, TAIL)
_HEAVY_INDEX = 1.5  # a tail index below 2 means an infinite variance; a margin allows for the noise of its estimate


class Tally(NamedTuple):
    moments: Moments  # in the shape of the statistic; the rest have one column for each component
    nonzero: Tensor  # how many samples are not zero
    extremes: Tensor  # the lowest `keep` samples and the highest, in order
    keep: int

    @classmethod
    def of(cls, values: Tensor, keep: int) -> "Tally":
        columns = values.reshape(len(values), -1)
        return cls(Moments.of(values), columns.count_nonzero(0), _extremes(columns, keep), keep)

    def merged(self, other: "Tally") -> "Tally":
        moments = self.moments.merged(other.moments)
        extremes = _extremes(torch.cat([self.extremes, other.extremes]), self.keep)
        return Tally(moments, self.nonzero + other.nonzero, extremes, self.keep)

    @property
    def mean(self) -> Array:
        return self.moments.mean.flatten().numpy()

    @property
    def deviations(self) -> Array:
        """The distances of the extreme samples from the mean, in descending order."""
        return -np.sort(-np.abs(self.extremes.numpy() - self.mean), axis=0)

    @property
    def is_constant(self) -> Array:
        return (self.extremes[0] == self.extremes[-1]).numpy()

    @property
    def has_heavy_tail(self) -> Array:
        """Whether the tail grows like a power law over two successive ranges of rank. A rare jump affects only one."""
        if len(extremes := self.extremes.numpy()) <= TAIL:
            return np.zeros_like(self.is_constant)
        half = len(extremes) // 2
        centre = self.mean.clip(extremes[half - 1], extremes[half])  # one huge value can pull the mean into the tail
        deviations = -np.sort(-np.abs(extremes - centre), axis=0)
        top, middle, bottom = (deviations[rank - 1] for rank in _TAIL_RANKS)
        growth = 8 ** (1 / _HEAVY_INDEX)
        return (top > growth * middle) & (middle > growth * bottom) & (bottom > deviations[TAIL])


def conservative_variances(tallies: list[Tally]) -> Array:
    """Variances of shape (levels, components), with one pseudo-sample added in case a rare value was missed.

    The pseudo-sample is as far from the mean as the furthest real one. For a correction that is nearly always zero,
    such as an indicator's, it may be as large as a jump of the statistic itself.
    """
    furthest = np.stack([tally.deviations[0] for tally in tallies])
    nonzero = np.stack([tally.nonzero.numpy() for tally in tallies])
    unseen = np.maximum(furthest, furthest.max(0) / (1 + nonzero))
    unseen[0] = np.where(tallies[0].moments.is_unseen_event.flatten().numpy(), 1, unseen[0])
    squares = np.stack([tally.moments.squares.flatten().numpy() for tally in tallies])
    variances = (squares + unseen**2) / np.array([[tally.moments.paths] for tally in tallies])
    variances[2:] = np.maximum(variances[2:], variances[1:-1] / 4)  # a steeper drop is more likely due to chance
    return variances


def _extremes(columns: Tensor, keep: int) -> Tensor:
    if len(columns) <= 2 * keep:
        return columns.sort(0).values
    return torch.cat([columns.topk(keep, 0, largest=False).values, columns.topk(keep, 0).values.flip(0)])
