"""Runs a step's graph without the shapes and indices that depend on values, which the kernel cannot hold.

`x[mask]` keeps the shape of x until it is written back through the same mask, as in a vectorising compiler's
if-conversion. `x.max(dim)` finds its entry by a mask, and not by an index.
"""

import operator
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx

from .lowering import is_pointwise
from .observer import callee_of
from .plain import Unwinding
from .program import UnsupportedByKernel

_EXTREMES = {torch.max: torch.amax, Tensor.max: torch.amax, torch.min: torch.amin, Tensor.min: torch.amin}
_OPERATORS = {"truediv": "div", "and_": "bitwise_and", "or_": "bitwise_or", "invert": "bitwise_not"}
_COUNT = object()  # stands for how many entries a mask selects, and for what follows from that alone
_SHAPE = "a tensor's values decide a shape"


@dataclass
class _Selection:
    """All entries of a tensor, of which those under `mask` count. The rest may be NaN, and get no gradient."""

    values: Tensor
    mask: Tensor  # with as many axes as `values`
    trailing: int  # the axes after the masked ones
    key: Hashable  # equal for equal masks

    def operand(self, value: Any) -> Any:
        """`value` as an operand of a pointwise operation with this selection."""
        if isinstance(value, _Selection) and value.key == self.key:
            return value.values
        meets_mask = isinstance(value, Tensor) and value.ndim > self.trailing and value.shape != (1,)
        if meets_mask or isinstance(value, _Selection):
            raise UnsupportedByKernel(_SHAPE)
        return self.guarded(value) if isinstance(value, Tensor) and value.requires_grad else value

    def guarded(self, value: Tensor) -> Tensor:
        return torch.where(self.mask, value, value.detach())


class WithoutSelections(Unwinding):
    def __call__(self, *inputs: Tensor) -> Any:
        self._keys: dict[fx.Node, int] = {}
        self._numbering: dict[Hashable, int] = {}
        return super().__call__(*inputs)

    def evaluate(self, node: fx.Node) -> Any:
        if node.op not in ("call_function", "call_method"):
            return super().evaluate(node)
        called, (args, kwargs) = callee_of(node), self.fetch_args_kwargs_from_env(node)
        operands = [self.env[x] for x in node.all_input_nodes]
        indexes = called in (operator.getitem, operator.setitem) and isinstance(args[0], Tensor)
        if indexes and (selection := self._selection(args[0], args[1], node)):
            return self._indexed(selection, *args[2:])
        if any(x is _COUNT or isinstance(x, _Selection) for x in operands):
            return self._on_selections(called, args, kwargs, operands)
        if called is operator.getitem or _is_pointwise(called):
            operation = called, repr(fx.node.map_arg((node.args, node.kwargs), self._key))
            self._keys[node] = self._numbering.setdefault(operation, len(self._numbering))
        has_dim = type(kwargs.get("dim", (*args, None, None)[1])) is int and "out" not in kwargs
        if called in _EXTREMES and has_dim and operands[0].is_floating_point() and operands[0].ndim:
            return _extreme(called, *args, **kwargs)
        return super().evaluate(node)

    def _key(self, node: fx.Node) -> Any:
        """By value numbering. A tensor that has been written into gets a new key."""
        return self._keys.get(node, node.name), getattr(self.env[node], "_version", None)

    def _selection(self, tensor: Tensor, index: Any, node: fx.Node) -> _Selection | None:
        """A view of `tensor` with its mask, if `index` is one mask among numbers and slices."""
        items = index if isinstance(index, tuple) else (index,)
        others = [x for x in items if not (type(x) is int or isinstance(x, slice) or x is Ellipsis)]
        if any(isinstance(x, _Selection) for x in others):
            raise UnsupportedByKernel(_SHAPE)
        if len(others) != 1 or not isinstance(mask := others[0], Tensor) or mask.dtype != torch.bool or not mask.ndim:
            return None
        place = next(place for place, x in enumerate(items) if x is mask)
        before, after = items[:place], items[place + 1 :]
        view = tensor[(*before, *[slice(None)] * mask.ndim, *after)]
        leading, trailing = (sum(isinstance(x, slice) for x in part) for part in (before, after))
        if Ellipsis in before:
            leading = view.ndim - mask.ndim - trailing
        trailing = view.ndim - mask.ndim - leading
        source = next(x for x in node.all_input_nodes if self.env[x] is mask)
        spread = mask.reshape(*[1] * leading, *mask.shape, *[1] * trailing).clone()
        return _Selection(view, spread, trailing, (self._key(source), leading, trailing))

    def _indexed(self, selection: _Selection, *written: Any) -> _Selection | None:
        view = selection.values
        if not written:
            selection.values = selection.guarded(view)
            return selection
        if written[0] is _COUNT:
            raise UnsupportedByKernel(_SHAPE)
        value = torch.as_tensor(selection.operand(written[0]), dtype=view.dtype)
        view.copy_(torch.where(selection.mask, value, view))
        return None

    def _on_selections(self, called: Any, args: tuple, kwargs: dict, operands: list[Any]) -> Any:
        """Only the assertions of Dynamo's that follow a selection may read its size."""
        selections = [x for x in operands if isinstance(x, _Selection)]
        on_numbers = not any(isinstance(x, Tensor | _Selection) for x in operands)
        is_check = called in (torch._check, torch.ops.aten._assert_scalar.default)
        if called is torch.ops.aten.sym_size.int or is_check or (on_numbers and _is_operator(called)):
            return _COUNT
        if not selections or not _is_pointwise(called) or any(x is _COUNT for x in operands) or "out" in kwargs:
            raise UnsupportedByKernel(_SHAPE)
        first = selections[0]
        result = called(*map(first.operand, args), **{name: first.operand(x) for name, x in kwargs.items()})
        if not isinstance(result, Tensor) or result.ndim != first.mask.ndim:  # `max` is also a reduction
            raise UnsupportedByKernel(_SHAPE)
        return _Selection(result, first.mask, first.trailing, first.key)


def _is_operator(called: Any) -> bool:
    return getattr(called, "__module__", "") == "_operator"


def _is_pointwise(called: Any) -> bool:
    name = getattr(called, "__name__", "")
    if _is_operator(called) and name != "invert":
        name = name.removeprefix("i")  # as in `imul`
    packet: Any = getattr(torch.ops.aten, name := _OPERATORS.get(name, name).rstrip("_") or "?", None)
    return hasattr(packet, "overloads") and any(is_pointwise(getattr(packet, each)) for each in packet.overloads())


def _extreme(called: Any, input: Tensor, dim: int, keepdim: bool = False) -> Any:
    """As in torch, the first extreme entry alone gets the gradient."""
    plain = input.detach()
    is_extreme = ((plain == _EXTREMES[called](plain, dim, keepdim=True)) | plain.isnan()).to(input.dtype)
    values = torch.where(is_extreme * is_extreme.cumsum(dim) == 1, input, 0).sum(dim, keepdim=keepdim)
    found = called(plain, dim, keepdim)  # which is dead code unless the step reads the indices
    return type(found)((values, found.indices))
