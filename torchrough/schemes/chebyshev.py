"""Sommeijer, Shampine and Verwer's Runge-Kutta-Chebyshev method of order 2, for any number of stages."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..times import Array
from .base import FieldFunction, Scheme, StepInterval, Traits

STAGES_IN_GROUP = 4  # every count is a multiple, so that one compiled group of stages serves all counts
# With the first, a step multiplies the fastest modes by at most 0.45. The classical 2/13 saves a fifth of the stages,
# but leaves 0.95. More damping costs more stages, and suits Jacobians that are far from normal.
DAMPINGS = (5, 20, 80, 320, 1280, 5120)
_MOST_STAGES = 4096


class Weights(NamedTuple):
    """A stage's time as a fraction of the step, and the weights of the terms in its increment."""

    time: Tensor | float
    offset: Tensor | float
    increment: Tensor | float
    slope: Tensor | float
    first_slope: Tensor | float


class Registers(NamedTuple):
    """All that a stage needs of the earlier ones. As differences, they keep the state's rounding from growing."""

    offset: Tensor  # of the last stage from the start of the step
    increment: Tensor  # from the stage before it
    first_slope: Tensor


class StageGroup:
    """A few stages out of a longer step. `Chebyshev.step` takes these alone, and replaces the `registers`."""

    def __init__(self, weights: list[Weights], registers: Registers, is_first: Tensor, is_last: Tensor) -> None:
        self.weights, self.registers, self.is_first, self.is_last = weights, registers, is_first, is_last


class Chebyshev(Scheme):
    """An explicit method whose real stability interval grows as the square of its number of stages.

    `interval.stages` is that number, or a `StageGroup`. Any group but the last returns `y`, detached.
    """

    order = 2
    traits = Traits(varies_stages=True, allows_autocast=False)

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        if isinstance(group := interval.stages, StageGroup):
            registers, is_first = group.registers, group.is_first
            offset, increment = (torch.where(is_first, 0, x) for x in (registers.offset, registers.increment))
            slope = field(
                torch.lerp(interval.start, interval.end, group.weights[0].time), y + offset, interval.h, control
            )
            registers = Registers(offset, increment, torch.where(is_first, slope, registers.first_slope))
            weights = group.weights
        else:
            slope, weights = (
                field(interval.start, y, interval.h, control),
                _weights_as_numbers(int(group), int(interval.damping)),
            )
            registers = Registers(zeros := torch.zeros_like(y), zeros, slope)
        registers = _after_stage(registers, weights[0], slope)
        for stage in weights[1:]:
            slope = field(
                torch.lerp(interval.start, interval.end, stage.time), y + registers.offset, interval.h, control
            )
            registers = _after_stage(registers, stage, slope)
        if not isinstance(group, StageGroup):
            return y + registers.offset
        group.registers = registers
        return torch.where(group.is_last, y + registers.offset, y.detach())


def _after_stage(registers: Registers, weights: Weights, slope: Tensor) -> Registers:
    increment = _plus(slope * weights.slope, weights.first_slope, registers.first_slope)
    increment = _plus(_plus(increment, weights.offset, registers.offset), weights.increment, registers.increment)
    return Registers(registers.offset + increment, increment, registers.first_slope)


def _plus(total: Tensor, weight: Tensor | float, term: Tensor) -> Tensor:
    return torch.addcmul(total, term, weight) if isinstance(weight, Tensor) else total.add(term, alpha=weight)


def stability_limit(stages: Array | int, damping: int) -> Array:
    """The largest h |λ| at which so many stages are stable on a decaying mode."""
    return _limits(damping)[np.asarray(stages) // STAGES_IN_GROUP - 1]


def stages_for(stiffness: Array | float, damping: int, dtype: torch.dtype) -> Array:
    """The fewest stages that are stable at this h |λ|, or else the most. Rounding errors grow as their square."""
    most = int(min(_MOST_STAGES, math.sqrt(0.1 / torch.finfo(dtype).eps))) // STAGES_IN_GROUP
    return STAGES_IN_GROUP * np.minimum(_limits(damping).searchsorted(stiffness) + 1, most)


@functools.cache
def _limits(damping: int) -> Array:
    """(1 + w0) T''(w0) / T'(w0) for each number s of stages. At the least damping it is about 0.43 s²."""
    s = np.arange(STAGES_IN_GROUP, _MOST_STAGES + 1, STAGES_IN_GROUP)
    angle = np.arccosh(w0 := 1 + damping / s**2)
    return (s * np.sinh(angle) / np.tanh(s * angle) - w0) / (w0 - 1)


@functools.lru_cache(maxsize=64)
def weights_of(stages: int, damping: int) -> Array:
    """Shape (stages, 5): the `Weights` of each stage."""
    w0 = 1 + damping / stages**2
    t = np.zeros((stages + 1, 3))  # the Chebyshev polynomials at w0, with two derivatives
    t[0, 0], t[1, :2] = 1, (w0, 1)
    for j in range(2, stages + 1):
        t[j] = 2 * w0 * t[j - 1] - t[j - 2] + (0, 2 * t[j - 1, 0], 4 * t[j - 1, 1])
    w1, b = t[-1, 1] / t[-1, 2], t[2:, 2] / t[2:, 1] ** 2
    b = np.concatenate([b[:1], b[:1], b])
    mu, nu, slope = 2 * w0 * b[2:] / b[1:-1], -b[2:] / b[:-2], 2 * w1 * b[2:] / b[1:-1]
    times, first_slope = (w1 * b * t[:, 1])[1:-1], (b * t[:, 0] - 1)[1:-1] * slope
    return np.vstack([(0, 0, 0, b[1] * w1, 0), np.column_stack([times, mu + nu - 1, -nu, slope, first_slope])])


@functools.lru_cache(maxsize=16)
def _weights_as_numbers(stages: int, damping: int) -> list[Weights]:
    return [Weights(*row) for row in weights_of(stages, damping).tolist()]
