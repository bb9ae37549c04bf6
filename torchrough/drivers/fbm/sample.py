"""A drawn path of fBm, which grows by off-grid points and by refinement and never changes a value."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...native.threads import share
from ...times import Array
from ..streams import Streams
from . import complex_step
from .embedding import Embedding
from .law import covariance_with_cells
from .level import Level
from .noise import fractional_noise, uses_native_sampler
from .points import Points, row_blocks
from .toeplitz import GridCovariance

# What a stream of random numbers is for.
_GRID, _POINT, _TRIAL_POINT = range(3)
_BLOCK_VALUES = 2**17
_OPERATIONS = 200  # to refine, for each value


@dataclass(frozen=True)
class Sample:
    depth: int  # the index of its level
    cells: Array  # (cells, channels, paths)
    points: Points

    @classmethod
    def start(cls, level: Level, hurst: Array, streams: Streams) -> "Sample":
        if uses_native_sampler(level.cells, streams):
            cells = fractional_noise(hurst, level.cells, level.spacing, streams)
        else:
            cells = _from_numpy_normals(hurst, level, streams, 0)
        return cls(0, cells, Points.none(GridCovariance(hurst, level.cells), cells))

    @property
    def hurst(self) -> Array:
        return self.points.grid.hurst

    def is_reusable_for(self, hurst: Array) -> bool:
        return complex_step.is_reusable_for(self.hurst, hurst)

    def coarsened(self) -> "Sample":
        """The first sample of a grid that has every second node of this one's."""
        cells = self.cells[0::2] + self.cells[1::2]
        return Sample(0, cells, Points.none(GridCovariance(self.hurst, len(cells)), cells))

    def caught_up(self, levels: tuple[Level, ...], streams: Streams) -> "Sample":
        sample = self._with_points(levels[self.depth], streams, _POINT)
        for coarse, fine in zip(levels[self.depth : -1], levels[self.depth + 1 :], strict=True):
            sample = sample._refined(coarse, fine, streams)._with_points(fine, streams, _POINT)
        return sample

    def stored(self) -> dict[str, Any]:
        return {"hurst": self.hurst, "cells": self.cells, "detours": self.points.detours}

    @classmethod
    def restored(cls, levels: tuple[Level, ...], state: dict[str, Any]) -> "Sample":
        level, cells = levels[-1], state["cells"]
        points = Points.none(GridCovariance(state["hurst"], level.cells), cells)
        if len(level.points):
            points = points.placed(level.positions(level.points))[0].fixed_at(state["detours"], cells)
        return cls(len(levels) - 1, cells, points)

    def _with_points(self, level: Level, streams: Streams, purpose: int) -> "Sample":
        rows = range(len(self.points), len(level.points))
        if not rows:
            return self
        noise = np.concatenate([streams.normals((purpose, self.depth, row), 1) for row in rows])
        positions = level.positions(level.points[rows.start :])
        scale = (level.spacing**self.hurst)[:, None]
        return replace(self, points=self.points.drawn(positions, self.cells, noise * scale))

    def _refined(self, coarse: Level, fine: Level, streams: Streams) -> "Sample":
        """Matheron's rule: an unconditional fine path, plus the kriging of its misfit to the coarse one."""
        factor, grid = fine.cells // coarse.cells, GridCovariance(self.hurst, fine.cells)
        if streams.keyed_throughout:
            cells = fractional_noise(self.hurst, fine.cells, fine.spacing, streams.derived(_GRID, self.depth + 1))
        else:
            cells = _from_numpy_normals(self.hurst, fine, streams, self.depth + 1)
        coarse_variance = (factor ** (2 * self.hurst))[:, None]

        def refine_block(paths: slice) -> None:
            def misfit() -> Array:
                return wanted - np.einsum("...i->...", trial.reshape(*wanted.shape, factor))

            trial, wanted = cells[..., paths].T.copy(), self.cells[..., paths].T.copy()
            dual = self.points.grid.solve(misfit()) / coarse_variance
            trial += grid.multiply(np.repeat(dual, factor, axis=-1))
            trial += np.repeat(misfit() / factor, factor, axis=-1)  # the solver's rounding
            cells[..., paths] = trial.T

        _ = self.points.grid.inverse_factors, grid.matrices  # once, and not in each thread
        each = max(1, _BLOCK_VALUES // (fine.cells * streams.channels))
        share(refine_block, streams.paths, each, work=_OPERATIONS * cells.size)
        refined = Sample(self.depth + 1, cells, Points.none(grid, cells))
        return self._pass_points_to(refined, coarse, fine, streams) if len(self.points) else refined

    def _pass_points_to(self, refined: "Sample", coarse: Level, fine: Level, streams: Streams) -> "Sample":
        """Matheron's rule once more, so that the refined path also passes through the off-grid points."""
        factor = fine.cells // coarse.cells
        kept = ~fine.near_nodes(coarse.points, coarse.slack)
        positions = fine.positions(coarse.points)
        positions = np.where(kept, positions, np.round(positions))
        old = Points.none(self.points.grid, self.cells).placed(positions / factor)[0]
        moved = (self.points.positions - old.positions)[:, None, None]
        wanted = self.points.detours + moved * self.cells[old.positions.astype(int)]

        trial = refined._with_points(replace(fine, points=coarse.points[kept]), streams, _TRIAL_POINT)
        misfit = wanted - _between_polygons(self.cells, refined.cells, positions)
        misfit[kept] -= trial.points.detours
        dual = old.whitener.swapaxes(1, 2) @ (old.whitener @ old.from_anchors(misfit).swapaxes(0, 1))
        dual /= (factor ** (2 * self.hurst))[:, None, None]

        anchors = np.where(old.anchor_rows >= 0, positions[old.anchor_rows], old.anchors * factor)
        cross = np.empty((len(self.hurst), len(positions), fine.cells), dual.dtype)
        for rows in row_blocks(len(positions), fine.cells):
            weights = np.repeat(old.weights[:, rows], factor, axis=-1)
            cross[:, rows] = covariance_with_cells(self.hurst, anchors[rows], positions[rows], fine.cells)
            cross[:, rows] -= refined.points.grid.multiply(weights.swapaxes(0, 1)).swapaxes(0, 1)
        cells = refined.cells + (cross.swapaxes(1, 2) @ dual).swapaxes(0, 1)
        detours = wanted[kept] - _between_polygons(self.cells, cells, positions[kept])
        return Sample(refined.depth, cells, trial.points.fixed_at(detours, cells))


def _from_numpy_normals(hurst: Array, level: Level, streams: Streams, depth: int) -> Array:
    embedding, cells = Embedding(hurst, level.cells, level.spacing**hurst), streams.empty(level.cells, hurst.dtype)
    streams.for_each_block(
        (_GRID, depth), embedding.normals, lambda paths, normals: np.copyto(cells[..., paths], embedding(normals).T)
    )
    return cells


def _between_polygons(coarse: Array, fine: Array, positions: Array) -> Array:
    """The fine polygon less the coarse one, at positions on the fine grid."""
    factor = len(fine) // len(coarse)
    gaps = np.empty((len(positions), *fine.shape[1:]), fine.dtype)
    for row, position in enumerate(positions):
        cell, parent = int(position), int(position) // factor
        along_fine = fine[parent * factor : cell].sum(0) + (position - cell) * fine[cell]
        gaps[row] = along_fine - (position / factor - parent) * coarse[parent]
    return gaps
