"""The driver interface: all that a solver may ask of a path."""

import abc
import math
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext

import torch

from ..times import Array, Times
from .discrete_path import ControlType, DiscretePath
from .law import Law

# Cells to a step on a grid that the solve itself fixes, if a lift or adaptive steps will look inside steps.
CELLS_PER_STEP = 16


class Driver(abc.ABC):
    """The path X that drives an equation. The defaults are those of a standard Brownian motion without a grid.

    A solve calls `locate`, chooses its steps from `grid`, and calls `discretise`, all inside a `transaction`.
    """

    shape: tuple[int, ...] | None  # of an increment; None until `with_shape`, if any will do
    dtype: torch.dtype
    device: torch.device
    straight_between_nodes = False  # whether a time off the grid is as cheap as one on it

    @abc.abstractmethod
    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        """The path over the steps between these rising, located times, or an error if it has no such controls."""

    def locate(self, times: Times, dt: float | None, cells_per_step: int) -> Times:
        """The rising `times` as the driver knows them, once its grid is fine enough for steps of `dt`.

        A grid that is still free gets `cells_per_step`.
        """
        return times

    def refine(self, dt: float, cells_per_step: int = 1) -> None:  # noqa: B027
        """Make the grid fine enough for steps of `dt`, if there is one that can be refined."""

    def grid(self) -> Times | None:
        """The times at which the path is known, if there are any such."""
        return None

    def repeatable(self, span: Times, dt: float | None, control_type: ControlType) -> "Driver":
        """A driver of the same law that gives one path however often these controls are read. Nearly all do."""
        return self

    def transaction(self) -> AbstractContextManager[None]:
        """Undoes any change to the driver if the block fails."""
        return nullcontext()

    def law(self) -> Law:
        """The law as it is now. A subclass may instead define the three methods that are named here."""
        hursts = getattr(self, "hurst_indices", lambda: [0.5])()
        mixing, reason = (getattr(self, name, lambda: None)() for name in ("correlation_root", "why_not_brownian"))
        return Law(None if hursts is None else tuple(hursts), not reason, reason or Law.description, mixing)

    def grid_key(self) -> Hashable | None:
        """A value that decides what `locate` and `grid` give, so that a plan can be kept; or None."""
        return None

    def requires_grad(self, times: Times) -> bool:
        return False

    def with_shape(self, shape: tuple[int, int]) -> "Driver":
        """The driver for an equation with this batch and these channels, which `shape` has been checked against."""
        return self

    @property
    def batch(self) -> int:
        return math.prod((self.shape or ())[:1])

    @property
    def channels(self) -> int:
        return math.prod((self.shape or ())[1:])
