"""Warns when torchsde's default `dt`, which ignores the unit of time, is too coarse."""

import inspect
import math

import numpy as np
import torchsde

from ..checks import warn
from ..engine.problem import Problem

# The default is recognised by identity, to tell it from an explicit `dt` of the same value.
_OF_SDEINT, _OF_ADJOINT = (
    inspect.signature(entry).parameters["dt"].default for entry in (torchsde.sdeint, torchsde.sdeint_adjoint)
)
_FEW_STEPS = 16


def warn_if_default_is_coarse(dt: float, problem: Problem) -> None:
    times = problem.times.values
    if (dt is not _OF_SDEINT and dt is not _OF_ADJOINT) or not 0 < (span := times[-1] - times[0]) < _FEW_STEPS * dt:
        return
    steps, grid = max(len(times) - 1, span / dt), problem.driver.grid()
    if grid is None:
        is_coarse, known = span < dt / 2 and steps < _FEW_STEPS, ""
    else:
        first, last = np.searchsorted(grid.values, times[[0, -1]])
        is_coarse, known = last - first > 2 * steps, f", where the driver has {last - first} cells"
    if is_coarse:
        warn(
            f"With torchsde's default dt={dt}, the span of {span:.3g} takes only {math.ceil(steps)} step(s){known}. "
            "Pass `dt`, or use `rdeint`, which steps on the driver's grid."
        )
