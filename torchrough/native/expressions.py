"""ATen's pointwise operations as C++ expressions on the vector type `V` of vectors.h."""

import math
from collections.abc import Callable
from typing import Any

import torch


class _Number(float):
    def __format__(self, spec: str) -> str:
        if math.isfinite(self):
            return f"V(T({float(self)!r}))"
        return f"V(T({'NAN' if math.isnan(self) else 'INFINITY' if self > 0 else '-INFINITY'}))"


def _power(base: Any, exponent: Any) -> str:
    if isinstance(exponent, _Number) and exponent in (0, 1, 2, 3, 4):
        return " * ".join([f"{base}"] * int(exponent)) or "V(1)"
    roots = {0.5: f"{base}.sqrt()", -0.5: f"{base}.rsqrt()", -1.0: f"V(1) / {base}"}
    return roots.get(exponent, f"{base}.pow({exponent})")


def _clamp(x: Any, min: Any = None, max: Any = None) -> str:
    raised = x if min is None else f"at::vec::maximum({x}, {min})"
    return f"{raised}" if max is None else f"at::vec::minimum({raised}, {max})"


_METHODS = "abs acos asin atan atan2 ceil cos cosh erf erfc exp expm1 floor log log10 log1p log2 neg reciprocal"
_METHODS += " round rsqrt sin sinh sqrt tan tanh trunc"
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


def _method(name: str) -> Callable[..., str]:
    return lambda x, *others: f"{x}.{name}({', '.join(map(format, others))})"


# A truth value is held as 0 or 1.
_LOGICAL: dict[str, Any] = {name: _method(name) for name in _COMPARISONS} | {
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda a: f"{a}.eq(V(0))"),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: f"{a}.ne(V(0)) * {b}.ne(V(0))"),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: f"({a}.abs() + {b}.abs()).ne(V(0))"),
    "_to_copy": lambda a, dtype: f"{a}.ne(V(0))",
}
_REAL: dict[str, Callable[..., str]] = {name: _method(name) for name in _METHODS.split()} | {
    "add": lambda a, b, alpha=None: f"{a} + {b}" if alpha is None else f"{a} + {alpha} * {b}",
    "sub": lambda a, b, alpha=None: f"{a} - {b}" if alpha is None else f"{a} - {alpha} * {b}",
    "mul": lambda a, b: f"{a} * {b}",
    "div": lambda a, b: f"{a} / {b}",
    "pow": _power,
    "clamp": _clamp,
    "maximum": _clamp,
    "minimum": lambda a, b: _clamp(a, max=b),
    "relu": lambda a: _clamp(a, "V(0)"),
    "sigmoid": lambda a: f"V(1) / (V(1) + {a}.neg().exp())",
    "sign": lambda a: f"{a}.gt(V(0)) - {a}.lt(V(0))",
    "where": lambda condition, a, b: f"where({condition}, {a}, {b})",
    "_to_copy": lambda a, dtype: f"{a}",
}


def expression(name: str, dtype: torch.dtype, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
    """The operation `name`, whose result has `dtype`, or None if it or one of its options is lacking.

    An argument is a number, an option, or the name of a C++ variable. The operation "constant" is its argument.
    """

    def spelled(arg: Any) -> Any:
        return _Number(arg) if isinstance(arg, int | float) else arg

    if name == "constant":
        return format(spelled(args[0]))
    table = _LOGICAL if dtype == torch.bool else _REAL if dtype.is_floating_point else {}
    try:
        return table[name](*map(spelled, args), **{key: spelled(arg) for key, arg in kwargs.items()})
    except (KeyError, TypeError):
        return None
