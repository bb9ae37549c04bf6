"""The driver of a call without `bm`: a Brownian motion that is drawn as the steps are taken."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..times import Array, Times, subdivide
from .bridged_brownian import BridgedBrownian
from .discrete_path import ControlType, DiscretePath
from .increments import Increments
from .interface import CELLS_PER_STEP, Driver
from .law import Law
from .sampler.keys import Keys
from .sampler.white import white_noise
from .seeds import new_seed
from .streams import Streams
from .torchsde_brownian import TorchsdeBrownian, new_brownian_interval

# Up to this many channels, paths are the last axis in memory, as the kernel wants. Other loops want channels last.
_FEW_CHANNELS = 16
_MOST_KEPT = 2**12  # values at one time. Larger paths are drawn again, and not kept
_STANDARD = Law()


@dataclass
class NewBrownian(Driver):
    """A Brownian motion that each `discretise` seeds anew. It stores no path, but draws each read again."""

    dtype: torch.dtype
    device: torch.device
    shape: tuple[int, ...] | None = None
    entropy: int | None = None  # by default from torch's generator

    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        def increments(start: int, stop: int) -> Tensor:
            return _increments(keys, steps[start : stop + 1], start, self.dtype).to(self.device)

        def with_integrals(start: int, stop: int) -> Tensor:
            # The integral over a step is h (W + B / √3) / 2, with B an independent copy of the increment W.
            times = steps[start : stop + 1]
            both = _increments(keys, times, start, torch.float64)
            moves, copies = both.chunk(2, dim=2)
            copies.div_(math.sqrt(3)).add_(moves).mul_(torch.from_numpy(np.diff(times) / 2)[:, None, None])
            return both.to(self.dtype).to(self.device)

        def lifts(start: int, stop: int) -> Tensor:
            times = steps[start : stop + 1]
            cells = subdivide(times, np.full(stop - start, CELLS_PER_STEP))
            return self._polygon(keys, cells, start * CELLS_PER_STEP).discretise(times, control_type).read_all()

        values = control_type.count_values(self.batch, self.channels)
        if control_type.space_time:
            read, channels, cells = with_integrals, 2 * self.channels, 2
        elif control_type.depth > 1:
            read, channels, cells = lifts, self.channels, CELLS_PER_STEP
        else:
            read, channels, cells = increments, self.channels, 1
        keys = self._keys(channels)
        return DiscretePath.reading(read, steps, control_type, self.channels, values + cells * self.batch * channels)

    def law(self) -> Law:
        return _STANDARD

    def grid_key(self) -> Hashable:
        return ()

    def repeatable(self, span: Times, dt: float | None, control_type: ControlType) -> Driver:
        if dt is None:
            raise ValueError("`dt` is needed, because a new Brownian motion has no grid. Pass `dt`.")
        if control_type == ControlType() and self.batch * self.channels <= _MOST_KEPT:
            return BridgedBrownian(self, span.values.item(0), np.random.default_rng(new_seed(2**62)))
        return TorchsdeBrownian(new_brownian_interval(self, span, dt, control_type))

    def with_shape(self, shape: tuple[int, int]) -> Driver:
        return replace(self, shape=shape)

    def drawn_on(self, times: Array) -> Driver:
        """One path, as the polygon through these times."""
        return self._polygon(self._keys(self.channels), times, 0)

    def _keys(self, channels: int) -> Keys:
        return Keys(Streams.seeded(self.entropy, 0, (self.batch, channels)))

    def _polygon(self, keys: Keys, times: Array, first_cell: int) -> Driver:
        cells = _increments(keys, times, first_cell, torch.float64)
        return Increments(times, cells, self.dtype, self.device)


def _increments(keys: Keys, times: Array, first_cell: int, dtype: torch.dtype) -> Tensor:
    """Shape (cells, batch, channels), on the host."""
    rows, scales = keys.rows(first_cell, first_cell + len(times) - 1), np.sqrt(times[1:] - times[:-1])
    real = np.float32 if dtype == torch.float32 else np.float64
    if keys.series.shape[1] <= _FEW_CHANNELS:
        return torch.from_numpy(white_noise(rows, keys.series.T, scales, real)).mT.to(dtype)
    return torch.from_numpy(white_noise(rows, keys.series, scales, real)).to(dtype)
