"""The Brownian motion that a solve makes for itself when it is given no driver."""

from typing import Any

import numpy as np
import torch

from ..limits import MAX_VALUES, check_limit
from ..times import Array, Times
from .base import Driver
from .polygon import Polygon
from .streams import Streams, as_driver_shape


class BrownianSample(Driver):
    """Independent increments between known times, which need no FFT and no conditioning."""

    def __init__(self, times: Times, size: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(times, size, dtype, device, "foster")
        self._times = times.values
        check_limit(
            "values of noise",
            len(self._times) * np.prod(size, dtype=float),
            MAX_VALUES,
            "Use a larger `dt`, a smaller batch, or a `torchsde.BrownianInterval`, which stores no path.",
        )
        self._cells = Streams.seeded(None, 0, size).normals((), len(self._times) - 1)
        self._cells *= np.sqrt(np.diff(self._times))[:, None, None]

    def _nodes(self) -> Array:
        return self._times

    def _polygon(self, times: Times) -> Polygon:
        nodes, cells = self._crop(times)
        increments = as_driver_shape(torch.from_numpy(self._cells[cells]), self._size)
        return Polygon(times.values, nodes, increments, self._dtype, self._device)

    def _stored(self) -> dict[str, Any]:
        return {"times": self._times, "cells": self._cells}

    def _restore(self, state: dict[str, Any]) -> None:
        self._times, self._cells = state["times"], state["cells"]
