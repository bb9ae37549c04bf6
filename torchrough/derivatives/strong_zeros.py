"""Backward passes in which zero times anything is zero, even times NaN or infinity.

A batch cannot drop a path, so a field is also evaluated on paths whose results are discarded. Their gradient is zero,
but autograd multiplies it by derivatives that may not be finite, and adds the product to the gradient of each shared
weight. No substitute state is safe for every field, since a field may be singular in time or in a per-path tensor.
So the products themselves are corrected.
"""

import math
import threading
from collections.abc import Iterable
from functools import cache
from typing import Any, TypeGuard

import torch
from torch import Tensor

from ..torch_compat.autograd import next_node, saves_tensors
from ..torch_compat.dispatch import DispatchMode, Operator, is_mutating
from ..untraced import untraced
from .graph import recent_nodes

aten = torch.ops.aten
_IN_PLACE = {aten.mul_.Tensor: aten.mul.Tensor, aten.div_.Tensor: aten.div.Tensor}
# They pass on a NaN that they are given, and have no zero by which to cancel it.
_LINEAR = {aten.add, aten.sub, aten.neg, aten.sum, aten.clone, aten.cat, aten.stack, aten.where, aten._to_copy}
_SUBSTITUTES = 0.5, -1024.0  # far apart, so that rounding cannot hide a dependence on them


def use_strong_zeros(results: Iterable[Tensor | None], first_node: int) -> None:
    """Apply strong zeros to the nodes behind `results` that were created since `next_node` gave `first_node`.

    It does no harm if an older node gets them too.
    """
    starts = [result.grad_fn for result in results if result is not None]
    for node in recent_nodes(starts, first_node):
        if _may_multiply(node.name(), node.__class__):
            node.register_prehook(_enter)
            node.register_hook(_leave)


@cache
def _may_multiply(name: str, kind: type) -> bool:
    """A built-in node that saves no tensor only moves and adds gradients. A custom function may do anything."""
    is_torchs = name.rstrip("0123456789").endswith("Backward") and name[-1].isdigit()
    return not is_torchs or (not name.startswith("Where") and saves_tensors(kind))


@untraced
def _enter(gradients: tuple[Tensor | None, ...]) -> None:
    _running.first_node = next_node()
    # If the node raises, autograd restores the thread's mode stack.
    _mode.__enter__()


@untraced
def _leave(found: tuple[Tensor | None, ...], gradients: tuple[Tensor | None, ...]) -> None:
    _mode.__exit__()
    if torch.is_grad_enabled():  # for a second derivative
        use_strong_zeros(found, _running.first_node)


class _StrongZeros(DispatchMode):
    """Replaces a NaN if that entry has the same value for any finite substitute of the non-finite operands."""

    @untraced
    def __torch_dispatch__(
        self, func: Operator, types: object, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> object:
        kwargs = kwargs or {}
        if func in _IN_PLACE:
            return args[0].copy_(self.__torch_dispatch__(_IN_PLACE[func], types, args, kwargs))
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple) else (result,)
        if not _may_cancel(func) or not any(map(_may_hold_nan, results)):
            return result
        if func is aten.mul.Tensor:
            return _zero_at_zeros(result, args)
        if func is aten.div.Tensor:
            return _zero_at_zeros(result, args[:1])
        if not any(map(_is_inexact, args)):
            return result
        trials = [func(*(_made_finite(arg, number) for arg in args), **kwargs) for number in _SUBSTITUTES]
        if isinstance(result, tuple):
            return tuple(map(_without_nan, result, *trials))
        return _without_nan(result, *trials)


_mode, _running = _StrongZeros(), threading.local()


@cache
def _may_cancel(func: Operator) -> bool:
    draws = torch.Tag.nondeterministic_seeded in func.tags
    return not (func.is_view or is_mutating(func) or draws or func.overloadpacket in _LINEAR)


def _zero_at_zeros(result: Tensor, factors: Iterable[Tensor | float]) -> Tensor:
    for factor in factors:
        if isinstance(factor, Tensor) and factor.device == result.device:
            result.masked_fill_(factor == 0, 0)
        elif factor == 0:
            result.zero_()
    return result


def _is_inexact(value: object) -> TypeGuard[Tensor]:
    return (
        isinstance(value, Tensor)
        and value.layout is torch.strided
        and (value.is_floating_point() or value.is_complex())
        and value.data_ptr() != 0  # autograd makes meta tensors, and zeros without memory that a mode must not read
    )


def _may_hold_nan(value: object) -> bool:
    """On a device it does not look, because the host would wait for the answer after every operation."""
    return _is_inexact(value) and (not value.is_cpu or math.isnan(abs(value.sum().item())))


def _made_finite(value: object, number: float) -> object:
    return value.nan_to_num(number, number, number) if _is_inexact(value) else value


def _without_nan(result: Tensor | None, one: Tensor, other: Tensor) -> Tensor | None:
    return result.copy_(torch.where(result.isnan() & (one == other), one, result)) if _is_inexact(result) else result
