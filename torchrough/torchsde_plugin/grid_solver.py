"""The loop that runs one of torchsde's own solvers over our step grid, on one of our drivers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..drivers.polygon import Polygon
from ..drivers.polygonal import PolygonalDriver
from ..drivers.polygonal_path import answer_query
from ..loops.eager import own_copy
from ..times import Array, as_tensor_like

Carried = tuple[Tensor, ...]  # torchsde's `extra_solver_state`
# step(start, end, bm, y, extra) -> (y, extra), where `bm` answers for that one step.
TorchsdeStep = Callable[[Tensor, Tensor, Callable[..., Any], Tensor, Carried], tuple[Tensor, Carried]]
_BLOCK_STEPS = 256


def run_torchsde_solver(
    step: TorchsdeStep,
    driver: PolygonalDriver,
    y: Tensor,
    extra: Carried,
    outputs: Array,
    steps: Array,
    like: Tensor,
    mirrored: bool,
) -> tuple[Tensor, Carried]:
    """`outputs` and `steps` are rising times of the driver, which `step` gets in the dtype and on the device of `like`.
    With `mirrored` it gets them negated and last first, as in torchsde's backward pass.
    """
    due, count = np.searchsorted(steps, outputs), len(steps) - 1
    if count == 0:
        return y.repeat(len(due), 1, 1), extra
    polygon, order = driver.polygon(steps), -1 if mirrored else 1
    signed_times = as_tensor_like(order * steps, like).unbind()
    wanted, states = set(due.tolist()), {count if mirrored else 0: y}
    y = y.clone()  # here and after each output, since the field may write into it
    for low in range(0, count, _BLOCK_STEPS)[::order]:
        increments = own_copy(polygon.windows(low, min(low + _BLOCK_STEPS, count)).increments())
        for index, increment in list(enumerate(increments, start=low))[::order]:
            start, end = (index, index + 1)[::order]
            y, extra = step(
                signed_times[start], signed_times[end], _one_step_brownian(polygon, index, increment), y, extra
            )
            if end in wanted:
                states[end], y = y, y.clone()
    return torch.stack([states[index] for index in due.tolist()[::order]]), extra


def _one_step_brownian(polygon: Polygon, index: int, increment: Tensor) -> Callable[..., Any]:
    def bm(ta: Tensor, tb: Tensor, return_U: bool = False, return_A: bool = False) -> Any:
        if return_U or return_A:
            return answer_query(polygon.windows(index, index + 1), return_U, return_A)
        return increment

    return bm
