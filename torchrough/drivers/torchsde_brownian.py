"""torchsde's own Brownian objects as drivers. They have no grid, and answer one query at a time."""

import itertools

import torch
import torchsde
from torch import Tensor

from ..times import Array, Times, count_steps
from .discrete_path import ControlType, DiscretePath
from .interface import Driver
from .seeds import new_seed
from .span import clip_to_span


class TorchsdeBrownian(Driver):
    """An adapter from a `BrownianInterval`, or any other `BaseBrownian`, to the `Driver` interface."""

    def __init__(self, bm: torchsde.BaseBrownian) -> None:
        self._bm, self.shape, self.dtype = bm, tuple(bm.shape), bm.dtype
        self.device = torch.empty(0, device=bm.device).device  # so that "cuda" and "cuda:0" compare equal

    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        self._check(control_type)
        depth, space_time = control_type
        control = self._signature if depth > 1 else self._increment_and_integral if space_time else self._increment

        def read(start: int, stop: int) -> Tensor:
            try:
                return torch.stack([control(*ends) for ends in itertools.pairwise(steps[start : stop + 1].tolist())])
            except RecursionError:
                raise ValueError(
                    f"This {type(self._bm).__name__} overflowed the stack on steps of {steps[1] - steps[0]:.3g}. Make "
                    "it with `dt`, or pass no `bm`."
                ) from None

        values = control_type.count_values(self.batch, self.channels)
        path = DiscretePath.reading(read, steps, control_type, self.channels, values)
        # torchsde draws new areas when it splits an interval, so they are read once.
        return path if depth == 1 else path.holding(path.read_all())

    def locate(self, times: Times, dt: float | None, cells_per_step: int) -> Times:
        """Check the times, because outside its span a `BrownianInterval` only warns and returns too little noise."""
        return clip_to_span(times, *span) if (span := self.grid_key()) else times

    def grid_key(self) -> tuple[float, ...]:
        """The two ends of the Brownian motion's span, or () if it has none."""
        interval = getattr(self._bm, "_interval", self._bm)
        return (interval._start, interval._end) if isinstance(interval, torchsde.BrownianInterval) else ()

    def _check(self, control_type: ControlType) -> None:
        depth, name, areas = control_type.depth, type(self._bm).__name__, self._bm.levy_area_approximation
        if depth > 2 or (depth == 2 and areas not in ("davie", "foster")):
            raise ValueError(
                f'This method needs a lift of depth {depth}, but a {name} with levy_area_approximation="{areas}" has '
                'none. With "davie" or "foster" it has depth 2; a `FractionalBrownianInterval` with hurst=0.5 has '
                "any depth."
            )
        if control_type.space_time and areas == "none":
            raise ValueError(
                f"This method needs the integral of the noise over each step, but a {name} with "
                'levy_area_approximation="none" has none. Make it with "space-time", or pass no `bm`.'
            )

    def _increment(self, start: float, end: float) -> Tensor:
        return self._bm(start, end).reshape(self.batch, -1)

    def _increment_and_integral(self, start: float, end: float) -> Tensor:
        return torch.cat([part.reshape(self.batch, -1) for part in self._bm(start, end, return_U=True)], dim=1)

    def _signature(self, start: float, end: float) -> Tensor:
        w, u, a = self._bm(start, end, return_U=True, return_A=True)
        if w.ndim != 2:
            raise ValueError(f"Areas need a Brownian motion of shape (batch, channels), but it has {tuple(w.shape)}.")
        h = end - start
        x = torch.nn.functional.pad(w, (0, 1), value=h)
        area = torch.nn.functional.pad(a, (0, 1, 0, 1))
        area[:, :-1, -1], area[:, -1, :-1] = u - h * w / 2, h * w / 2 - u
        return torch.cat([x, (x[:, :, None] * x[:, None] / 2 + area).flatten(1)], dim=1)


def new_brownian_interval(like: Driver, span: Times, dt: float, control_type: ControlType) -> torchsde.BrownianInterval:
    """A Brownian motion for steps that are not known in advance, seeded from torch's generator."""
    start, end = span.rising().values[[0, -1]].tolist()
    count_steps(end - start, dt)  # refuses a tree too large to build
    return torchsde.BrownianInterval(
        start,
        end,
        size=like.shape,
        dtype=like.dtype,
        device=like.device,
        entropy=new_seed(2**31),
        dt=dt,
        levy_area_approximation="foster"
        if control_type.depth > 1
        else "space-time"
        if control_type.space_time
        else "none",
    )
