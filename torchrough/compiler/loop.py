"""The loop that runs compiled steps, and falls back to the eager one with a warning."""

import functools
import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..derivatives.forward_mode import inside_forward_mode
from ..drivers.discrete_path import DiscretePath
from ..drivers.undrawn import Controls, Undrawn, as_drawn
from ..equation.recording import Recording
from ..loops.eager import EagerLoop, Loop
from ..loops.restarts import Restarts, restarting
from ..loops.run import in_blocks
from ..random_state import keeping_random_state
from ..schemes.newton import NotConverged
from ..times import Array
from ..torch_compat.functorch import inside_transform
from ..torch_compat.names import UnsupportedTorch, is_tested_version
from ..torch_compat.stance import eager_stance
from .refusals import NoGain, Refusal, explain, logger

if TYPE_CHECKING:
    from .step import CompiledStep

_reported: set[str] = set()


class CompiledLoop:
    """The compiled loop of one solve. It finds its step once for each grad mode, and not once a block."""

    def __init__(
        self, eager: EagerLoop, recording: Recording, path: DiscretePath, field_requires_grad: bool, warns: bool = True
    ) -> None:
        self._eager, self._recording, self._path, self._warns = eager, recording, path, warns
        self._field_requires_grad = field_requires_grad
        self.name = "eager"  # until a block of steps has run compiled
        self._steps: dict[tuple[bool, bool], CompiledStep | None] = {}

    def __call__(
        self, y: Tensor, intervals: Tensor, controls: Controls, keep: Array, restarts: Restarts | None = None
    ) -> Tensor:
        step = self._step_for(y, intervals, controls)
        if step is not None and (step.name == "kernel" or (restarts is None and isinstance(controls, Tensor))):
            try:
                states = step(y, intervals, controls, keep, restarts)
                self.name = step.name
                return states
            except NotConverged:  # the eager loop names the step and the paths
                logger.info("A block of steps runs eagerly, because Newton's method failed in the kernel.")
        if isinstance(controls, Undrawn):
            return self._drawing(y, intervals, controls, keep)
        return (self._eager if restarts is None else restarting(self, restarts))(y, intervals, controls, keep)

    def _drawing(self, y: Tensor, intervals: Tensor, controls: Undrawn, keep: Array) -> Tensor:
        def read(low: int, high: int, _: Tensor) -> tuple[Tensor, Tensor]:
            return intervals[low:high], as_drawn(controls[low:high])

        return in_blocks(self, read, self._path.blocks(0, len(controls)), y, keep)

    @property
    def is_pure(self) -> bool:
        """Whether the steps so far were traced, and did nothing but compute."""
        return bool(self._steps) and all(step is not None and step.is_pure for step in self._steps.values())

    @property
    def reads_learnt(self) -> bool:
        return any(step is None or step.reads_learnt for step in self._steps.values())

    def restarting(self, restarts: Restarts) -> Loop:
        return functools.partial(self, restarts=restarts)

    def compiles(self, y: Tensor, controls: Tensor) -> bool:
        return self._step_for(y, self._path.intervals(0, 1, y), controls) is not None

    def steps_within(self, values: int, y: Tensor) -> float:
        step = self._step_for(y, self._path.intervals(0, 1, y), self._path.read(0, 1))
        if step is None or (kept := step.values_in_step) is None:
            return 0
        return values // kept if kept else math.inf

    def _step_for(self, y: Tensor, intervals: Tensor, controls: Controls) -> "CompiledStep | None":
        tracked = torch.is_grad_enabled() and (self._field_requires_grad or y.requires_grad or controls.requires_grad)
        mode = (tracked, tracked and controls.requires_grad)
        if mode not in self._steps:
            self._steps[mode] = self._compiled(y, intervals, controls, tracked)
        if (step := self._steps[mode]) is not None and step.may_lose_gradient and torch.is_grad_enabled():
            # The first evaluation of the field does not show all that a step reads, such as a learnt tableau.
            with keeping_random_state(y.device):
                after_a_step = self._eager(y, intervals[:1], as_drawn(controls[:1]), np.array([1]))
            self._field_requires_grad = after_a_step.requires_grad
            step.may_lose_gradient = False
            return self._step_for(y, intervals, controls)
        return step

    def _compiled(self, y: Tensor, intervals: Tensor, controls: Controls, tracked: bool) -> "CompiledStep | None":
        if eager_stance.is_on_in_this_thread:  # this solve is inside a field, whose operations must be seen
            return None
        try:
            if inside_transform() or inside_forward_mode():
                raise Refusal("the solve is inside a `torch.func` transform or forward-mode autograd.")
            if self._eager.scheme.traits.subdivides:
                raise Refusal("this method cuts each step until it converges, which no graph can hold.")
            step = eager_stance.excluded(
                _new_step, self._eager, self._recording, self._path, y, intervals, controls, tracked
            )
        except Exception as error:  # if the fault is the field's own, the eager loop raises it
            cause = explain(error)
            logger.info("The solve runs eagerly: %s", cause)
            logger.debug("What stopped the compiler:", exc_info=True)
            if self._warns and cause not in _reported and not isinstance(error, NoGain):
                warn(f"The solve runs eagerly, because it could not be compiled: {cause}")
                _reported.add(cause)
            return None
        logger.info("The solve runs %s.", step.place)
        return step


def _new_step(*arguments: Any) -> "CompiledStep":
    if isinstance(loaded := _compiler_or_failure(), str):
        raise UnsupportedTorch(loaded)
    return loaded(*arguments)


@functools.cache
def _compiler_or_failure() -> "type[CompiledStep] | str":
    """Imported late, since Dynamo takes seconds, and fails on some versions of Python."""
    try:
        with warnings.catch_warnings():  # its imports add filters
            from .self_test import first_failure
            from .step import CompiledStep

            failure = None if is_tested_version() else first_failure()
    except Exception as error:
        logger.debug("What stopped the compiler:", exc_info=True)
        return f"cannot trace a step ({error})"
    return CompiledStep if failure is None else f"fails our test of its tracing ({failure})"
