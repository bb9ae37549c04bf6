"""Backward passes in which zero times anything is zero, even times NaN or infinity.

A batch cannot drop a path, so a field is also evaluated on paths whose results are thrown away. Their gradient is
zero, but autograd multiplies it by slopes that need not be finite, and adds that to the gradient of each shared
weight. No choice of state for those paths is safe for every field, which may be singular in time or in a tensor
with a value for each path. So the products themselves are mended.
"""

import math
import threading
from collections.abc import Iterable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..torch_compat.autograd import next_node, node_number, saves_tensors
from ..torch_compat.dispatch import DispatchMode, is_mutating
from ..untraced import untraced

aten = torch.ops.aten
_IN_PLACE = {aten.mul_.Tensor: aten.mul.Tensor, aten.div_.Tensor: aten.div.Tensor}
_STAND_INS = 0.5, -1024.0  # far apart, so that rounding hides no dependence on them


def use_strong_zeros(results: Iterable[Tensor | None], first_node: int) -> None:
    """In the graph behind `results`, as far as it was built since `next_node` gave `first_node`."""
    own, seen = range(first_node, next_node()), set()
    pending = [result.grad_fn for result in results if result is not None]
    while pending:
        node: Any = pending.pop()
        if node is None or node in seen or node_number(node) not in own:
            continue
        seen.add(node)
        pending += [before for before, _ in node.next_functions]
        if _may_multiply(node.name(), node.__class__):
            node.register_prehook(_enter)
            node.register_hook(_leave)


@cache
def _may_multiply(name: str, kind: Any) -> bool:
    """A node that saves no tensor only moves and adds gradients. Those of custom functions do not tell."""
    is_torchs = name.rstrip("0123456789").endswith("Backward") and name[-1].isdigit()
    return not is_torchs or (not name.startswith("Where") and saves_tensors(kind))


@untraced
def _enter(gradients: Any) -> None:
    _running.first_node = next_node()
    # If the node raises, autograd itself puts back the thread's stack of modes.
    _mode.__enter__()


@untraced
def _leave(found: tuple[Tensor | None, ...], gradients: Any) -> None:
    _mode.__exit__()
    if torch.is_grad_enabled():  # for a second derivative
        use_strong_zeros(found, _running.first_node)


class _StrongZeros(DispatchMode):
    """Replaces a NaN by the value that it would have whatever stood for the operands that are not finite."""

    @untraced
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _IN_PLACE:
            return args[0].copy_(self.__torch_dispatch__(_IN_PLACE[func], types, args, kwargs))
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple) else (result,)
        if func.is_view or is_mutating(func) or not any(map(_may_hold_nan, results)):
            return result
        if func is aten.mul.Tensor:
            return result.masked_fill_((args[0] == 0) | (args[1] == 0), 0)
        if func is aten.div.Tensor:
            return result.masked_fill_(args[0] == 0, 0) if isinstance(args[0], Tensor) else result
        trials = [func(*(_finite(arg, number) for arg in args), **kwargs) for number in _STAND_INS]
        if isinstance(result, tuple):
            return tuple(map(_mended, result, *trials))
        return _mended(result, *trials)


_mode, _running = _StrongZeros(), threading.local()


def _is_inexact(value: Any) -> bool:
    return (
        isinstance(value, Tensor)
        and value.layout is torch.strided
        and (value.is_floating_point() or value.is_complex())
    )


def _may_hold_nan(value: Any) -> bool:
    return _is_inexact(value) and math.isnan(abs(value.sum().item()))


def _finite(value: Any, number: float) -> Any:
    return value.nan_to_num(number, number, number) if _is_inexact(value) else value


def _mended(result: Any, one: Any, other: Any) -> Any:
    return result.copy_(torch.where(result.isnan() & (one == other), one, result)) if _is_inexact(result) else result
