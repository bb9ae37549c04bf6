"""A solver that is not ours, run over our step grid on our driver."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..drivers.base import Driver, answer_query
from ..drivers.polygon import Polygon
from ..times import Times
from .grid import locate, step_times

# step(start, end, bm, y, extra) -> (y, extra), where `bm` answers for that one step.
StockStep = Callable[[Tensor, Tensor, Any, Tensor, Any], tuple[Tensor, Any]]
_BLOCK_STEPS = 256


def run_stock(
    step: StockStep,
    bm: Driver,
    y: Tensor,
    extra: Any,
    times: Times,
    clock_dtype: torch.dtype,
    dt: float,
    finer: int,
    mirrored: bool,
) -> tuple[Tensor, Any]:
    """With `mirrored`, `times` are the negated ones of torchsde's backward pass."""
    outputs = locate(bm, Times(-times.values[::-1], times.single) if mirrored else times, dt, finer)
    steps = step_times(bm, outputs, dt)
    due, count = np.searchsorted(steps, outputs.values), len(steps) - 1
    if count == 0:
        return y.repeat(len(due), 1, 1), extra
    polygon, order = bm._polygon(Times(steps)), -1 if mirrored else 1
    clock = torch.from_numpy(order * steps).to(clock_dtype).to(y.device).unbind()
    wanted, states = set(due.tolist()), {count if mirrored else 0: y}
    for low in range(0, count, _BLOCK_STEPS)[::order]:
        increments = polygon.windows(low, min(low + _BLOCK_STEPS, count)).increments().contiguous()
        for index, increment in list(enumerate(increments, start=low))[::order]:
            start, end = (index, index + 1)[::order]
            y, extra = step(clock[start], clock[end], _answers(polygon, index, increment), y, extra)
            if end in wanted:
                states[end] = y
    return torch.stack([states[index] for index in due.tolist()[::order]]), extra


def _answers(polygon: Polygon, index: int, increment: Tensor) -> Callable[..., Any]:
    def bm(ta: Tensor, tb: Tensor, return_U: bool = False, return_A: bool = False) -> Any:
        if return_U or return_A:
            return answer_query(polygon.windows(index, index + 1), return_U, return_A)
        return increment

    return bm
