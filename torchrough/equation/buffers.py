"""The buffers of a field's modules, such as running statistics, which only the steps of a solve should update."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..torch_compat.functorch import inside_transform
from ..torch_compat.misc import buffers_of

_MOST_VALUES = 2**18  # a larger buffer is assumed to be constant data, and is too expensive to copy


class Buffers:
    """A snapshot of the modules' buffers. It shares the copies in `earlier` whose values have not changed."""

    def __init__(self, modules: Sequence[nn.Module], earlier: "Buffers | None" = None) -> None:
        self._modules = modules
        self._slots: list[tuple[Any, str, Any]] = [
            (buffers_of(module), name, buffer)
            for module in (() if inside_transform() else modules)  # `torch.func` refuses to update them
            for name, buffer in buffers_of(module).items()
            if _may_be_statistics(buffer)
        ]
        self._values: dict[int, Tensor] = {}
        for _, _, buffer in self._slots:
            copy = None if earlier is None else earlier._values.get(id(buffer))
            self._values[id(buffer)] = copy if copy is not None and _same(copy, buffer) else buffer.clone()

    def restore(self) -> None:
        for table, name, buffer in self._slots:
            if name in table and table[name] is not buffer:
                table[name] = buffer
            if not _same(copy := self._values[id(buffer)], buffer) and copy.shape == buffer.shape:
                buffer.data.copy_(copy)  # bypasses autograd, as batch norm's own update does

    @contextmanager
    def restored(self) -> Iterator[None]:
        now = Buffers(self._modules, self)
        self.restore()
        try:
            yield
        finally:
            self.restore()  # this also restores buffers that the modules no longer hold
            now.restore()


@contextmanager
def keeping_buffers(modules: Sequence[nn.Module]) -> Iterator[None]:
    """Undo the block's updates to the modules' buffers."""
    before = Buffers(modules)
    try:
        yield
    finally:
        before.restore()


def _may_be_statistics(buffer: Tensor | None) -> bool:
    if buffer is None or nn.parameter.is_lazy(buffer) or buffer.requires_grad or buffer.is_meta:
        return False
    return buffer.layout is torch.strided and buffer.numel() <= _MOST_VALUES


def _same(copy: Tensor, buffer: Tensor) -> bool:
    if (copy.shape, copy.dtype, copy.device) != (buffer.shape, buffer.dtype, buffer.device):
        return False
    return torch.equal(copy, buffer) or bool(((copy == buffer) | (copy.isnan() & buffer.isnan())).all())
