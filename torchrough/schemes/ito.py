"""Any scheme on an Itô equation: its Stratonovich form where g is smooth, and else the left point."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ..checks import warn
from ..equation.bounds import Interval
from ..equation.contract import Equation
from ..equation.draws import DrawsOutsideTorch, DrawTest
from ..equation.field import DriftAlone, Field, GivenNoise
from ..equation.ito import NeedsLeftPoint, StratonovichForm, without_random_diffusion
from ..equation.probes import diffusion_is_repeatable
from ..times import Times
from .base import FieldFunction, Scheme, StepInterval
from .euler import EulerMaruyama

# Coupled diagonal noise needs a derivative for each component, and without areas they do not raise the order.
_MOST_COUPLED = 16


def fitted_to_ito(scheme: Scheme, equation: Equation, mixing: Tensor | None, times: Times, may_correct: bool) -> Scheme:
    """`mixing` is a square root of the Brownian channels' correlation matrix, if they have one."""
    if scheme.takes_ito:
        scheme = scheme.fitted_to(equation)
        if not scheme.takes_differences:
            return scheme
        drift_scheme: Scheme = EulerMaruyama()
    else:
        scheme = drift_scheme = scheme.fitted_to(replace(equation, field=DriftAlone(equation.field)))
    left_point = partial(LeftPoint, scheme, drift_scheme, equation.channels, times.falling)
    with equation.on_trial():
        return _after_probes(scheme, equation, mixing, times, may_correct, left_point)


def _after_probes(
    scheme: Scheme,
    equation: Equation,
    mixing: Tensor | None,
    times: Times,
    may_correct: bool,
    left_point: Callable[..., "LeftPoint"],
) -> Scheme:
    t, y, dx = equation.t, equation.y.detach(), equation.generic_increment()
    if not scheme.takes_ito and equation.recording.writes_into(equation.y):  # g must see what f wrote
        return left_point(drift_first=True)
    repeatable = diffusion_is_repeatable(equation.field, t, y, dx)
    if not repeatable or not may_correct or scheme.order < 2:
        return left_point(drift_first=not repeatable)
    draws = DrawTest()
    try:
        if scheme.takes_ito:
            field = without_random_diffusion(equation, draws)
            field.noise(t, y, dx)
            return Watched(scheme, lambda: field, draws, left_point(drift_first=True))
        span = Interval(*sorted(times.values[[0, -1]].tolist()))
        most_coupled = math.inf if scheme.depth > 1 else _MOST_COUPLED
        form = StratonovichForm(equation, mixing, span, most_coupled, draws)
        return Watched(scheme, partial(StratonovichForm.for_one_step, form), draws, left_point(drift_first=True))
    except (NeedsLeftPoint, DrawsOutsideTorch):
        return left_point(drift_first=False)


class _StandIn(Scheme):
    """A scheme that a solve plans for as it would for `scheme`."""

    def __init__(self, scheme: Scheme) -> None:
        self.order, self.depth, self.space_time = scheme.order, scheme.depth, scheme.space_time
        self.iterates, self.subdivides, self.forward_only = scheme.iterates, scheme.subdivides, scheme.forward_only


class LeftPoint(_StandIn):
    """The left-point step: g dW is fixed at its start, and `drift_scheme` spreads that evenly beside the drift.

    Its noise has mean zero for any g, as Euler's has.

    Args:
        backwards: Whether time falls. The start of a step is then the right point, so the left one is predicted.
        drift_first: Whether to call f before g, as torchsde does, because g may read what f stored.
    """

    def __init__(self, scheme: Scheme, drift_scheme: Scheme, channels: int, backwards: bool, drift_first: bool) -> None:
        super().__init__(scheme)
        self._drift_scheme, self._channels = drift_scheme, channels
        self._backwards, self._drift_first = backwards, drift_first
        self.forward_only = True

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        terms, dw = cast(Field, field), control[:, : self._channels].contiguous()
        t, left = (
            (interval.end, y + field(interval.start, y, interval.h, dw)) if self._backwards else (interval.start, y)
        )
        noise = terms.terms(t, left, dw)[1] if self._drift_first else terms.noise(t, left, dw)
        if self._drift_scheme.parts_noise:
            return self._drift_scheme.step(GivenNoise(terms, dw), interval, y, noise)
        rate = noise / interval.h

        def with_fixed_noise(time: Tensor, state: Tensor, h: Tensor, dx: Tensor) -> Tensor:
            drift = terms.drift(time, state, dw)
            return (rate if drift is None else rate + drift) * h

        return self._drift_scheme.step(with_fixed_noise, interval, y, control)


class Watched(_StandIn):
    """A scheme on a watched field, from `new_field`, that falls back to the left point in any step that needs it.

    Which steps those are depends on time alone: reading a value of the state in Python counts as rough. A g that
    fails `draws` once takes the left point from then on, since most of its draws pass unseen.
    """

    def __init__(
        self, scheme: Scheme, new_field: Callable[[], FieldFunction], draws: DrawTest, left_point: LeftPoint
    ) -> None:
        super().__init__(scheme)
        self._scheme, self._new_field, self._left_point = scheme, new_field, left_point
        self._draws, self._is_random = draws, False
        self.corrects_drift = not scheme.takes_ito

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        if not is_dynamo_compiling():
            self._draws.start_step()
        try:
            if not self._is_random:
                return self._scheme.step(self._new_field(), interval, y, control)
        except NeedsLeftPoint:
            self.forward_only = True
        except DrawsOutsideTorch:
            self.forward_only = self._is_random = True
        return self._left_point.step(field, interval, y, control)


def warn_if_run_backwards(scheme: Scheme, times: Times) -> None:
    if times.falling and isinstance(scheme, _StandIn) and scheme.forward_only:
        warn(
            "This Itô equation was solved backwards, though its diffusion may not be smooth. The paths converge only "
            "if g is continuous and not random, and their gradients only if it has no kink. Use rising times."
        )
