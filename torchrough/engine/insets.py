"""How far inside each step its field is read, so that an input that is held between steps is the step's own."""

import math

import numpy as np
import torch
from torch import Tensor

from ..drivers.discrete_path import Inset
from ..equation.contract import Equation
from ..equation.state_dependence import on_trial
from ..schemes.base import Scheme
from ..times import SINGLE_ROUNDING, Times
from ..torch_compat.functorch import inside_vmap

_DOUBLE_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_DOUBLE_DRIFT = 1e-13  # of knots that are a cumulative sum


def inset_for(equation: Equation, scheme: Scheme, given: Times, located: Times) -> Inset | None:
    """Just enough to clear the rounding of the user's knots. `located` is `given` as the driver knows it, rising."""
    lookups = equation.lookups
    # Where a method reads the grid's times alone, Python may use them as keys.
    # After a test for equality, the branch that was watched may be a special case.
    may_jump = lookups.jumps or ((lookups.leaves_torch or lookups.tests_equality) and not scheme.reads_start_alone)
    # A scheme that carries the field's value from one step into the next has one time for both.
    if not may_jump or scheme.carries_state:
        return None
    times, (first, last) = located.values, located.values[[0, -1]].tolist()
    scales = np.maximum(np.abs(times), abs(first))
    moved = float((np.abs(times - given.rising().values) / np.where(scales > 0, scales, np.inf)).max())
    inset = Inset(_DOUBLE_ROUNDING + moved, _DOUBLE_DRIFT, first)
    is_single = equation.t.dtype == torch.float32 or _rounded_to_single(given)
    if is_single or (lookups.single and not Times(times).blurred_in(torch.float32)):
        inset = inset._replace(relative=inset.relative + SINGLE_ROUNDING)
    elif lookups.single:  # knots in float32 cannot be timestamps, but may count from the first
        inset = inset._replace(drift=SINGLE_ROUNDING)
    if lookups.tests_equality:
        return inset._replace(exact=(first, last))
    start, stop = (last, first) if given.falling else (first, last)
    # At the start, the branch that was watched may be the special case itself.
    ends = [(start, stop), (stop, start)] if lookups.may_diverge else [(start, stop)]
    return inset._replace(exact=tuple(end for end, other in ends if _is_singular(equation, inset, end, other)))


def _rounded_to_single(times: Times) -> bool:
    """Times such as 0.5 and 3 were exact in float32 too."""
    return times.single and bool((np.frexp(times.values)[0] * 2**16 % 1).any())


def _is_singular(equation: Equation, inset: Inset, end: float, other: float) -> bool:
    """Whether the field fails to settle towards this end of the solve, where it may have a case of its own."""
    if inside_vmap():
        return False
    span = abs(other - end)
    margin = min(float(inset.margins(np.array(end))), span / 8)
    h, dx = torch.ones_like(equation.t), equation.generic_increment()

    def value_at(distance: float) -> Tensor:
        t = torch.full_like(h, end + math.copysign(distance, other - end))
        y = equation.nearby_state() + 0 * equation.y  # which requires grad if the state does
        with on_trial(equation):
            return equation.field(t, y, h, dx).detach()

    try:
        near, further = value_at(margin), value_at(max(2 * margin, 1e-9 * span))
    except Exception:  # the solve itself may never come to this point
        return True
    gap = torch.where(further.isfinite(), near - further, 0).abs().amax()
    return not bool(gap <= 0.02 * further.nan_to_num(0, 0, 0).abs().amax())
