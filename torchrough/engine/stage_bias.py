"""Warns of bias when the user names a method with stages inside a step.

Between two nodes the polygon has less variance than the path, by h^2H / 6 on average. Any nonlinear function of a
component that the path drives has a bias of that order, which shrinks too slowly with h when H is small.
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

from ..derivatives.transforms import holds_anywhere
from ..drivers.law import Law
from ..equation.contract import Equation
from ..equation.facts import FieldFacts, value_or_none
from ..equation.probes import differ_beyond_rounding
from ..schemes.base import Scheme
from ..schemes.nodes_only import NodesOnly
from ..times import Array
from ..torch_compat.functorch import inside_vmap
from .default_method import additive_rough_channels, independent_brownian_channels

# At or above this Hurst index, the bias shrinks with the step about as fast as the method's other errors.
_SLOW_BELOW = 0.3
_TOLERATED_SHARE = 0.005  # the fraction of the variance that may be lost without a warning
# In standard deviations of the noise. They are asymmetric, to show the curvature of an odd function. The large
# shifts are a separate group, because the field may raise there.
_SHIFTS = ((0.0, -0.61, 0.37, 1.29), (0.0, -3.1, 2.9))
_TIMES = (0, 0.382, 0.944)  # fractions of the time span
_is_muted = ContextVar("is_muted", default=False)


@contextmanager
def without_stage_warning() -> Iterator[None]:
    """Mute the warning, which concerns means and not single paths. A warnings filter would affect other threads too."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def stage_warnings_are_muted() -> bool:
    return _is_muted.get()


def stage_bias_warnings(
    facts: FieldFacts, law: Law, scheme: Scheme, steps: Array, is_stiff: bool = False
) -> Iterator[str]:
    """`scheme` is as the user named it, and `steps` are the rising times of the solve."""
    if _is_muted.get() or scheme.traits.reads_start_alone or isinstance(scheme, NodesOnly) or len(steps) < 2:
        return
    equation, hursts, span = facts.equation, law.channel_hursts(facts.equation.channels), steps[-1] - steps[0]
    if min(hursts, default=1) >= _SLOW_BELOW or not any(additive := additive_rough_channels(facts, law)):
        return
    hurst, lengths = min(hursts), np.diff(steps)
    deviations = equation.generic_increment() * equation.y.new_tensor([span**h * (h < _SLOW_BELOW) for h in hursts])
    deviations = deviations * deviations.new_tensor(additive) / 2**0.5
    with facts.trial("bias of the stages"):
        variance = span ** (2 * hurst)
        if (rate := _reversion_rate(equation, deviations)) > 0:  # use the stationary Ornstein-Uhlenbeck variance
            variance = min(variance, math.gamma(2 * hurst + 1) / 2 / rate ** (2 * hurst))
        lacking = min(float(lengths / span @ lengths ** (2 * hurst)) / variance / 6, 0.5)
        if lacking < _TOLERATED_SHARE:
            return
        part = next(_biased_parts(facts, law, scheme, deviations), None)
    if part is not None:
        fix = 'Name no method: the default reads only the nodes, as "euler" does for an Itô equation.'
        if is_stiff:
            fix = 'With `linear`, "euler" reads only the nodes. It takes additive noise as sde_type="ito".'
        yield (
            f"At H = {hurst:.3g} this method sees too little of the noise between the nodes: in {len(lengths)} steps "
            f"it lacks about {lacking:.1%} of the variance. {part}, so means are biased, and more steps help slowly. "
            f"{fix}"
        )


def _reversion_rate(equation: Equation, deviations: Tensor) -> float:
    """The drift's mean-reversion rate at the start, measured on a small displacement along the noise."""
    field, t, y = equation.field, equation.t, equation.y.detach()
    if inside_vmap() or (push := value_or_none(field.noise, t, y, deviations / 16)) is None:
        return 0.0
    here, pushed = (value_or_none(field.drift_or_zeros, t, z, deviations) for z in (y, y + push))
    if here is None or pushed is None:
        return 0.0
    return float((((here - pushed) * push).sum(1) / push.square().sum(1)).nan_to_num(0, 0, 0).median())


def _biased_parts(facts: FieldFacts, law: Law, scheme: Scheme, deviations: Tensor) -> Iterator[str]:
    equation, brownian = facts.equation, independent_brownian_channels(law, facts.equation.channels)
    field, y = equation.field, equation.nearby_state()
    dw = equation.generic_increment() * y.new_tensor(brownian)
    averages_brownian = any(brownian) and not (equation.spec.ito or scheme.traits.forward_only)

    def along(function: Callable[..., Tensor], shifts: tuple[float, ...], t: Tensor) -> Tensor:
        shift = field.noise(t, y, deviations).clone()
        return torch.stack([function(t, y + factor * shift, dw).clone() for factor in shifts])

    for shifts, share in product(_SHIFTS, _TIMES):
        t = facts.time_at(share)
        drifts = (
            None if scheme.traits.reads_nodes_alone else value_or_none(partial(along, field.drift_or_zeros, shifts), t)
        )
        if drifts is not None and _is_nonlinear(drifts, shifts):
            yield "The drift is curved in a rough component"
        noises = value_or_none(partial(along, field.noise, shifts), t) if averages_brownian else None
        if noises is not None and any(differ_beyond_rounding(noises[0], other) for other in noises[1:]):
            yield "A Brownian channel's coefficient reads a rough component"


def _is_nonlinear(values: Tensor, shifts: tuple[float, ...]) -> bool:
    here, *others = values
    slopes = torch.stack([(other - here) / factor for other, factor in zip(others, shifts[1:], strict=True)])
    size = values.nan_to_num(0, 0, 0).abs().amax((0, 2))[:, None]
    is_straight = (slopes - slopes[0]).abs() <= torch.finfo(here.dtype).eps ** 0.5 * size
    return holds_anywhere(~is_straight & here.isfinite())
