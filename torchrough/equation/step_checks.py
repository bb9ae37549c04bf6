"""Checks of the diffusion that are repeated in every step, because a check at the start is not enough."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .dependence import DependenceTracker
from .probes import differ_beyond_rounding
from .spec import SDESpec, unbound

UserResult = Any  # a tensor, or the pair of `f_and_g`; it is unchecked when the first call returns
UserFunction = Callable[..., UserResult]
# check(name, function, t, y, *dx) calls the diffusion function `name`, and returns its result or raises.
StepCheck = Callable[..., UserResult]


def with_check(spec: SDESpec, check: StepCheck) -> SDESpec:
    """The same equation, in which every evaluation of the diffusion goes through `check`."""
    functions = {
        name: function if name in ("f", "h") else partial(unbound(check), name, unbound(function))
        for name, function in spec.functions.items()
    }
    return replace(spec, functions=functions)


def on_operations(inspect: Callable[[DependenceTracker, Tensor, Callable[[], Tensor]], None]) -> StepCheck:
    """A check that calls `inspect` with the tracked operations, the diffusion, and a function that recomputes it."""
    return partial(_track_and_inspect, inspect)


def _track_and_inspect(
    inspect: Callable[..., None], name: str, function: UserFunction, t: Tensor, y: Tensor, *dx: Tensor
) -> UserResult:
    if torch.compiler.is_dynamo_compiling():  # a graph has no branches, and the start of the solve was checked
        return function(t, y, *dx)
    tracker = DependenceTracker(y.numel())
    tracker.start(t, y)
    result = tracker.run(function, t, y, *dx)
    if isinstance(diffusion := diffusion_in(result), Tensor):
        inspect(tracker, diffusion, lambda: diffusion_in(function(t, y, *dx)))
    return result


def diffusion_in(result: UserResult) -> UserResult:
    """The diffusion in the result of `g`, `g_prod`, `f_and_g` or `f_and_g_prod`."""
    is_pair = isinstance(result, (tuple, list))  # torch 2.9 cannot trace `tuple | list`
    return result[-1] if is_pair and result else result


class DrawsOutsideTorch(Exception):
    """The diffusion returned two different values at the same point, so it is random."""


class DrawTest:
    """Detects a random g by evaluating it twice, whenever its Python inputs differ from those at the start.

    A random g can give equal values by chance, so it is repeated in every step. It costs nothing while the inputs
    stay as they were, and at most one evaluation a step otherwise, as with `math.sin(t)`.
    """

    def __init__(self) -> None:
        self._at_start: list[object] | None = None
        self._due = True

    def start_step(self) -> None:
        self._due = True

    def run(self, inputs: list[object], value: Tensor, again: Callable[[], Tensor]) -> None:
        """`inputs` are the `DependenceTracker.python_inputs` that gave `value`."""
        if self._at_start is None:
            self._at_start = inputs
        elif self._due and inputs != self._at_start:
            self._due = False
            # g may write each result into one buffer.
            if differ_beyond_rounding(value.detach().clone(), again().detach()):
                raise DrawsOutsideTorch
