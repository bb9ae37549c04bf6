"""The loop that runs compiled steps, and falls back to the eager one with a warning."""

import threading
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx

from ..checks import warn
from ..derivatives.forward_mode import inside_forward_mode
from ..derivatives.transforms import inside_transform, outside_inference_mode
from ..native.build import BuildError
from ..schemes.base import StepInterval
from ..solve.loop import EagerLoop, Loop
from . import backend
from .block import Block
from .kernel import Kernel
from .program import NotScalar, ScalarProgram

_reported: set[str] = set()
_compiling = threading.RLock()  # the tracers keep their state in globals


class CompiledLoop:
    """The compiled loop of one solve. Dynamo's guards are checked once for each grad mode, and not once a block."""

    def __init__(self, eager: EagerLoop, field_requires_grad: bool) -> None:
        self._eager, self._field_requires_grad = eager, field_requires_grad
        self._loops: dict[tuple[bool, bool], Loop] = {}

    def __call__(self, y: Tensor, intervals: Tensor, controls: Tensor, keep: list[int]) -> list[Tensor]:
        tracked = torch.is_grad_enabled() and (self._field_requires_grad or y.requires_grad or controls.requires_grad)
        mode = (tracked, tracked and controls.requires_grad)
        if mode not in self._loops:
            with _compiling, outside_inference_mode(), torch.set_grad_enabled(tracked):
                self._loops[mode] = self._compiled_or_eager(y, intervals[0], controls[0], mode)
        if self._loops[mode] is self._eager:
            return self._eager(y, intervals, controls, keep)
        with torch.set_grad_enabled(tracked):
            return self._loops[mode](y, intervals, controls, keep)

    def _compiled_or_eager(self, y: Tensor, times: Tensor, control: Tensor, mode: tuple[bool, bool]) -> Loop:
        try:
            if self._eager.scheme.iterates:
                raise RuntimeError("this method iterates until it converges, which no graph can hold")
            if inside_transform() or inside_forward_mode():
                raise RuntimeError("the solve is inside a `torch.func` transform or forward-mode autograd")
            return self._compiled(
                _fresh(y, mode[0]), StepInterval(*(_fresh(t) for t in times)), _fresh(control, mode[1])
            )
        except Exception as error:  # if the fault is the field's own, the eager loop raises it
            cause = " ".join(str(backend.root_cause(error)).split())[:400]
            if cause not in _reported:
                _reported.add(cause)
                warn(f"The solve runs eagerly, because it could not be compiled: {cause}")
            return self._eager

    def _compiled(self, y: Tensor, interval: StepInterval, control: Tensor) -> Loop:
        trace, inputs = backend.trace(_step, self._eager, interval, y, control)
        role_of = {id(tensor): role for role, tensor in enumerate((y, *interval, control))}
        constants = [tensor for tensor in inputs if id(tensor) not in role_of]
        role_of |= {id(tensor): role for role, tensor in enumerate(constants, start=backend.CONSTANT)}
        roles = tuple(role_of[id(tensor)] for tensor in inputs)
        if roles not in trace.built:
            if backend.trace(_step, self._eager, interval, y, control)[0] is not trace:
                raise RuntimeError("the field changes a Python value that it also reads, such as a counter")
            try:
                trace.built[roles] = _build(trace.graph, list(inputs), roles, constants, y, control)
            except Exception as error:  # remembered, because a failing compiler is as slow as a working one
                trace.built[roles] = error
        built = trace.built[roles]
        if isinstance(built, Exception):
            raise built
        return partial(built, constants) if isinstance(built, Kernel) else partial(built, self._eager, constants)


def _step(eager: EagerLoop, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
    return eager.scheme.step(eager.field, interval, y, control)


def _build(
    step: fx.GraphModule,
    inputs: list[Tensor],
    roles: tuple[int, ...],
    constants: list[Tensor],
    y: Tensor,
    control: Tensor,
) -> Any:
    if y.device.type == "cpu" and not torch.is_grad_enabled():
        with suppress(NotScalar, BuildError):  # Inductor knows compilers that we do not, such as MSVC
            return Kernel(ScalarProgram(backend.as_aten(step, inputs), inputs, y), roles, y, control)
    return Block(step, roles, constants, y, control)


def _fresh(tensor: Tensor, requires_grad: bool = False) -> Tensor:
    """A copy with plain strides, so that Dynamo's guards do not depend on where it came from."""
    return tensor.new_empty(tensor.shape).copy_(tensor.detach()).requires_grad_(requires_grad)
