"""Any scheme on an Itô equation: the Stratonovich form where g is smooth, and left-point steps otherwise."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ..checks import warn
from ..drivers.law import Law
from ..equation.contract import Equation
from ..equation.facts import FieldFacts
from ..equation.field import Field, GivenNoise
from ..equation.intervals import Interval
from ..equation.ito import FormFacts, NeedsLeftPoint, StratonovichForm, without_random_diffusion
from ..equation.probes import diffusion_is_repeatable
from ..equation.step_checks import DrawsOutsideTorch, DrawTest
from ..times import Times
from .base import FieldFunction, Scheme, StepInterval, Wrapper
from .euler import EulerMaruyama

# Coupled diagonal noise costs one derivative for each component, which does not raise the order without Lévy areas.
_MAX_COUPLED_CHANNELS = 16


class Treatment(enum.Enum):
    """How a scheme steps an Itô equation."""

    LEFT_POINT = enum.auto()
    LEFT_POINT_AFTER_DRIFT = enum.auto()  # f is called before g, as in torchsde, since g may read what f stored
    UNLESS_RANDOM = enum.auto()  # directly, by finite differences of g, unless g is random
    CORRECTED = enum.auto()  # converted to its Stratonovich form


@dataclass(frozen=True)
class ItoFitting:
    """The treatment that was chosen for a scheme, which holds for any field with the same operations."""

    scheme: Scheme
    drift_scheme: Scheme  # for left-point steps
    times: Times
    treatment: Treatment = Treatment.LEFT_POINT
    form: FormFacts | None = None

    def scheme_for(self, equation: Equation, law: Law) -> Scheme:
        drift_first = self.treatment is not Treatment.LEFT_POINT
        left_point = LeftPoint(self.scheme, self.drift_scheme, equation.channels, self.times.falling, drift_first)
        if self.treatment is Treatment.CORRECTED:
            form = self.stratonovich_form(equation, law)
            return WhileSmooth(self.scheme, partial(StratonovichForm.for_one_step, form), form.draws, left_point)
        if self.treatment is Treatment.UNLESS_RANDOM:
            field = without_random_diffusion(equation, draws := DrawTest())
            return WhileSmooth(self.scheme, lambda: field, draws, left_point)
        return left_point

    def stratonovich_form(self, equation: Equation, law: Law) -> StratonovichForm:
        first, last = float(self.times.values[0]), float(self.times.values[-1])
        span = Interval(min(first, last), max(first, last))
        return StratonovichForm(
            equation, law, span, math.inf if self.scheme.depth > 1 else _MAX_COUPLED_CHANNELS, self.form
        )


def fitted_to_ito(scheme: Scheme, facts: FieldFacts, law: Law, may_correct: bool) -> Scheme | ItoFitting:
    equation = facts.equation
    if scheme.traits.takes_ito:
        scheme = scheme.fitted_to(facts)
        if not scheme.traits.takes_differences:
            return scheme
        fitting = ItoFitting(scheme, EulerMaruyama(), facts.times)
    else:
        scheme = scheme.fitted_to(facts.of_drift())
        fitting = ItoFitting(scheme, scheme, facts.times)
        if facts.writes_state:
            return replace(fitting, treatment=Treatment.LEFT_POINT_AFTER_DRIFT)
    t, y, dx = equation.t, equation.y.detach(), equation.generic_increment()
    with facts.trial(of_values=None):
        if not diffusion_is_repeatable(equation.field, t, y, dx):
            return replace(fitting, treatment=Treatment.LEFT_POINT_AFTER_DRIFT)
        if not may_correct or scheme.order < 2:
            return fitting
        form = fitting.stratonovich_form(equation, law)
        try:
            if scheme.traits.takes_ito:
                without_random_diffusion(equation, DrawTest()).noise(t, y, dx)
                return replace(fitting, treatment=Treatment.UNLESS_RANDOM)
            return replace(fitting, treatment=Treatment.CORRECTED, form=form.examine(t, y, dx))
        except NeedsLeftPoint:
            return fitting
        finally:
            if form.read_values:  # for example, the range of a parameter under a square root
                facts.trials.append("smoothness")


class LeftPoint(Wrapper):
    """The left-point step: g dW is computed at the start, and `drift_scheme` adds it to the drift at a constant rate.

    As in the Euler-Maruyama method, the noise term has mean zero for any g.

    Args:
        backwards: Whether time falls. The start of a step is then the right point, so the left one is predicted.
        drift_first: Whether to call f before g, as torchsde does, because g may read what f stored.
    """

    def __init__(self, scheme: Scheme, drift_scheme: Scheme, channels: int, backwards: bool, drift_first: bool) -> None:
        super().__init__(scheme, forward_only=True)
        self._drift_scheme, self._channels = drift_scheme, channels
        self._backwards, self._drift_first = backwards, drift_first

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        terms, dw = cast(Field, field), control[:, : self._channels].contiguous()
        t = interval.end if self._backwards else interval.start
        left = y + field(interval.start, y, interval.h, dw) if self._backwards else y
        noise = terms.terms(t, left, dw)[1] if self._drift_first else terms.noise(t, left, dw)
        if self._drift_scheme.traits.separates_drift_and_noise:
            return self._drift_scheme.step(GivenNoise(terms, dw), interval, y, noise)
        rate = noise / interval.h

        def with_fixed_noise(time: Tensor, state: Tensor, h: Tensor, dx: Tensor) -> Tensor:
            drift = terms.drift(time, state, dw)
            return (rate if drift is None else rate + drift) * h

        return self._drift_scheme.step(with_fixed_noise, interval, y, control)


class WhileSmooth(Wrapper):
    """A scheme on the checked field from `new_field`, with a left-point step as the fallback where g is not smooth.

    The fallback depends on time alone, because reading the state in Python counts as not smooth. Once g fails `draws`,
    all later steps fall back, because that test misses most random draws.
    """

    def __init__(
        self, scheme: Scheme, new_field: Callable[[], FieldFunction], draws: DrawTest, left_point: LeftPoint
    ) -> None:
        super().__init__(scheme, corrects_drift=not scheme.traits.takes_ito)
        self._new_field, self._left_point, self._draws = new_field, left_point, draws
        self._is_random = self._took_left_point = False

    @property
    def has_stepped_forwards_only(self) -> bool:
        return self.traits.forward_only or self._took_left_point

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        if not is_dynamo_compiling():
            self._draws.start_step()
        try:
            if not self._is_random:
                return self._scheme.step(self._new_field(), interval, y, control)
        except NeedsLeftPoint:
            self._took_left_point = True
        except DrawsOutsideTorch:
            self._took_left_point = self._is_random = True
        return self._left_point.step(field, interval, y, control)


def warn_if_run_backwards(scheme: Scheme, times: Times) -> None:
    if times.falling and isinstance(scheme, LeftPoint | WhileSmooth) and scheme.has_stepped_forwards_only:
        warn(
            "This Itô equation was solved backwards, though its diffusion may not be smooth. The paths converge only "
            "if g is continuous and not random, and their gradients only if it has no kink. Use rising times."
        )
