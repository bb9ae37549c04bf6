"""The loop that runs compiled steps, and falls back to the eager one with a warning."""

import threading
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx

from ...checks import warn
from ...derivatives.transforms import inside_forward_mode, inside_transform, outside_inference_mode
from ...schemes.base import Clock
from ..plain import Loop, PlainLoop
from . import backend
from .block import Block
from .kernel import Kernel
from .scalars import NotScalar, ScalarProgram

_reported: set[str] = set()
_compiling = threading.RLock()  # the tracers keep their state in globals


class CompiledLoop:
    """Serves one solve, so Dynamo's guards are checked once for each grad mode, and not once a block."""

    def __init__(self, plain: PlainLoop, field_requires_grad: bool) -> None:
        self._plain, self._field_requires_grad = plain, field_requires_grad
        self._loops: dict[tuple[bool, bool], Loop] = {}

    def __call__(self, y: Tensor, clocks: Tensor, moves: Tensor, keep: list[int]) -> list[Tensor]:
        tracked = torch.is_grad_enabled() and (self._field_requires_grad or y.requires_grad or moves.requires_grad)
        mode = (tracked, tracked and moves.requires_grad)
        if mode not in self._loops:
            with _compiling, outside_inference_mode(), torch.set_grad_enabled(tracked):
                self._loops[mode] = self._compiled_or_plain(y, clocks[0], moves[0], mode)
        if self._loops[mode] is self._plain:
            return self._plain(y, clocks, moves, keep)
        with torch.set_grad_enabled(tracked):
            return self._loops[mode](y, clocks, moves, keep)

    def _compiled_or_plain(self, y: Tensor, times: Tensor, move: Tensor, mode: tuple[bool, bool]) -> Loop:
        try:
            if self._plain.scheme.iterates:
                raise RuntimeError("this method iterates until it converges, which no graph can hold")
            if inside_transform() or inside_forward_mode():
                raise RuntimeError("the solve is inside a `torch.func` transform or forward-mode autograd")
            return self._compiled(_fresh(y, mode[0]), Clock(*(_fresh(t) for t in times)), _fresh(move, mode[1]))
        except Exception as error:  # if the fault is the field's own, the eager loop raises it
            cause = " ".join(str(backend.root_cause(error)).split())[:400]
            if cause not in _reported:
                _reported.add(cause)
                warn(f"The solve runs eagerly, because it could not be compiled: {cause}")
            return self._plain

    def _compiled(self, y: Tensor, clock: Clock, move: Tensor) -> Loop:
        trace, inputs = backend.trace(_step, self._plain, clock, y, move)
        role_of = {id(tensor): role for role, tensor in enumerate((y, *clock, move))}
        constants = [tensor for tensor in inputs if id(tensor) not in role_of]
        role_of |= {id(tensor): role for role, tensor in enumerate(constants, start=backend.CONSTANT)}
        roles = tuple(role_of[id(tensor)] for tensor in inputs)
        if roles not in trace.built:
            if backend.trace(_step, self._plain, clock, y, move)[0] is not trace:
                raise RuntimeError("the field changes a Python value that it also reads, such as a counter")
            try:
                trace.built[roles] = _build(trace.graph, list(inputs), roles, constants, y, move)
            except Exception as error:  # remembered, because a failing compiler is as slow as a working one
                trace.built[roles] = error
        built = trace.built[roles]
        if isinstance(built, Exception):
            raise built
        return partial(built, constants) if isinstance(built, Kernel) else partial(built, self._plain, constants)


def _step(plain: PlainLoop, clock: Clock, y: Tensor, move: Tensor) -> Tensor:
    return plain.scheme.step(plain.field, clock, y, move)


def _build(
    step: fx.GraphModule, inputs: list[Tensor], roles: tuple[int, ...], constants: list[Tensor], y: Tensor, move: Tensor
) -> Any:
    if y.device.type == "cpu" and not torch.is_grad_enabled():
        with suppress(NotScalar):
            return Kernel(ScalarProgram(backend.as_aten(step, inputs), inputs, y), roles, y, move)
    return Block(step, roles, constants, y, move)


def _fresh(tensor: Tensor, requires_grad: bool = False) -> Tensor:
    """A copy with plain strides, so that Dynamo's guards do not depend on where it came from."""
    return tensor.new_empty(tensor.shape).copy_(tensor.detach()).requires_grad_(requires_grad)
