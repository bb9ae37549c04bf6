"""The driver interface: all that a solver may ask of a path."""

import abc
import math
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from ..times import Array, Times
from .discrete_path import ControlType, DiscretePath
from .fbm.whitening import Whitening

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
    has_matched_areas = False  # whether its lifts hold areas that its increments do not show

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

    def repeatable(self, span: Times, dt: float | None, with_areas: bool) -> "Driver":
        """A driver of the same law that gives one path however often it is discretised. Nearly all do already."""
        return self

    def transaction(self) -> AbstractContextManager[None]:
        """Undoes any change to the driver if the block fails."""
        return nullcontext()

    def hurst_indices(self) -> list[float] | None:
        """The roughness of each channel, or one value for all, if the path has a law."""
        return [0.5]

    def correlation_root(self) -> Tensor | None:
        """A square root of the channels' correlation matrix, or None if they are independent."""
        return None

    def why_not_brownian(self) -> str | None:
        """Why there is no Itô integral, as a clause for an error, or None if there is one."""
        return None

    def whitening(self) -> Whitening | None:
        """For an fBm: the map that makes the increments white, before `correlation_root` mixes its channels."""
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
