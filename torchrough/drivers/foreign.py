"""torchsde's own Brownian objects, which have no grid and answer one query at a time."""

import itertools
from typing import Any

import torch
import torchsde
from torch import Tensor

from ..times import Array, Times
from .span import clip_to_span


def underlying(bm: Any) -> Any:
    """The driver inside any number of torchsde's time reversals."""
    return underlying(bm.base_brownian) if isinstance(bm, torchsde.ReverseBrownian) else bm


def clip_times(bm: Any, times: Times) -> Times:
    """Past its span a `BrownianInterval` would only warn, and return too little noise."""
    interval = getattr(bm, "_interval", bm)
    if not isinstance(interval, torchsde.BrownianInterval):
        return times
    return clip_to_span(times, interval._start, interval._end)


def check_depth(bm: Any, depth: int) -> None:
    if depth > 1 and isinstance(bm, torchsde.ReverseBrownian):
        raise ValueError("A `ReverseBrownian` does not reverse its areas. Give `rdeint` falling times instead.")
    if depth > 2 or (depth == 2 and bm.levy_area_approximation not in ("davie", "foster")):
        raise ValueError(
            f"This method needs a lift of depth {depth}, but a {type(bm).__name__} with levy_area_approximation="
            f'"{bm.levy_area_approximation}" has none. With "davie" or "foster" it has depth 2; a '
            "`FractionalBrownianInterval` with hurst=0.5 has any depth."
        )


def check_space_time(bm: Any) -> None:
    if bm.levy_area_approximation == "none":
        raise ValueError(
            f"This method needs the integral of the noise over each step, but a {type(bm).__name__} with "
            'levy_area_approximation="none" has none. Make it with "space-time", or pass no `bm`.'
        )


def read_moves(bm: Any, times: Array, depth: int, space_time: bool) -> Tensor:
    """Increments (steps, batch, channels), or at depth 2 flat signatures with time as the last channel."""
    read = _increment_and_integral if space_time else _increment if depth == 1 else _signature
    try:
        return torch.stack([read(bm, start, end) for start, end in itertools.pairwise(times.tolist())])
    except RecursionError:
        raise ValueError(
            f"This {type(bm).__name__} overflowed the stack on steps of {times[1] - times[0]:.3g}. Make it with "
            "`dt`, or pass no `bm`."
        ) from None


def _increment(bm: Any, start: float, end: float) -> Tensor:
    return bm(start, end).reshape(bm.shape[0], -1)


def _increment_and_integral(bm: Any, start: float, end: float) -> Tensor:
    return torch.cat([part.reshape(bm.shape[0], -1) for part in bm(start, end, return_U=True)], dim=1)


def _signature(bm: Any, start: float, end: float) -> Tensor:
    w, u, a = bm(start, end, return_U=True, return_A=True)
    if w.ndim != 2:
        raise ValueError(f"Areas need a Brownian motion of shape (batch, channels), but it has {tuple(w.shape)}.")
    h = end - start
    x = torch.nn.functional.pad(w, (0, 1), value=h)
    area = torch.nn.functional.pad(a, (0, 1, 0, 1))
    area[:, :-1, -1], area[:, -1, :-1] = u - h * w / 2, h * w / 2 - u
    return torch.cat([x, (x[:, :, None] * x[:, None] / 2 + area).flatten(1)], dim=1)
