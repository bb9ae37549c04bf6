"""A derivative-free full Runge-Kutta method that meets the order conditions to level 2."""

import torch
from torch import Tensor

from ..derivatives.linearisation import map_directions
from .base import FieldFunction, StepInterval
from .explicit import Explicit
from .full import FullTableau
from .lifted import Lifted, along, channel_basis


class AreaRK(Lifted):
    """A splitting method: a Runge-Kutta step along half the increment, the Lévy area, and a step along the rest.

    The symmetry cancels most of the level-3 error. The area enters as Σ A[i, k] DV_k[V_i], with each derivative
    a central difference between two stages.
    """

    depth = 2

    def __init__(self, flow: Explicit) -> None:
        self.order, self._flow = flow.order, flow
        self.tableau = FullTableau(self.coefficients, self.depth)

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        increment, second = self._levels(control)
        area, half = (second - second.mT) / 2, increment[:, :-1] / 2
        middle, h = interval.at(0.5), interval.h / 2
        y = self._flow.step(field, StepInterval(interval.start, middle, h), y, half)

        # The width of each difference scales with its channel's increment, so the channels' units do not matter.
        # The area term keeps the width above rounding error when a channel ends where it started.
        info = torch.finfo(y.dtype)
        tiny = info.tiny**0.5
        widths = (increment**2 + info.eps ** (2 / 3) * area.abs().sum(2) + tiny).sqrt() / 2
        columns = map_directions(lambda channel: along(field, middle, y, channel), channel_basis(increment))
        turned = y
        for index in range(self._channels):
            is_time = index == self._channels - 1
            width = torch.where(h == 0, tiny, h) if is_time else widths[:, index, None]
            shift, weights = width * columns[index], area[:, index] / (2 * width)
            ahead = along(field, interval.end if is_time else middle, y + shift, weights)
            behind = along(field, interval.start if is_time else middle, y - shift, weights)
            turned = turned + (ahead - behind)
        return self._flow.step(field, StepInterval(middle, interval.end, h), turned, half)

    def coefficients(self, increment: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients Z and z, found by taking one step on states that hold the weight of each V_k(Y_j)."""
        batch, n = increment.shape
        count, stages = 2 * len(self._flow.tableau.b) + 2 * n + 1, []

        def field(t: Tensor, state: Tensor, h: Tensor, dx: Tensor) -> Tensor:
            stages.append(state)
            weights = torch.cat([dx, h.expand(batch, 1)], dim=1)
            return torch.nn.functional.pad(weights[..., None], (len(stages) - 1, count - len(stages))).flatten(1)

        h, control = increment[0, -1], torch.cat([increment, second.flatten(1)], dim=1)
        end = self.for_channels(n - 1).step(
            field, StepInterval(0 * h, h, h), control.new_zeros(batch, n * count), control
        )
        return torch.stack(stages, dim=1).unflatten(2, (n, count)).transpose(1, 2), end.unflatten(1, (n, count))
