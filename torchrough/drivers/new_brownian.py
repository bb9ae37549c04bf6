"""The driver of a call without `bm`: a Brownian motion that is drawn as the steps are taken."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..native.tiles import TileSampler
from ..times import Array, Times, subdivide
from .bridged_brownian import BridgedBrownian
from .discrete_path import ControlType, DiscretePath
from .increments import Increments
from .interface import CELLS_PER_STEP, Driver
from .law import Law
from .sampler import library
from .sampler.brownian import BrownianSteps
from .sampler.keys import Keys
from .seeds import new_seed
from .streams import Streams
from .torchsde_brownian import TorchsdeBrownian, new_brownian_interval
from .undrawn import LEAST_PATHS, LEAST_VALUES, Undrawn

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
        def between(start: int, stop: int) -> BrownianSteps:
            return BrownianSteps(keys, steps[start : stop + 1], start, control_type.space_time)

        def read(start: int, stop: int) -> Tensor:
            return torch.from_numpy(between(start, stop).drawn(real)).to(self.device)

        def in_tiles(start: int, stop: int) -> TileSampler:
            assert native is not None
            return between(start, stop).in_tiles(native, real)

        def lifts(start: int, stop: int) -> Tensor:
            times = steps[start : stop + 1]
            cells = subdivide(times, np.full(stop - start, CELLS_PER_STEP))
            return self._polygon(keys, cells, start * CELLS_PER_STEP).discretise(times, control_type).read_all()

        keys, real = self._keys(), np.float32 if self.dtype == torch.float32 else np.float64
        values, series = control_type.count_values(self.batch, self.channels), self.batch * self.channels
        if control_type.depth > 1:
            return DiscretePath.reading(lifts, steps, control_type, self.channels, values + CELLS_PER_STEP * series)
        width, count = self.channels * (1 + control_type.space_time), len(steps) - 1
        path = DiscretePath.reading(read, steps, control_type, self.channels, values + self.batch * width)
        is_large = self.device.type == "cpu" and self.batch >= LEAST_PATHS and count * series >= LEAST_VALUES
        if not (native := library.for_draw(count * series) if is_large else None):
            return path
        undrawn = Undrawn(range(count), (self.batch, width), read, lambda: read(0, 1)[0], in_tiles, lambda *_: True)
        return replace(path, undrawn=undrawn)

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
        return self._polygon(self._keys(), times, 0)

    def _keys(self) -> Keys:
        return Keys(Streams.seeded(self.entropy, 0, (self.batch, self.channels)))

    def _polygon(self, keys: Keys, times: Array, first_cell: int) -> Driver:
        cells = torch.from_numpy(BrownianSteps(keys, times, first_cell).drawn(np.float64))
        return Increments(times, cells, self.dtype, self.device)
