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
    """The times of one step, as 0-d tensors. `h` is rounded from float64 separately, so it is accurate at late times.

    The ends may lie a rounding error inside the step, so take a stage's time from `at`, and never as `start + c h`.
    """

    start: Tensor
    end: Tensor
    h: Tensor
    stages: Any = None  # for a scheme that `varies_stages`, with its damping
    damping: Any = None

    def at(self, fraction: float) -> Tensor:
        return self.start if fraction == 0 else torch.lerp(self.start, self.end, fraction)


class Traits(NamedTuple):
    """The properties of a scheme that decide how a solve takes its steps and computes their gradient."""

    reversible: bool = False  # whether a step along the reversed path undoes a step, nearly or exactly
    exactly_reversible: bool = False  # whether it does so algebraically, with no iteration
    forward_only: bool = False  # whether it evaluates g only at the start of a step, so it cannot be reversed
    allows_autocast: bool = True  # whether its field may be rounded to 16 bits, which stops iterations converging
    iterates: bool = False  # whether a step runs Newton's method
    subdivides: bool = False  # whether it splits a step until an error test passes, which cannot be compiled
    varies_stages: bool = False  # whether the loop must choose each step's number of stages
    space_time: bool = False  # whether a control is the increment followed by its time integral, torchsde's U
    carries_state: bool = False  # whether `initial_state` is more than y
    takes_ito: bool = False  # whether it solves an Itô equation directly, without the Stratonovich form
    corrects_drift: bool = False  # whether it solves the Stratonovich form of an Itô equation
    takes_differences: bool = False  # whether it takes finite differences of g, which fail if g is random
    reads_start_alone: bool = False  # whether it evaluates the field only at the start of a step
    reads_nodes_alone: bool = False  # whether it reads the path only at the two ends of a step
    separates_drift_and_noise: bool = False  # if so, noise must not be passed to it as a drift


class Scheme(abc.ABC):
    """A numerical method: its step, its order and its traits."""

    order: int  # on ordinary differential equations
    tableau: Any = None  # the Butcher tableau, if it is a Runge-Kutta method
    depth = 1  # the depth of the lift that a step reads; depth 1 is the increment
    traits = Traits()

    @abc.abstractmethod
    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        """`control` is the increment at depth 1, and else the flat signature of the path with time last."""

    @property
    def control_type(self) -> ControlType:
        return ControlType(self.depth, self.traits.space_time)

    @property
    def has_stepped_forwards_only(self) -> bool:
        """Whether any step is a left-point step. For an Itô equation this can become true during the solve."""
        return self.traits.forward_only

    def fitted_to(self, facts: FieldFacts) -> "Scheme":
        """Return the scheme for this field, or raise if it is unsuitable. The result must not refer to the field."""
        return self

    def initial_state(self, equation: Equation, carried: tuple[Tensor, ...]) -> Tensor:
        """The state for the first step: the columns of y, then any that the scheme carries from step to step.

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
    """A scheme that wraps another, with the same order and depth, and the same traits except for `changes`."""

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
