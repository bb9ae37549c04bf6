"""The base class of the gradient modes, and the plainest of them."""

import abc
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..solve.loop import Plan, integrate


class GradientMode(abc.ABC):
    """A way to run one plan so that its outputs can be differentiated.

    Args:
        owners: The objects whose attributes the field may read.
        frozen: Tensors that get no gradient, in the modes that keep no graph.
    """

    def __init__(self, plan: Plan, owners: Sequence[Any], frozen: Sequence[Tensor]) -> None:
        self.plan, self.owners, self.frozen = plan, owners, frozen

    @abc.abstractmethod
    def states(self) -> Tensor:
        """The scheme's state at each output, of shape (len(plan.outputs), batch, columns)."""


class Backprop(GradientMode):
    """Autograd through every step."""

    def states(self) -> Tensor:
        plan = self.plan
        return torch.stack([plan.start, *integrate(plan.loop, plan.path, plan.start, 0, plan.outputs[1:])])
