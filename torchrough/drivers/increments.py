"""Increments that are already known, as a driver for one solve on their own times."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..limits import MAX_VALUES, check_limit
from ..times import Array, Times
from .base import Driver
from .polygon import Polygon
from .streams import Streams, as_driver_shape


class Increments(Driver):
    def __init__(self, times: Array, cells: Tensor, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(Times(times), tuple(cells.shape[1:]), dtype, device, "none")
        self._times, self._cells = times, cells

    @classmethod
    def brownian(cls, times: Array, size: tuple[int, ...], like: Tensor, entropy: int | None = None) -> "Increments":
        """Independent ones, which need no FFT and no conditioning."""
        fix = "Use a larger `dt` or a smaller batch, or pass a `torchsde.BrownianInterval`, which stores no path."
        check_limit("values of noise", len(times) * math.prod(size), MAX_VALUES, fix)
        cells = Streams.seeded(entropy, 0, size).normals((), len(times) - 1)
        cells *= np.sqrt(np.diff(times))[:, None, None]
        return cls(times, as_driver_shape(torch.from_numpy(cells), size), like.dtype, like.device)

    @classmethod
    def brownian_with_integrals(cls, times: Array, size: tuple[int, ...], like: Tensor) -> "Increments":
        """Twice the channels: the increments, then their exact integrals over each step, torchsde's U."""
        both = cls.brownian(times, (size[0], 2 * size[1]), like)
        increments, bridges = both._cells.chunk(2, dim=2)
        bridges.div_(math.sqrt(3)).add_(increments).mul_(torch.from_numpy(np.diff(times) / 2)[:, None, None])
        return both

    def _nodes(self) -> Array:
        return self._times

    def _polygon(self, times: Times) -> Polygon:
        nodes, cells = self._crop(times)
        return Polygon(times.values, nodes, self._cells[cells], self._dtype, self._device)

    def _stored(self) -> dict[str, Any]:
        return {"times": self._times, "cells": self._cells}

    def _restore(self, state: dict[str, Any]) -> None:
        self._times, self._cells = state["times"], state["cells"]
