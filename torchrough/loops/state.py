"""The columns of the state that a loop carries from step to step."""

from typing import NamedTuple

import torch
from torch import Tensor

# With `stop`, the last column is each path's status: `RUNNING`, or the number of the step that it did not take,
# counted from 1. So the state alone says how to go on, as checkpoints and the kernel need.
STATUS, BEFORE_STATUS = slice(-1, None), slice(None, -1)
RUNNING = 0


class Layout(NamedTuple):
    """Named slices of the columns, in their order."""

    y: slice  # the equation's state
    scheme: slice  # `y`, and then whatever the scheme carries with it
    shift: slice  # of the noise in the last step, for `logqp` on fBm
    status: slice

    @classmethod
    def of(cls, columns: int, y: int, shift: int, status: int) -> "Layout":
        """From the widths of the whole and of its parts."""
        end = columns - status
        return cls(slice(y), slice(end - shift), slice(end - shift, end), slice(end, columns))


def with_status(y: Tensor, status: Tensor) -> Tensor:
    return torch.cat([y, status], dim=1)
