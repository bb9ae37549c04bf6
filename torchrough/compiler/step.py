"""The step of one solve, traced and built: its prelude, and the kernel or Inductor's blocks for the rest."""

import bisect
from typing import Any

import torch
from torch import Tensor

from ..derivatives.strong_zeros import next_node, use_strong_zeros
from ..derivatives.transforms import outside_inference_mode
from ..native.build import find_compiler
from ..solve.loop import EagerLoop
from .block import Block
from .kernel import Kernel
from .prelude import CONSTANT, SplitStep
from .program import NotKernel
from .refusals import Refusal, explain, logger
from .tracing import Trace, compiling, trace

_TABLE_VALUES = 2**22


class CompiledStep:
    """A `Loop`. It is `tracked` if autograd follows it.

    Dynamo's guards are checked here, and what was built for the same trace before is used again.
    """

    def __init__(self, eager: EagerLoop, y: Tensor, times: Tensor, control: Tensor, tracked: bool) -> None:
        self._eager, self._tracked = eager, tracked
        self._example = y, times, control.detach(), control.requires_grad
        with compiling:
            self._trace, roles, self._given = self._traced(steps=0)
            if roles not in self._trace.built:
                try:
                    with torch.set_grad_enabled(tracked):
                        self._trace.built[roles] = self._build(roles, y, times, control)
                except Exception as error:  # remembered, because a failing compiler is as slow as a working one
                    self._trace.built[roles] = error
        if isinstance(built := self._trace.built[roles], Exception):
            raise built.with_traceback(None)
        self._split, self._loop = built
        self.name: str = self._loop.name
        self.may_lose_gradient = not tracked and any(getattr(x, "requires_grad", False) for x in self._given)

    def __call__(self, y: Tensor, intervals: Tensor, controls: Tensor, keep: list[int]) -> list[Tensor]:
        steps, states = len(controls), list[Tensor]()
        most = 1 << max(2, (_TABLE_VALUES // max(1, self._split.values_in_row)).bit_length() - 1)
        with torch.set_grad_enabled(self._tracked):
            for low in range(0, steps, most):
                high = min(low + most, steps)
                due = [count - low for count in keep[len(states) : bisect.bisect_right(keep, high)]]
                first_node = next_node()
                rows, constants = self._split.inputs(intervals[low:high], controls[low:high], self._given)
                if self._eager.stops:  # a table may be singular for a path after its end
                    use_strong_zeros([*rows, *constants], first_node)
                reached = self._loop(y, rows, constants, due if high - low in due[-1:] else [*due, high - low])
                y = reached[-1]
                states += reached[: len(due)]
        if self._trace.counters:
            with compiling, outside_inference_mode():
                self._traced(steps)
        return states

    def _traced(self, steps: int) -> tuple[Trace, tuple[int, ...], list[Any]]:
        """The trace, the role of each of its inputs, and those that are constants."""
        y, times, control, control_is_tracked = self._example
        y, control = _fresh(y, self._tracked), _fresh(control, self._tracked and control_is_tracked)
        interval = tuple(time.clone() for time in times.unbind())
        with torch.set_grad_enabled(self._tracked):
            found, inputs = trace((self._eager, interval, y, control), steps)
        role_of = {id(tensor): role for role, tensor in enumerate((y, control, *interval))}
        given = [x for x in inputs if id(x) not in role_of]
        counts = iter(range(CONSTANT, CONSTANT + len(given)))
        roles = tuple(role_of[id(x)] if id(x) in role_of else next(counts) for x in inputs)
        return found, roles, given

    def _build(self, roles: tuple[int, ...], y: Tensor, times: Tensor, control: Tensor) -> tuple[SplitStep, Any]:
        if self._eager.scheme.iterates and self._trace.counters:
            raise Refusal("the field counts its calls, and Newton's method makes other calls in the kernel.")
        y, control = _fresh(y, self._tracked), _fresh(control, self._tracked and control.requires_grad)
        least, most = (SplitStep(self._trace.graph, roles, y.dtype, all_of_time) for all_of_time in (False, True))
        for split in (least, most) if least.signature != most.signature else (least,):
            try:
                return split, Kernel(split.body, y, *self._examples(split, times, control), self._eager.stops)
            except Exception as error:  # even with no compiler: Inductor knows some that we do not, such as MSVC
                why = str(error) if isinstance(error, NotKernel) else f"its build failed: {explain(error)}"
                logger.debug("What stopped the kernel:", exc_info=True)
        if self._eager.scheme.iterates:
            raise Refusal(f"Newton's method is compiled in the kernel alone, and the step misses it, because {why}.")
        if self._eager.stops and self._tracked:  # Inductor's backward pass would multiply 0 by a stopped path's NaN
            raise Refusal(
                f"a gradient with `stop` is compiled in the kernel alone, and the step misses it, because {why}."
            )
        try:
            return least, Block(least.body, y, *self._examples(least, times, control), why)
        except Exception:
            find_compiler()  # Inductor's own words for a missing one name its settings, and no fix
            raise

    def _examples(self, split: SplitStep, times: Tensor, control: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        rows, constants = split.inputs(times[None].clone(), control[None], self._given)
        return [_fresh(row[0], row.requires_grad) for row in rows], [_leaf(x) for x in constants]


def _fresh(tensor: Tensor, requires_grad: bool) -> Tensor:
    """A copy with plain strides, so that Dynamo's guards do not depend on where it came from."""
    return tensor.new_empty(tensor.shape).copy_(tensor.detach()).requires_grad_(requires_grad)


def _leaf(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_leaf else tensor.detach().requires_grad_()
