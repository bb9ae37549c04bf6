"""Random numbers that a diffusion draws outside torch, as from `random` or NumPy, and that no operation shows."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .probes import differ_beyond_rounding


class DrawsOutsideTorch(Exception):
    """The diffusion gave two values at one point."""


class DrawTest:
    """A test that evaluates g a second time, wherever Python has fed it other inputs than at the start of the solve.

    A coin can fall the same way twice, so the test goes on in every step. It costs nothing while the inputs stay as
    they were, and at most one evaluation a step otherwise, as with `math.sin(t)`.
    """

    def __init__(self) -> None:
        self._at_start: list[Any] | None = None
        self._due = True

    def start_step(self) -> None:
        self._due = True

    def run(self, inputs: list[Any], value: Tensor, again: Callable[[], Tensor]) -> None:
        """`inputs` are the `Watch.python_inputs` that gave `value`."""
        if self._at_start is None:
            self._at_start = inputs
        elif self._due and inputs != self._at_start:
            self._due = False
            # g may write each result into one buffer.
            if differ_beyond_rounding(value.detach().clone(), again().detach()):
                raise DrawsOutsideTorch
