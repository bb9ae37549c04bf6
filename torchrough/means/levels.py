"""The samples of each level: the statistic on the coarsest grid, and its change from each grid to the next."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from ..drivers.polygonal import PolygonalDriver
from ..random_state import keeping_random_state
from .bias import SlowestRates
from .chunks import Source, Statistic, evaluate, first_not_finite, merged
from .planning import Survey
from .tally import TAIL, Tally, conservative_variances

_CHUNK_VALUES = 2**22  # a fine level's chunk may hold this many driver values, even if `bm` holds fewer
_LARGEST_VALUE = 1e100  # sums of squares must not overflow


class Level:
    """Paths on the grid of the user's driver with each cell halved `halvings` times, from a seed of their own."""

    def __init__(self, source: Source, cells: int, halvings: int) -> None:
        driver, self._first_path, self._halvings = source.driver, source.first_path, halvings
        seeds = np.random.SeedSequence([source.entropy, halvings])
        self._entropy = int(seeds.generate_state(1, np.uint64)[0]) >> 2
        # Keep this driver, because building the law on a finer grid can be expensive.
        self.one_path = driver.other_paths(self._entropy, self._first_path, 1, halvings)
        self._source = source
        self.cells = cells << halvings
        fitting = max(driver.batch >> halvings, _CHUNK_VALUES // (self.cells * driver.channels), 1)
        # A power of two divides the number of paths, so a compiled statistic sees few batch sizes.
        self.chunk = min(driver.batch, 1 << (fitting.bit_length() - 1)) if fitting < driver.batch else driver.batch

    def driver(self, start: int, paths: int) -> PolygonalDriver:
        return self.one_path.other_paths(self._entropy, self._first_path + start, paths)

    def sample(self, statistic: Statistic, start: int, paths: int) -> Tally:
        fine = self.driver(start, paths)
        if self._halvings == 0:
            return Tally.of(self._values(statistic, fine, start), keep=TAIL + 1)
        coarse = fine.coarsened()
        with keeping_random_state(self.one_path.device):  # both grids must see the statistic's own random draws
            below = self._values(statistic, coarse, start)
        above = self._values(statistic, fine, start)
        if above.shape != below.shape:
            raise ValueError(
                f"`statistic` must return one shape on every grid, but returned {tuple(below.shape)} on "
                f"{self.cells // 2} cells and {tuple(above.shape)} on {self.cells}. Return values at fixed times."
            )
        return Tally.of(above - below, keep=1)

    def _values(self, statistic: Statistic, driver: PolygonalDriver, start: int) -> Tensor:
        values = evaluate(statistic, self._source.as_path(driver))
        if values.numel() == 0:
            raise ValueError(
                f"`statistic` must return a value for each path, but returned shape {tuple(values.shape)}."
            )
        if (row := first_not_finite(values.where(values.abs() < _LARGEST_VALUE, math.nan))) is not None:
            worst, cells = float(values[row].abs().max()), len(driver.fixed_nodes()) - 1
            raise ValueError(
                f"`statistic` is not finite, or too large to average: it has size {worst:.3g} on a path of {cells} "
                "cells. If the solve is unstable on so few, give `bm` a smaller `dt`. The path is the first of a "
                f"driver with `entropy={self._entropy}, first_path={self._first_path + start + row}` and {self.cells} "
                f"cells{', read on every second node' if cells < self.cells else ''}."
            )
        return values


class Levels:
    """The levels so far, with their samples from all ranks."""

    def __init__(self, statistic: Statistic, source: Source, cells: int) -> None:
        self._statistic, self._source, self._cells = statistic, source, cells
        self._levels: list[Level] = []
        self.tallies: list[Tally] = []

    def paths(self, level: int) -> int:
        return self.tallies[level].moments.paths if level < len(self.tallies) else 0

    def extend(self, wanted: dict[int, int], report: Callable[[float], object]) -> None:
        """Add `wanted[level]` paths to each level, creating the next one if asked. `report` gets each chunk's work."""
        order = sorted(wanted)
        shares = self._source.ranks.run(partial(self._own_share, {level: wanted[level] for level in order}, report))
        for level, parts in zip(order, zip(*shares, strict=True), strict=True):
            tally = merged([*self.tallies[level : level + 1], *parts])
            assert tally is not None
            self.tallies[level : level + 1] = [tally]

    def survey(self) -> Survey:
        cells = np.array([level.cells for level in self._levels], dtype=float)
        paths = np.array([tally.moments.paths for tally in self.tallies], dtype=float)
        means, variances = np.stack([tally.mean for tally in self.tallies]), conservative_variances(self.tallies)
        moved = np.stack([tally.nonzero.numpy() for tally in self.tallies])
        rates = self._rates.for_corrections(means, np.sqrt(variances / paths[:, None]), moved)
        return Survey(cells, paths, means, variances, rates)

    def _own_share(self, wanted: dict[int, int], report: Callable[[float], object]) -> list[Tally | None]:
        ranks, shares, chunks = self._source.ranks, [], 0
        for index, paths in wanted.items():
            if index == len(self._levels):
                self._levels.append(Level(self._source, self._cells, index))
                self._rates = SlowestRates.on(self._levels[-1].one_path.law().hursts)
            level, stop, total = self._levels[index], self.paths(index) + paths, None
            for start in range(stop - paths, stop, level.chunk):
                count = min(level.chunk, stop - start)
                if chunks % ranks.count == ranks.own:
                    total = merged([total, level.sample(self._statistic, start, count)])
                chunks += 1
                report(count * level.cells * (1.5 if index else 1))
            shares.append(total)
        return shares
