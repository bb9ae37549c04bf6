"""A fixed view of a driver over some times: what increments, areas and signatures are read from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import is_unrecorded
from ..limits import MAX_VALUES, check_limit
from ..native.pages import LARGE_BYTES, on_huge_pages
from ..precision import in_full_precision
from ..times import Array

# From points (paths, length, channels), the durations (paths, length - 1) between them, and any areas
# (paths, length - 1, channels, channels) that the segments carry, to (paths, terms).
Lift = Callable[[Tensor, Tensor, Tensor | None], Tensor]


@dataclass(frozen=True)
class Polygon:
    """The polygon through a driver's grid, cut into windows at `times`.

    At a time off the grid, the driver differs from the polygon by an offset, called a detour. A window starts by
    returning from one detour and ends by following the next. A segment followed by its reverse adds nothing to a
    signature, so Chen's relation holds at all times, and a new point changes no earlier answer.

    A cell may carry an area for each pair of channels, which is spread evenly along it.
    """

    times: Array  # (windows + 1,), rising
    nodes: Array  # (cells + 1,), covering the times
    cells: Tensor  # (cells, *size): increments between the nodes
    dtype: torch.dtype
    device: torch.device
    detours: Tensor | None = None  # (1 + off-grid times, *size); row 0 is zero
    detour_rows: Array | None = None  # (windows + 1,)
    areas: Tensor | None = None  # (cells, batch, pairs), for the pairs i < j in lexicographic order

    def windows(self, start: int, stop: int) -> "Polygon":
        times = self.times[start : stop + 1]
        first, last = covering_cells(self.nodes, times)
        rows = None if self.detour_rows is None else self.detour_rows[start : stop + 1]
        nodes, cells = self.nodes[first : last + 1], self.cells[first:last]
        areas = None if self.areas is None else self.areas[first:last]
        return replace(self, times=times, nodes=nodes, cells=cells, detour_rows=rows, areas=areas)

    def with_areas_as_channels(self) -> "Polygon":
        """Append the areas as extra channels, since they are split, summed and reversed just as increments are."""
        if self.areas is None:
            return self
        detours = None if self.detours is None else torch.nn.functional.pad(self.detours, (0, self.areas.shape[2]))
        return replace(self, cells=torch.cat([self.cells, self.areas], dim=2), detours=detours, areas=None)

    def levy_areas(self) -> Tensor:
        """torchsde's A for each window: the polygon's own, and that which its cells carry."""
        size = (len(self.times) - 1) * self.cells[0].numel() * math.prod(self.cells.shape[2:][-1:])
        check_limit("values in the Lévy areas", size, MAX_VALUES, "Use a smaller batch or fewer channels.")
        own = self.map_segments(levy_area)
        if self.areas is None:
            return own
        carried = replace(self, cells=self.areas, detours=None).increments()
        return own + antisymmetric(carried, self.cells.shape[2])

    def increments(self) -> Tensor:
        """Shape (windows, *size). May share memory with the driver."""
        if self.cells.ndim == 3 and self.cells.stride(1) < self.cells.stride(2):
            # Working in memory order is several times faster, and keeps paths last in the result.
            detours = None if self.detours is None else self.detours.mT
            return replace(self, cells=self.cells.mT, detours=detours).increments().mT
        count = len(self.times) - 1
        stride = max(1, len(self.cells) // max(count, 1))
        is_even = len(self.cells) == count * stride
        if is_even and (self.nodes is self.times or np.array_equal(self.nodes[::stride], self.times)):
            return self.deliver(self.cells if stride == 1 else _sum_pieces(self.cells.unflatten(0, (count, -1))))
        total = self._map_pieces(lambda windows, durations, moves: _sum_pieces(moves))
        if self.detours is not None and self.detour_rows is not None:
            for rows, sign in ((self.detour_rows[1:], 1), (self.detour_rows[:-1], -1)):
                (windows,) = np.nonzero(rows)
                total.index_put_((torch.from_numpy(windows),), sign * self.detours[rows[windows]], True)
        return self.deliver(total)

    def map_segments(self, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Apply `function(durations, moves)` to the straight segments of all windows, batched.

        `durations` is (windows, segments) and `moves` is (windows, segments, *size), padded with zeros.
        """

        def with_detours(windows: Array, durations: Tensor, moves: Tensor) -> Tensor:
            if self.detours is not None and self.detour_rows is not None:
                back, out = (self.detours[self.detour_rows[windows + end]][:, None] for end in (0, 1))
                moves = torch.cat([-back, moves, out], dim=1)
                durations = torch.nn.functional.pad(durations, (1, 1))
            return function(durations, moves)

        return self.deliver(self._map_pieces(with_detours))

    def deliver(self, tensor: Tensor) -> Tensor:
        # Convert the dtype on the host, since a device may have no float64.
        tensor = tensor.cpu() if self.device.type == "cpu" else tensor
        tensor = tensor if tensor.dtype == self.dtype else copied(tensor, self.dtype)
        return tensor if tensor.device == self.device else tensor.to(self.device)

    def _map_pieces(self, function: Callable[[Array, Tensor, Tensor], Tensor]) -> Tensor:
        starts, ends = self.times[:-1], self.times[1:]
        first = np.minimum(np.searchsorted(self.nodes, starts, "right"), len(self.cells)) - 1
        counts = np.maximum(np.searchsorted(self.nodes, ends) - first, 1)
        # Group windows of similar length, so that padding at most doubles the work.
        groups = np.ceil(np.log2(counts))
        members = [np.flatnonzero(groups == group) for group in np.unique(groups)] or [np.arange(0)]
        results = []
        for windows in members:
            piece, count = np.arange(counts[windows].max(initial=1)), counts[windows, None]
            cell = first[windows, None] + np.minimum(piece, count - 1)
            left, right = self.nodes[cell], self.nodes[cell + 1]
            overlap = np.minimum(right, ends[windows, None]) - np.maximum(left, starts[windows, None])
            durations = overlap * (piece < count)
            shares = self._like_cells(durations / (right - left))
            moves = self.cells[torch.from_numpy(cell)].mul_(per_segment(shares, self.cells.ndim + 1))
            results.append(function(windows, self._like_cells(durations), moves))
        return results[0] if len(results) == 1 else torch.cat(results)[np.argsort(np.concatenate(members))]

    def _like_cells(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.cells.dtype).to(self.cells.device)


def copied(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy in float32 or float64, in the same layout."""
    if tensor.nbytes < LARGE_BYTES or not is_unrecorded(tensor):
        return tensor.to(dtype, copy=True)
    return on_huge_pages(torch.empty_like(tensor, dtype=dtype)).copy_(tensor)


def covering_cells(nodes: Array, times: Array) -> tuple[int, int]:
    """The range of cells, never empty, that the rising `times` lie in."""
    if times is nodes:
        return 0, len(nodes) - 1
    first = min(int(nodes.searchsorted(times[0], "right")), len(nodes) - 1) - 1
    return first, max(int(nodes.searchsorted(times[-1])), first + 1)


def per_segment(values: Tensor, ndim: int) -> Tensor:
    """Make (windows, segments) broadcast against moves of `ndim` dimensions."""
    return values.reshape(*values.shape, *[1] * (ndim - 2))


def space_time_integral(durations: Tensor, moves: Tensor) -> Tensor:
    """torchsde's U: the integral of X(r) - X(start) over each window."""
    return (_midpoints(moves) * per_segment(durations, moves.ndim)).sum(1)


def levy_area(durations: Tensor, moves: Tensor) -> Tensor:
    """torchsde's A: A[i, j] is half of the integral of X_i dX_j - X_j dX_i."""
    if moves.ndim < 4:  # a size without a channel axis is a batch of scalar paths
        return torch.zeros_like(moves[:, 0])
    with in_full_precision(moves.device):
        iterated = torch.einsum("ws...i,ws...j->w...ij", _midpoints(moves), moves)
    return (iterated - iterated.mT) / 2


def antisymmetric(pairs: Tensor, channels: int) -> Tensor:
    """The matrices (..., channels, channels) that have `pairs` above the diagonal."""
    rows, columns = torch.triu_indices(channels, channels, 1, device=pairs.device)
    upper = pairs.new_zeros(*pairs.shape[:-1], channels**2).index_copy(-1, rows * channels + columns, pairs)
    upper = upper.unflatten(-1, (channels, channels))
    return upper - upper.mT


def _midpoints(moves: Tensor) -> Tensor:
    return moves.cumsum(1) - moves / 2


def _sum_pieces(moves: Tensor) -> Tensor:
    return moves[:, 0] if moves.shape[1] == 1 else moves.sum(1)


def lift_polygon(polygon: Polygon, lift: Lift, with_time: bool, backwards: bool = False) -> Tensor:
    """`lift` of each window, of shape (windows, batch, terms)."""

    def lift_windows(durations: Tensor, moves: Tensor) -> Tensor:
        if backwards:
            durations, moves = -durations.flip(1), -moves.flip(1)
        batch = math.prod(moves.shape[2:3])
        moves = moves.reshape(*durations.shape, batch, -1).transpose(1, 2)
        durations = durations[:, None].expand(-1, batch, -1)
        areas = None
        if polygon.areas is not None:
            channels = polygon.cells.shape[2]
            areas = antisymmetric(moves[..., channels:].flatten(0, 1), channels)
            moves, areas = moves[..., :channels], torch.nn.functional.pad(areas, (0, 1, 0, 1)) if with_time else areas
        if with_time:
            moves = torch.cat([moves, durations[..., None]], dim=-1)
        # Each window starts from zero, so that a large path value costs no precision.
        points = torch.nn.functional.pad(moves, (0, 0, 1, 0)).cumsum(2)
        return lift(points.flatten(0, 1), durations.flatten(0, 1), areas).unflatten(0, (-1, batch))

    return polygon.with_areas_as_channels().map_segments(lift_windows)
