"""The base class of all schemes: one step of a numerical method, and what the solver must know of it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..drivers.discrete_path import ControlType
from ..equation.contract import Equation
from ..equation.probes import couples_paths

# F(t, y, h, dx): `t` is 0-d, `y` is (batch, state), `h` is 0-d or (batch, 1), and `dx` is (batch, channels).
FieldFunction = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


class StepInterval(NamedTuple):
    """The times of one step, 0-d. `h` is rounded from float64 by itself, so it is accurate at late times.

    The ends may lie a rounding error inside the step, so take a stage's time from `at`, and never as `start + c h`.
    """

    start: Tensor
    end: Tensor
    h: Tensor

    def at(self, fraction: float) -> Tensor:
        return self.start if fraction == 0 else torch.lerp(self.start, self.end, fraction)


class Scheme(abc.ABC):
    """A numerical method: its step, and the facts about it by which a solve is planned."""

    order: int  # on ordinary differential equations
    tableau: Any = None  # for a Runge-Kutta method
    depth = 1  # of the lift that a step reads; 1 is the increment
    reversible = False  # whether a step along the reversed path undoes a step, nearly or exactly
    allows_autocast = True  # whether autocast may round its field to 16 bits, on which no iteration settles
    iterates = False  # whether a step runs Newton's method
    subdivides = False  # whether a step is cut until a test passes, which no graph can hold
    space_time = False  # whether a control is the increment followed by its integral over the step, torchsde's U
    carries_state = False  # whether `initial_state` is more than y
    takes_ito = False  # whether it steps an Itô equation as it stands, and not its Stratonovich form
    takes_differences = False  # of g, which random numbers in g would spoil
    reads_start_alone = False  # whether the start of a step is the only time at which it evaluates the field
    reads_nodes_alone = False  # whether it reads the path at the two ends of a step, and nowhere between
    parts_noise = False  # whether it treats g dx otherwise than f h, so that noise must not be passed as a drift
    forward_only = False  # whether it reads g at the start of a step alone, so that no step back undoes it
    corrects_drift = False  # whether it solves the Stratonovich form of an Itô equation

    @abc.abstractmethod
    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        """`control` is the increment at depth 1, and else the flat signature of the path with time last."""

    @property
    def control_type(self) -> ControlType:
        return ControlType(self.depth, self.space_time)

    def fitted_to(self, equation: Equation) -> "Scheme":
        """The scheme to use on this equation, or an error if it does not suit it."""
        return self

    def initial_state(self, equation: Equation, carried: tuple[Tensor, ...]) -> Tensor:
        """What the first step takes: the columns of y, then any that the scheme carries from step to step.

        `carried` is torchsde's `extra_solver_state`, or empty for a new start.
        """
        if carried:
            raise ValueError(
                f"This method keeps no state, but got {len(carried)} tensor(s). Drop `extra_solver_state`."
            )
        return equation.start

    def carried(self, state: Tensor) -> tuple[Tensor, ...]:
        return ()


class Wrapper(Scheme):
    """A scheme around another, with the same facts."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        facts = (name for name, value in vars(Scheme).items() if name[0] != "_" and not hasattr(value, "__get__"))
        vars(self).update({name: getattr(scheme, name) for name in ("order", *facts)})


def require_independent_paths(equation: Equation, h: float, who: str) -> None:
    if couples_paths(equation, h):
        raise ValueError(
            f"{who} needs a field that treats each path alone, but this one mixes the batch or draws random "
            'numbers. Put interacting paths into one state, or use method="heun3".'
        )
