"""Blocks of steps that go on from stored states, so that one call can take many short runs of steps."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..times import Array
from .eager import Loop


class Restarts(NamedTuple):
    """After each of the rising `counts` of steps, a loop keeps its state if asked to, and takes the next of `states`.

    The gradient passes through, as if the two were equal.
    """

    counts: Array
    states: Tensor


def restarting(loop: Loop, restarts: Restarts) -> Loop:
    """By a call of `loop` from each restart to the next. The kernel needs one call for all."""

    def run(y: Tensor, intervals: Tensor, controls: Tensor, keep: Array) -> Tensor:
        parts = [y[None]] if keep[0] == 0 else []
        for index, (low, high) in enumerate(itertools.pairwise([0, *restarts.counts.tolist(), keep.item(-1)])):
            if index:
                stored = restarts.states[index - 1]
                y = stored + (y - y.detach()).nan_to_num() if y.requires_grad else stored
            due = keep[(low < keep) & (keep <= high)]
            reached = loop(y, intervals[low:high], controls[low:high], np.union1d(due, [high]) - low)
            parts.append(reached[: len(due)])
            y = reached[-1]
        return torch.cat(parts)

    return run
