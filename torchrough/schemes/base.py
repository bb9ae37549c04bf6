"""The base class of all schemes: one step of a numerical method, and what the solver must know of it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..drivers.discrete_path import ControlType
from ..equation.contract import Equation
from ..equation.facts import FieldFacts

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


class Traits(NamedTuple):
    """What a solve must know of a scheme in order to plan its steps and their gradient."""

    reversible: bool = False  # whether a step along the reversed path undoes a step, nearly or exactly
    forward_only: bool = False  # whether it reads g at the start of a step alone, so that no step back undoes it
    allows_autocast: bool = True  # whether autocast may round its field to 16 bits, on which no iteration settles
    iterates: bool = False  # whether a step runs Newton's method
    subdivides: bool = False  # whether a step is cut until a test passes, which no graph can hold
    space_time: bool = False  # whether a control is the increment and then its integral over the step, torchsde's U
    carries_state: bool = False  # whether `initial_state` is more than y
    takes_ito: bool = False  # whether it steps an Itô equation as it stands, and not its Stratonovich form
    corrects_drift: bool = False  # whether it solves the Stratonovich form of an Itô equation
    takes_differences: bool = False  # of g, which random numbers in g would spoil
    reads_start_alone: bool = False  # whether the start of a step is the only time at which it evaluates the field
    reads_nodes_alone: bool = False  # whether it reads the path at the two ends of a step, and nowhere between
    separates_drift_and_noise: bool = False  # if so, noise must not be passed to it as a drift


class Scheme(abc.ABC):
    """A numerical method: its step, its order and its traits."""

    order: int  # on ordinary differential equations
    tableau: Any = None  # for a Runge-Kutta method
    depth = 1  # of the lift that a step reads; 1 is the increment
    traits = Traits()

    @abc.abstractmethod
    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        """`control` is the increment at depth 1, and else the flat signature of the path with time last."""

    @property
    def control_type(self) -> ControlType:
        return ControlType(self.depth, self.traits.space_time)

    @property
    def has_stepped_forwards_only(self) -> bool:
        """As the trait, which an Itô equation may turn out to have during its solve."""
        return self.traits.forward_only

    def fitted_to(self, facts: FieldFacts) -> "Scheme":
        """The scheme to use on this field, or an error if it does not suit it. The result must not hold the field."""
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
    """A scheme around another, with the same order, depth and traits but for the `changes`."""

    def __init__(self, scheme: Scheme, **changes: bool) -> None:
        self._scheme, self.order, self.depth = scheme, scheme.order, scheme.depth
        self.traits = scheme.traits._replace(**changes)


def require_independent_paths(facts: FieldFacts, who: str, *, with_drift: bool) -> None:
    if facts.couples_paths(with_drift):
        raise ValueError(
            f"{who} needs a field that treats each path alone, but this one mixes the batch or draws random "
            'numbers. Put interacting paths into one state, or use method="heun3".'
        )


def require_visible_derivative(facts: FieldFacts, who: str, fix: str, *, with_drift: bool) -> None:
    if name := facts.hidden_derivative(with_drift):
        raise ValueError(
            f"{who} needs the derivative of `{name}` in y, but autograd misses it where `{name}` does change, as "
            f"after `detach`, a trip through NumPy or `once_differentiable`. Write it in torch, or {fix}."
        )
