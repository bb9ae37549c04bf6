"""Increments that are already known, as a driver for one solve on their own times."""

import torch
from torch import Tensor

from ..times import Array, Times
from .polygon import Polygon
from .polygonal import PolygonalDriver


class Increments(PolygonalDriver):
    """A path given by its increments: `cells[i]`, of shape (batch, channels), is that from `times[i]` onwards."""

    name = "sequence of increments"

    def __init__(self, times: Array, cells: Tensor, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(Times(times), tuple(cells.shape[1:]), dtype, device, "none")
        self._times, self._cells = times, cells

    def _nodes(self) -> Array:
        return self._times

    def _polygon(self, times: Times) -> Polygon:
        nodes, cells = self._crop(times)
        return Polygon(times.values, nodes, self._cells[cells], self.dtype, self.device)
