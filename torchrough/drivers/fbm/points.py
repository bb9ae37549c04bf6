"""Points off the grid, drawn from their exact law given the grid and each other."""

import bisect
import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...times import Array
from . import complex_step
from .law import covariance_with_cells, increment_covariance
from .toeplitz import GridCovariance

_BLOCK_VALUES = 2**18


@dataclass(frozen=True)
class Points:
    """K off-grid points. Each is stored as its increment v from its anchor, the nearest point known before it.

    Such increments keep the factorisation well conditioned however close two points lie. Given the grid's
    increments x, v has the mean `weights @ x`, and `whitener` is the inverse Cholesky factor of its
    covariance.

    The large arrays have spare rows, so that adding a point does not copy them. Rows below K never change.
    """

    grid: GridCovariance
    positions: Array  # (K,)
    anchors: Array  # (K,): the positions of the anchors
    anchor_rows: Array  # (K,): the anchors' indices among the points, or -1 for a grid node
    _weights: Array  # (laws, K, cells)
    _whitener: Array  # (laws, K, K)
    _residuals: Array  # (channels, K, paths): v minus its mean given the grid
    _detours: Array  # (channels, K, paths): the path minus the linear interpolation of the grid

    @classmethod
    def none(cls, grid: GridCovariance, cells: Array) -> "Points":
        return cls(grid, *_no_rows(len(grid.hurst), cells.shape, cells.dtype))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def weights(self) -> Array:
        return self._weights[:, : len(self)]

    @property
    def whitener(self) -> Array:
        return self._whitener[:, : len(self), : len(self)]

    @property
    def detours(self) -> Array:
        """Shape (K, channels, paths), like the grid's increments."""
        return self._detours[:, : len(self)].swapaxes(0, 1)

    def drawn(self, positions: Array, cells: Array, noise: Array) -> "Points":
        """Add points. `noise` is (len(positions), channels, paths), as large as a cell's increment."""
        old = len(self)
        grown, regression, root = self.placed(positions)
        residuals = regression @ self._residuals[:, :old] + root @ noise.swapaxes(0, 1)
        steps = grown.weights[:, old:] @ cells.swapaxes(0, 1) + residuals
        detours = _append(self._detours, old, steps - grown._chords(cells, slice(old, None)).swapaxes(0, 1))
        for row in old + np.flatnonzero(grown.anchor_rows[old:] >= 0):
            detours[:, row] += detours[:, grown.anchor_rows[row]]
        return replace(grown, _residuals=_append(self._residuals, old, residuals), _detours=detours)

    def fixed_at(self, detours: Array, cells: Array) -> "Points":
        """The same points with given values."""
        steps = self.from_anchors(detours) + self._chords(cells, slice(None))
        residuals = steps.swapaxes(0, 1) - self.weights @ cells.swapaxes(0, 1)
        return replace(self, _residuals=residuals, _detours=detours.swapaxes(0, 1).copy())

    def from_anchors(self, detours: Array) -> Array:
        return detours - detours[self.anchor_rows] * (self.anchor_rows >= 0)[:, None, None]

    def placed(self, positions: Array) -> tuple["Points", Array, Array]:
        """Add points without values. Also return their regression on the old residuals and their Cholesky factor."""
        old, hurst = len(self), self.grid.hurst
        anchors, anchor_rows = self._choose_anchors(positions)
        all_positions, all_anchors = np.append(self.positions, positions), np.append(self.anchors, anchors)
        weights = _with_capacity(self._weights, (old + len(positions), self.grid.cells))
        covariance = np.zeros((len(hurst), len(positions), len(all_positions)), weights.dtype)
        for block in row_blocks(len(positions), max(self.grid.cells, len(all_positions))):
            start, stop = old + block.start, old + block.stop
            with_cells = covariance_with_cells(hurst, anchors[block], positions[block], self.grid.cells)
            weights[:, start:stop] = self.grid.solve(with_cells.swapaxes(0, 1)).swapaxes(0, 1)
            prior = increment_covariance(
                hurst, anchors[block, None], positions[block, None], all_anchors[:stop], all_positions[:stop]
            )
            covariance[:, block, :stop] = prior - with_cells @ weights[:, :stop].swapaxes(1, 2)

        explained = covariance[..., :old] @ self.whitener.swapaxes(1, 2)
        own = np.tril(covariance[..., old:]) + np.tril(covariance[..., old:], -1).swapaxes(1, 2)
        try:
            root = complex_step.cholesky(own - explained @ explained.swapaxes(1, 2))
        except np.linalg.LinAlgError:
            raise ValueError(
                f"At hurst={hurst.real.max()} these off-grid times are too nearly determined by their "
                "neighbours to be drawn exactly in float64. Space them out, or use a grid that holds them."
            ) from None
        regression, inverse = explained @ self.whitener, complex_step.inverse_of_lower(root)
        whitener = _append(self._whitener, old, np.concatenate([-inverse @ regression, inverse], axis=2))
        grown = replace(
            self,
            positions=all_positions,
            anchors=all_anchors,
            anchor_rows=np.append(self.anchor_rows, anchor_rows),
            _weights=weights,
            _whitener=whitener,
        )
        return grown, regression, root

    def _chords(self, cells: Array, rows: slice) -> Array:
        """The polygon's increment from each anchor to its point."""
        positions = self.positions[rows]
        return (positions - self.anchors[rows])[:, None, None] * cells[positions.astype(int)]

    def _choose_anchors(self, positions: Array) -> tuple[Array, Array]:
        rows = {position: row for row, position in enumerate(self.positions.tolist())}
        known, anchors = sorted(rows), []
        for position in positions.tolist():
            place = bisect.bisect(known, position)
            neighbours = [math.floor(position), math.ceil(position), *known[max(place - 1, 0) : place + 1]]
            anchors.append(min((abs(other - position), other) for other in neighbours)[1])
            known.insert(place, position)
            rows[position] = len(rows)
        return np.array(anchors, dtype=float), np.array([rows.get(anchor, -1) for anchor in anchors], dtype=int)


def row_blocks(rows: int, width: int) -> list[slice]:
    """Split the rows of a wide matrix into blocks, to keep the temporaries of a covariance small."""
    step = max(1, _BLOCK_VALUES // width)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def _with_capacity(buffer: Array, shape: tuple[int, int]) -> Array:
    if all(have >= need for have, need in zip(buffer.shape[1:], shape, strict=True)):
        return buffer
    room = [
        have if have >= need else max(need, have * 3 // 2) for have, need in zip(buffer.shape[1:], shape, strict=True)
    ]
    larger = np.zeros((len(buffer), *room), buffer.dtype)
    larger[:, : buffer.shape[1], : buffer.shape[2]] = buffer
    return larger


def _append(buffer: Array, used: int, rows: Array) -> Array:
    _, count, width = rows.shape
    buffer = _with_capacity(buffer, (used + count, width))
    buffer[:, used : used + count, :width] = rows
    buffer[:, used : used + count, width:] = 0
    return buffer


@lru_cache(maxsize=16)
def _no_rows(laws: int, shape: tuple[int, int, int], dtype: np.dtype) -> tuple[Array, ...]:
    """The arrays of `Points` without any point, for increments of this shape."""
    cells, channels, paths = shape
    values = np.empty((channels, 0, paths), dtype)
    weights, whitener = np.empty((laws, 0, cells), dtype), np.empty((laws, 0, 0), dtype)
    return np.empty(0), np.empty(0), np.empty(0, int), weights, whitener, values, values
