"""How far inside a step the field is evaluated, so that a piecewise-constant input takes that step's value."""

import numpy as np
import torch

from ..drivers.discrete_path import Inset
from ..equation.facts import FieldFacts
from ..schemes.base import Scheme
from ..times import SINGLE_ROUNDING, Times

_DOUBLE_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_DOUBLE_DRIFT = 1e-13  # the error of breakpoints that come from a cumulative sum


def inset_for(facts: FieldFacts, scheme: Scheme, located: Times) -> Inset | None:
    """The least inset that exceeds the rounding of the user's breakpoints. `located` are the output times."""
    use = facts.time_use
    # If a method evaluates only at grid times, Python code may use them as dictionary keys, so they stay exact.
    # After a test for equality, the branch that was recorded may be a special case.
    may_jump = use.jumps or ((use.leaves_torch or use.tests_equality) and not scheme.traits.reads_start_alone)
    # A scheme that reuses the field's value in the next step evaluates it at one time for both steps.
    if not may_jump or scheme.traits.carries_state:
        return None
    inset, (first, last) = margin_for(facts, located, use.single), located.values[[0, -1]].tolist()
    if use.tests_equality:
        return inset._replace(exact=(first, last))
    start, stop = (last, first) if facts.times.falling else (first, last)
    # At the start, the branch that was recorded may be the special case itself.
    ends = [(start, stop), (stop, start)] if use.may_be_singular else [(start, stop)]
    exact = (end for end, other in ends if facts.is_singular_at(end, other, float(inset.margins(np.array(end)))))
    return inset._replace(exact=tuple(exact))


def margin_for(facts: FieldFacts, located: Times, reads_single: bool) -> Inset:
    given = facts.times
    times, first = located.values, float(located.values[0])
    scales = np.maximum(np.abs(times), abs(first))
    moved = float((np.abs(times - given.rising().values) / np.where(scales > 0, scales, np.inf)).max())
    inset = Inset(_DOUBLE_ROUNDING + moved, _DOUBLE_DRIFT, first)
    is_single = facts.equation.t.dtype == torch.float32 or _rounded_to_single(given)
    if is_single or (reads_single and not Times(times).blurred_in(torch.float32)):
        inset = inset._replace(relative=inset.relative + SINGLE_ROUNDING)
    elif reads_single:  # float32 breakpoints cannot be timestamps, but may be offsets from the first time
        inset = inset._replace(drift=SINGLE_ROUNDING)
    return inset


def _rounded_to_single(times: Times) -> bool:
    """Whether float32 has rounded these times. Short binary fractions, such as 0.5 and 3, are exact."""
    return times.single and bool((np.frexp(times.values)[0] * 2**16 % 1).any())
