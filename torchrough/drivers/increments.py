"""Increments that are already known, as a driver for one solve on their own times."""

from typing import Any

import torch
from torch import Tensor

from ..times import Array, Times
from .polygon import Polygon
from .polygonal_path import PolygonalPath


class Increments(PolygonalPath):
    """A path given by its increments: `cells[i]`, of shape (batch, channels), is that from `times[i]` onwards."""

    def __init__(self, times: Array, cells: Tensor, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(Times(times), tuple(cells.shape[1:]), dtype, device, "none")
        self._times, self._cells = times, cells

    def _nodes(self) -> Array:
        return self._times

    def _polygon(self, times: Times) -> Polygon:
        nodes, cells = self._crop(times)
        return Polygon(times.values, nodes, self._cells[cells], self._dtype, self._device)

    def _stored(self) -> dict[str, Any]:
        return {"times": self._times, "cells": self._cells}

    def _restore(self, state: dict[str, Any]) -> None:
        self._times, self._cells = state["times"], state["cells"]
