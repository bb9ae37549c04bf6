"""The loop that runs compiled steps, and falls back to the eager one with a warning."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..checks import warn
from ..derivatives.forward_mode import inside_forward_mode
from ..derivatives.transforms import inside_transform, outside_inference_mode
from ..random_state import keeping_random_state
from ..schemes.newton import NotConverged
from ..solve.loop import EagerLoop
from .refusals import Refusal, explain, logger

if TYPE_CHECKING:
    from .step import CompiledStep

_reported: set[str] = set()


class CompiledLoop:
    """The compiled loop of one solve. Dynamo's guards are checked once for each grad mode, and not once a block."""

    def __init__(self, eager: EagerLoop, field_requires_grad: bool) -> None:
        self._eager, self._field_requires_grad = eager, field_requires_grad
        self._steps: dict[tuple[bool, bool], CompiledStep | None] = {}

    def __call__(self, y: Tensor, intervals: Tensor, controls: Tensor, keep: list[int]) -> list[Tensor]:
        step = self._step_for(y, intervals, controls)
        if step is not None and step.may_lose_gradient and torch.is_grad_enabled():
            # The first evaluation of the field does not show all that a step reads, such as a learnt tableau.
            with keeping_random_state(y.device):
                self._field_requires_grad = self._eager(y, intervals[:1], controls[:1], [1])[0].requires_grad
            step.may_lose_gradient, step = False, self._step_for(y, intervals, controls)
        if step is not None:
            try:
                return step(y, intervals, controls, keep)
            except NotConverged:  # the eager loop names the step and the paths
                logger.info("A block of steps runs eagerly, because Newton's method failed in the kernel.")
        return self._eager(y, intervals, controls, keep)

    def _step_for(self, y: Tensor, intervals: Tensor, controls: Tensor) -> "CompiledStep | None":
        tracked = torch.is_grad_enabled() and (self._field_requires_grad or y.requires_grad or controls.requires_grad)
        mode = (tracked, tracked and controls.requires_grad)
        if mode not in self._steps:
            self._steps[mode] = self._compiled(y, intervals[0], controls[0], tracked)
        return self._steps[mode]

    def _compiled(self, y: Tensor, times: Tensor, control: Tensor, tracked: bool) -> "CompiledStep | None":
        try:
            if inside_transform() or inside_forward_mode():
                raise Refusal("the solve is inside a `torch.func` transform or forward-mode autograd.")
            if self._eager.scheme.subdivides:
                raise Refusal("this method cuts each step until it converges, which no graph can hold.")
            from .step import CompiledStep  # Dynamo takes seconds to import, and fails to on some Pythons

            with outside_inference_mode():
                step = CompiledStep(self._eager, y, times, control, tracked)
        except Exception as error:  # if the fault is the field's own, the eager loop raises it
            cause = explain(error)
            logger.info("The solve runs eagerly: %s", cause)
            logger.debug("What stopped the compiler:", exc_info=True)
            if cause not in _reported:
                warn(f"The solve runs eagerly, because it could not be compiled: {cause}")
                _reported.add(cause)
            return None
        logger.info("The solve runs %s.", step.name)
        return step
