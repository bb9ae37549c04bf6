"""The base class of the gradient modes, and plain backpropagation."""

import abc
from collections.abc import Sequence

import torch
from torch import Tensor

from ..equation.spec import SDESpec
from ..loops.run import Run, integrate
from .closures import without_gradient


class GradientMode(abc.ABC):
    """A way to take the steps of a run so that its outputs can be differentiated.

    Args:
        spec: The equation, whose owners and modules the field may read and update.
        frozen: Tensors that get no gradient.
    """

    def __init__(self, run: Run, spec: SDESpec, frozen: Sequence[Tensor]) -> None:
        self.run, self.spec, self.frozen = run, spec, frozen

    def is_needless(self) -> bool:
        """Whether `Backprop` gives the same gradient within the memory that this mode may take."""
        return False

    @abc.abstractmethod
    def states(self) -> Tensor:
        """The scheme's state at each output, of shape (len(run.outputs), batch, columns)."""


class Backprop(GradientMode):
    """Backpropagation through every step. Memory grows linearly with the number of steps."""

    def states(self) -> Tensor:
        run = self.run
        with without_gradient(self.frozen if torch.is_grad_enabled() else ()):
            return integrate(run.loop, run.path, run.start, 0, run.outputs, run.has_ended)
