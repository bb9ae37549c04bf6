"""The warning to a named method whose stages lie inside a step.

Between two nodes the polygon has less variance than the path, by h^2H / 6 on average. Whatever is curved in a
component that the path drives is biased by as much, which at small H no number of steps cures.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..derivatives.transforms import holds_anywhere
from ..equation.contract import Equation
from ..equation.probes import differ_beyond_rounding
from ..equation.state_dependence import on_trial, time_at
from ..schemes.base import Scheme
from ..schemes.nodes_only import NodesOnly
from ..times import Array
from ..torch_compat.functorch import inside_vmap
from .problem import Problem
from .rough_channels import additive_rough_channels, channel_hursts, independent_brownian_channels

# From this index on, a few more steps cure the bias, as they do any other error of the method.
_SLOW_BELOW = 0.3
_TOLERATED_SHARE = 0.005  # of the variance
# In deviations of the noise; lopsided, so that an odd function shows its bend. The far ones may fail by themselves.
_SHIFTS = ((0.0, -0.61, 0.37, 1.29), (0.0, -3.1, 2.9))
_TIMES = (0, 0.382, 0.944)  # shares of the span
_is_muted = ContextVar("is_muted", default=False)


@contextmanager
def without_stage_warning() -> Iterator[None]:
    """For a study of single paths, since the warning concerns means. A filter would silence other threads too."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def warn_if_stages_bias(problem: Problem, scheme: Scheme, steps: Array) -> None:
    """`scheme` is as the user named it, and `steps` are the rising times of the solve."""
    if _is_muted.get() or scheme.reads_start_alone or isinstance(scheme, NodesOnly) or len(steps) < 2:
        return
    equation, hursts, span = problem.equation, channel_hursts(problem), steps[-1] - steps[0]
    if min(hursts, default=1) >= _SLOW_BELOW or not any(additive := additive_rough_channels(problem)):
        return
    hurst, lengths = min(hursts), np.diff(steps)
    deviations = equation.generic_increment() * equation.y.new_tensor([span**h * (h < _SLOW_BELOW) for h in hursts])
    deviations = deviations * deviations.new_tensor(additive) / 2**0.5
    with on_trial(equation):
        variance = span ** (2 * hurst)
        if (rate := _reversion_rate(equation, deviations)) > 0:  # that of a stationary Ornstein-Uhlenbeck process
            variance = min(variance, math.gamma(2 * hurst + 1) / 2 / rate ** (2 * hurst))
        lacking = min(float(lengths / span @ lengths ** (2 * hurst)) / variance / 6, 0.5)
        if lacking < _TOLERATED_SHARE:
            return
        part = next(_biased_parts(problem, scheme, deviations), None)
    if part is not None:
        warn(
            f"At H = {hurst:.3g} this method sees too little of the noise between the nodes: in {len(lengths)} steps "
            f"it lacks about {lacking:.1%} of the variance. {part}, so means are biased, and more steps help slowly. "
            'Name no method: the default reads only the nodes, as "euler" does for an Itô equation.'
        )


def _reversion_rate(equation: Equation, deviations: Tensor) -> float:
    """How fast the drift pulls back a small push of the noise, at the start."""
    if inside_vmap():
        return 0.0
    field, t, y = equation.field, equation.t, equation.y.detach()
    try:
        push = field.noise(t, y, deviations / 16).detach().clone()
        here, pushed = (field.drift_or_zeros(t, z, deviations).detach().clone() for z in (y, y + push))
    except Exception:  # the solve itself may never come to this state
        return 0.0
    rates = ((here - pushed) * push).sum(1) / push.square().sum(1)
    return float(rates.nan_to_num(0, 0, 0).median())


def _biased_parts(problem: Problem, scheme: Scheme, deviations: Tensor) -> Iterator[str]:
    equation, brownian = problem.equation, independent_brownian_channels(problem)
    field, y = equation.field, equation.nearby_state()
    dw = equation.generic_increment() * y.new_tensor(brownian)
    averages_brownian = any(brownian) and not (equation.spec.ito or scheme.forward_only)

    def along(function: Callable[..., Tensor], t: Tensor, shifts: tuple[float, ...]) -> list[Tensor]:
        shift = field.noise(t, y, deviations).clone()
        return [function(t, y + factor * shift, dw).clone() for factor in shifts]

    for shifts, share in product(_SHIFTS, _TIMES):
        values = partial(along, t=time_at(share, equation, problem.times), shifts=shifts)
        try:
            if not scheme.reads_nodes_alone and _bends(values(field.drift_or_zeros), shifts):
                yield "The drift is curved in a rough component"
            if averages_brownian:
                here, *others = values(field.noise)
                if any(differ_beyond_rounding(here, other) for other in others):
                    yield "A Brownian channel's coefficient reads a rough component"
        except Exception:  # the solve itself may never come to these states
            continue


def _bends(values: list[Tensor], shifts: tuple[float, ...]) -> bool:
    """Whether the values at the shifts lie off a line."""
    here, *others = values
    slopes = torch.stack([(other - here) / factor for other, factor in zip(others, shifts[1:], strict=True)])
    size = torch.stack(values).nan_to_num(0, 0, 0).abs().amax((0, 2))[:, None]
    is_straight = (slopes - slopes[0]).abs() <= torch.finfo(here.dtype).eps ** 0.5 * size
    return holds_anywhere(~is_straight & here.isfinite())
