"""Traceable replacements for calls that read a tensor's value into Python. They keep the value in the graph."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from ..torch_compat.functorch import inside_transform

_SYMBOLIC = (Tensor, torch.SymInt, torch.SymFloat)
_Scalar = Tensor | float | torch.SymInt | torch.SymFloat
_MATH = "acos acosh asin asinh atan atan2 atanh cos cosh erf erfc exp expm1 hypot lgamma log log10 log1p log2 pow sin"
_MATH += " sinh sqrt tan tanh"
_MATH_NAMES = {getattr(math, name): name for name in _MATH.split()}


def traceable_replacement(
    called: object, args: tuple[object, ...], kwargs: Mapping[str, object]
) -> Callable[..., Any] | None:
    """A replacement with the same signature if `called` cannot be traced with these arguments, and otherwise None."""
    if called is operator.getitem and isinstance(args[0], Tensor):
        return look_up if any(map(_is_dynamic_index, _as_tuple(args[1]))) else None
    if called in _FILLS:
        value = kwargs.get("fill_value", args[-1] if args else None)
        return _FILLS[called] if isinstance(value, _SYMBOLIC) else None
    if called in _CLAMPS and "out" not in kwargs:
        bounds = [x for x in (*args, *kwargs.values()) if x is not None]
        return _CLAMPS[called] if len(bounds) == 3 and sum(isinstance(x, Tensor) for x in bounds) == 2 else None
    if called in _MATH_NAMES and any(isinstance(arg, _SYMBOLIC) for arg in args):
        return _MATH_REPLACEMENTS[called]
    return None


def look_up(table: Tensor, index: object) -> Tensor:
    """`table[index]`, as a copy."""
    items = list(_as_tuple(index))
    axis, spare = 0, table.ndim - sum(map(_count_axes, items))
    for place, item in enumerate(items):
        if _is_dynamic_index(item):
            row: Any = _as_tensor(item, torch.int64).reshape(1)
            table, items[place] = table[(slice(None),) * axis + (row,)], 0
        axis += spare if item is Ellipsis else _count_axes(item)
    return table[tuple(items)]


def _as_tuple(index: object) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)


def _is_mask(item: object) -> TypeGuard[Tensor]:
    return isinstance(item, Tensor) and item.dtype in (torch.bool, torch.uint8)


def _is_dynamic_index(item: object) -> bool:
    return isinstance(item, torch.SymInt) or (isinstance(item, Tensor) and item.ndim == 0 and not _is_mask(item))


def _count_axes(item: object) -> int:
    return (
        item.ndim if _is_mask(item) else int(item is not None and item is not Ellipsis and not isinstance(item, bool))
    )


def _as_tensor(value: Any, dtype: torch.dtype) -> Tensor:
    return value.detach().to(dtype) if isinstance(value, Tensor) else torch.scalar_tensor(value, dtype=dtype)


def _filled(blank: Tensor, value: _Scalar) -> Tensor:
    return _as_tensor(value, blank.dtype).to(blank.device).reshape(()).expand(blank.shape).clone()


def _full_like(input: Tensor, fill_value: _Scalar, **options: Any) -> Tensor:
    return _filled(torch.zeros_like(input, **options), fill_value)


def _new_full(self: Tensor, size: Sequence[int], fill_value: _Scalar, **options: Any) -> Tensor:
    return _filled(self.new_zeros(size, **options), fill_value)


def _full(size: Sequence[int], fill_value: _Scalar, dtype: torch.dtype | None = None, **options: Any) -> Tensor:
    # As with a Python number, only the value's kind (bool, integer or float) decides the result's dtype.
    if dtype is None and isinstance(fill_value, Tensor) and not fill_value.is_floating_point():
        dtype = torch.bool if fill_value.dtype == torch.bool else torch.int64
    elif dtype is None and isinstance(fill_value, int | torch.SymInt):
        dtype = torch.int64
    return _filled(torch.zeros(size, dtype=dtype, **options), fill_value)


def _clamp(input: Tensor, min: Any, max: Any) -> Tensor:
    """Between a number and a tensor, whose value torch would read."""
    return input.clamp(min=min).clamp(max=max)


def _clamp_in_place(input: Tensor, min: Any, max: Any) -> Tensor:
    return input.clamp_(min=min).clamp_(max=max)


def _traceable_math(name: str) -> Callable[..., float]:
    def replacement(*args: _Scalar) -> float:
        if all(type(arg) in (int, float, Tensor) for arg in args) and not inside_transform():
            return getattr(math, name)(*args)
        tensors = [_as_tensor(arg, torch.float64) for arg in args]
        if name == "log" and len(args) == 2:
            return (tensors[0].log() / tensors[1].log()).item()
        return getattr(torch, name)(*tensors).item()

    replacement.__name__ = replacement.__qualname__ = f"math_{name}"
    return replacement


_FILLS: dict[object, Callable[..., Tensor]] = {
    torch.full_like: _full_like,
    torch.full: _full,
    Tensor.new_full: _new_full,
}
_CLAMPS: dict[object, Callable[..., Tensor]] = {
    getattr(owner, name + suffix): replacement
    for owner in (torch, Tensor)
    for name in ("clamp", "clip")
    for suffix, replacement in (("", _clamp), ("_", _clamp_in_place))
}
_MATH_REPLACEMENTS = {function: _traceable_math(name) for function, name in _MATH_NAMES.items()}
