"""A Brownian motion that is drawn wherever it is asked for, by Lévy's bridge between the values that it has kept."""

import bisect
import math

import numpy as np
import torch
from torch import Tensor

from ..times import Array
from .discrete_path import ControlType, DiscretePath
from .interface import Driver


class BridgedBrownian(Driver):
    """It has increments alone. It answers several times sooner than a `BrownianInterval`, which keeps no values."""

    def __init__(self, like: Driver, start: float, generator: np.random.Generator) -> None:
        self.shape, self.dtype, self.device = like.shape, like.dtype, like.device
        self._generator = generator
        self._times, self._values = [start], [np.zeros((self.batch, self.channels))]

    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        assert control_type == ControlType()

        def read(start: int, stop: int) -> Tensor:
            values = np.array([self._value_at(time) for time in steps[start : stop + 1].tolist()])
            return torch.from_numpy(values[1:] - values[:-1]).to(self.dtype).to(self.device)

        return DiscretePath.reading(read, steps, control_type, self.channels, self.batch * self.channels)

    def _value_at(self, time: float) -> Array:
        times, values, place = self._times, self._values, bisect.bisect_left(self._times, time)
        if place < len(times) and times[place] == time:
            return values[place]
        if place in (0, len(times)):
            nearest = max(place - 1, 0)
            mean, variance = values[nearest], abs(time - times[nearest])
        else:
            share = (time - times[place - 1]) / (times[place] - times[place - 1])
            mean = values[place - 1] + share * (values[place] - values[place - 1])
            variance = share * (times[place] - time)
        times.insert(place, time)
        values.insert(place, self._generator.standard_normal(mean.shape) * math.sqrt(variance) + mean)
        return values[place]
