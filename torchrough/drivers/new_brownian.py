"""The driver of a call without `bm`: a Brownian motion that is drawn once the steps are known."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..limits import MAX_VALUES, check_limit
from ..times import Array, Times, subdivide
from .discrete_path import ControlType, DiscretePath
from .increments import Increments
from .interface import CELLS_PER_STEP, Driver
from .polygonal import PolygonalDriver
from .streams import Streams, as_driver_shape
from .torchsde_brownian import TorchsdeBrownian, new_brownian_interval


@dataclass
class NewBrownian(Driver):
    """A Brownian motion that each `discretise` draws anew. Independent increments need no FFT or conditioning."""

    dtype: torch.dtype
    device: torch.device
    shape: tuple[int, ...] | None = None
    entropy: int | None = None  # by default from torch's generator

    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        if not control_type.space_time:
            cells = steps if control_type.depth == 1 else subdivide(steps, np.full(len(steps) - 1, CELLS_PER_STEP))
            return self.drawn_on(cells).discretise(steps, control_type)
        # The integral over a step is h (W + B / √3) / 2, with B an independent copy of the increment W.
        both = self._increments(steps, 2 * self.channels)
        increments, copies = both.chunk(2, dim=2)
        copies.div_(math.sqrt(3)).add_(increments).mul_(torch.from_numpy(np.diff(steps) / 2)[:, None, None])
        return self._driver_of(steps, both).discretise(steps, ControlType())

    def repeatable(self, span: Times, dt: float | None, with_areas: bool) -> Driver:
        if dt is None:
            raise ValueError("`dt` is needed, because a new Brownian motion has no grid. Pass `dt`.")
        return TorchsdeBrownian(new_brownian_interval(self, span, dt, with_areas))

    def with_shape(self, shape: tuple[int, int]) -> Driver:
        return replace(self, shape=shape)

    def drawn_on(self, times: Array) -> Driver:
        """One path, as the polygon through these times."""
        return self._driver_of(times, self._increments(times, self.channels))

    def _increments(self, times: Array, channels: int) -> Tensor:
        fix = "Use a larger `dt` or a smaller batch, or pass a `torchsde.BrownianInterval`, which stores no path."
        check_limit("values of noise", len(times) * self.batch * channels, MAX_VALUES, fix)
        cells = Streams.seeded(self.entropy, 0, (self.batch, channels)).normals((), len(times) - 1)
        cells *= np.sqrt(np.diff(times))[:, None, None]
        return as_driver_shape(torch.from_numpy(cells), (self.batch, channels))

    def _driver_of(self, times: Array, cells: Tensor) -> Driver:
        return PolygonalDriver(Increments(times, cells, self.dtype, self.device))
