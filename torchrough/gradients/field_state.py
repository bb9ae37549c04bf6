"""Snapshots of a field's mutable state, so that the backward pass sees the field as it was in the solve."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..equation.buffers import Buffers
from ..equation.spec import SDESpec
from ..random_state import RandomState
from ..torch_compat.misc import buffers_of, cached_parametrizations, parameters_of, with_cached_parametrizations


class FieldState:
    """A snapshot of the random generators and the buffers, from which steps can be repeated without side effects."""

    def __init__(self, modules: Sequence[nn.Module], device: torch.device, earlier: "FieldState | None" = None) -> None:
        self._random_state = RandomState(device)
        self._buffers: Buffers = Buffers(modules, None if earlier is None else earlier._buffers)

    def restore(self) -> None:
        self._random_state.restore()
        self._buffers.restore()

    @contextmanager
    def restored(self) -> Iterator[None]:
        with self._random_state.restored(), self._buffers.restored():
            yield


class Attributes:
    """A snapshot of the tensors that a field's owners hold, since `functional_call` or a later solve may replace them.

    It keeps a tensor's graph alive only if `gets_gradient`. Otherwise an owner that stores the last solve's output
    would keep the graphs of all earlier solves alive, through their `Attributes`.
    """

    def __init__(self, spec: SDESpec, gets_gradient: Callable[[Tensor], bool]) -> None:
        tables = [getattr(owner, "__dict__", {}) for owner in spec.owners if not isinstance(owner, nn.Module)]
        tables += [table for part in spec.modules for table in (vars(part), parameters_of(part), buffers_of(part))]
        self._slots = [
            (table, name, _reference(value, gets_gradient))
            for table in tables
            for name, value in table.items()
            if isinstance(value, Tensor) or name == "training"
        ]
        self.parametrized = cached_parametrizations()

    @contextmanager
    def restored(self) -> Iterator[None]:
        slots = ((table, name, then(), table[name]) for table, name, then in self._slots if name in table)
        swapped = [(table, name, then, now) for table, name, then, now in slots if now is not then]
        try:
            for table, name, then, _ in swapped:
                table[name] = then
            with with_cached_parametrizations(self.parametrized):
                yield
        finally:
            for table, name, _, now in swapped:
                table[name] = now


def _reference(value: object, gets_gradient: Callable[[Tensor], bool]) -> Callable[[], object]:
    if not isinstance(value, Tensor) or value.grad_fn is None or gets_gradient(value):
        return lambda: value
    original, detached = weakref.ref(value), value.detach()
    return lambda: detached if original() is None else original()
