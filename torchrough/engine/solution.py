"""What a solve returns."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `rdeint(..., full_output=True)`.

    Attributes:
        ys: The states at `ts`, of shape (len(ts), batch, *state).
        stop_times: Shape (batch,): the start of the first step at which `stop` was true for each path, or infinity if
            it never was. It has no gradient. Its dtype is the state's, or float64 if float32 would blur the times.
        loop: How the steps ran: "kernel", "inductor" or "eager".
    """

    ys: Tensor
    stop_times: Tensor
    loop: str


Solution.__module__ = "torchrough"  # its name in pickles
torch.serialization.add_safe_globals([Solution])  # so that a plain `torch.load` opens it
