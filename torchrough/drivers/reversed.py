"""torchsde's `ReverseBrownian` as a driver."""

from contextlib import AbstractContextManager
from dataclasses import replace

import torchsde

from ..times import Array, Times
from .discrete_path import ControlType, DiscretePath
from .interface import Driver
from .law import Law
from .torchsde_brownian import TorchsdeBrownian


class Reversed(Driver):
    """Another driver at negated times. As in torchsde, its increments keep their sign."""

    def __init__(self, driver: Driver) -> None:
        self._driver, self.straight_between_nodes = driver, driver.straight_between_nodes
        self.shape, self.dtype, self.device = driver.shape, driver.dtype, driver.device

    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        _refuse_lifts(control_type)
        forwards = self._driver.discretise(-steps[::-1], control_type)
        mirrored = replace(forwards, reverse=lambda controls: controls).backwards()
        return replace(mirrored, times=steps, reverse=forwards.reverse)

    def locate(self, times: Times, dt: float | None, cells_per_step: int) -> Times:
        return self._driver.locate(times.negated(), dt, cells_per_step).negated()

    def refine(self, dt: float, cells_per_step: int = 1) -> None:
        self._driver.refine(dt, cells_per_step)

    def grid(self) -> Times | None:
        grid = self._driver.grid()
        return None if grid is None else grid.negated()

    def transaction(self) -> AbstractContextManager[None]:
        return self._driver.transaction()

    def law(self) -> Law:
        return self._driver.law()  # fBm's increments have one law in both directions

    def requires_grad(self, times: Times) -> bool:
        return self._driver.requires_grad(times.negated())


class QueriedReversal(Reversed):
    """A reversal that is queried step by step, and has the law of the driver inside it.

    torchsde's paths depend on the order of their queries, and a subclass may answer in its own way.
    """

    def __init__(self, driver: Driver, bm: torchsde.ReverseBrownian) -> None:
        super().__init__(driver)
        self._queried = TorchsdeBrownian(bm)

    def discretise(self, steps: Array, control_type: ControlType) -> DiscretePath:
        _refuse_lifts(control_type)
        return self._queried.discretise(steps, control_type)

    def locate(self, times: Times, dt: float | None, cells_per_step: int) -> Times:
        if dt is not None:
            self._driver.refine(dt, cells_per_step)  # otherwise each query would draw a point off the grid
        return times

    def grid(self) -> None:
        return None


def _refuse_lifts(control_type: ControlType) -> None:
    if control_type.depth > 1:
        raise ValueError("A `ReverseBrownian` does not reverse its areas. Give `rdeint` falling times instead.")
