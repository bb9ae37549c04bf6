"""ATen's pointwise operations as C++ expressions on the vector type `V`. They need operations.h."""

import math
from collections.abc import Callable, Mapping
from numbers import Real

import torch

_Formatter = Callable[..., str | None]
# A C++ variable's name, or a `_Number`, which formats itself as a vector.
_Operand = str | float


class _Number(float):
    def __format__(self, spec: str) -> str:
        if math.isfinite(self):
            return f"splat({float(self)!r})"
        return f"splat({'-' if self < 0 else ''}math::{'INFINITE' if math.isinf(self) else 'NOT_A_NUMBER'})"


_ZERO, _ONE, _MINUS_ONE, _SLOPE, _THRESHOLD = map(_Number, (0, 1, -1, 0.01, 20))


def _unary(function: str) -> _Formatter:
    return lambda x: f"{function}({x})"


def _binary(function: str) -> _Formatter:
    return lambda a, b: f"{function}({a}, {b})"


def _comparison(sign: str) -> _Formatter:
    return lambda a, b: f"aten::truth({a} {sign} {b})"


def _connective(sign: str) -> _Formatter:
    return lambda a, b: f"aten::truth(({a} != 0) {sign} ({b} != 0))"


def _add(a: _Operand, b: _Operand, alpha: _Operand = 1) -> str:
    return f"{a} + {b}" if alpha == 1 else f"math::fma({alpha}, {b}, {a})"


def _subtract(a: _Operand, b: _Operand, alpha: _Operand = 1) -> str:
    return f"{a} - {b}" if alpha == 1 else f"math::fma(-{alpha}, {b}, {a})"


def _divide(a: _Operand, b: _Operand, rounding_mode: str | None = None) -> str | None:
    modes = {None: f"{a} / {b}", "trunc": f"math::trunc({a} / {b})", "floor": f"aten::floor_divide({a}, {b})"}
    return modes.get(rounding_mode)


def _power(x: _Operand, exponent: _Operand) -> str:
    """As in ATen, the exponent 1/2 is a square root, which differs from a power at -0 and at minus infinity."""
    square = f"({x} * {x})"
    whole: dict[_Operand, str] = {
        -2: f"1 / {square}",
        -1: f"1 / {x}",
        0: f"{_ONE}",
        1: f"{x}",
        2: square,
        3: f"{square} * {x}",
    }
    others: dict[_Operand, str] = {4: f"{square} * {square}", 0.5: f"math::sqrt({x})", -0.5: f"math::rsqrt({x})"}
    return whole.get(exponent) or others.get(exponent) or f"math::pow({x}, {exponent})"


def _round(x: _Operand, decimals: float = 0) -> str | None:
    if abs(decimals) > 300:
        return None
    scale = _Number(10 ** abs(decimals))
    return f"math::round({x} / {scale}) * {scale}" if decimals < 0 else f"math::round({x} * {scale}) / {scale}"


def _clamp(x: _Operand, min: _Operand | None = None, max: _Operand | None = None) -> str:
    raised = x if min is None else f"aten::maximum({x}, {min})"
    return f"{raised}" if max is None else f"aten::minimum({raised}, {max})"


def _gelu(x: _Operand, approximate: str = "none") -> str | None:
    return {"none": f"aten::gelu({x})", "tanh": f"aten::gelu_by_tanh({x})"}.get(approximate)


_ELEMENTARY = "acos acosh asin asinh atan atanh ceil cos cosh erf erfc exp exp2 expm1 floor lgamma log log10 log1p log2"
_ELEMENTARY += " rsqrt sigmoid sin sinh sqrt tan tanh trunc"
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_CONNECTIVES = {"and": "&", "or": "|", "xor": "^"}

# These also apply to booleans, which are stored as 0 or 1.
_SHARED: dict[str, _Formatter] = {
    **{name: _binary(f"aten::{name}") for name in ("maximum", "minimum", "fmax", "fmin")},
    "abs": _unary("math::abs"),
    "sign": _unary("aten::sign"),
    "where": lambda condition, a, b: f"aten::where({condition}, {a}, {b})",
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, max=max),
}
_LOGICAL: dict[str, _Formatter] = {
    **_SHARED,
    **{name: _comparison(sign) for name, sign in _COMPARISONS.items()},
    **{f"{kind}_{name}": _connective(sign) for name, sign in _CONNECTIVES.items() for kind in ("logical", "bitwise")},
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda a: f"aten::truth({a} == 0)"),
    "add": lambda a, b, alpha=_ONE: f"aten::truth(({a} != 0) | ({alpha} * {b} != 0))",
    "mul": _connective("&"),
    "isnan": lambda a: f"aten::truth({a} != {a})",
    "isinf": lambda a: f"aten::truth(math::abs({a}) == math::INFINITE)",
    "signbit": lambda a: f"aten::truth(math::has_sign({a}))",
    "_to_copy": lambda a, dtype: f"aten::truth({a} != 0)",
}
_REAL: dict[str, _Formatter] = {
    **_SHARED,
    **{name: _unary(f"math::{name}") for name in _ELEMENTARY.split()},
    **{name: _binary(f"math::{name}") for name in ("atan2", "copysign", "fmod", "hypot")},
    **{name: _binary(f"aten::{name}") for name in ("floor_divide", "remainder")},
    "add": _add,
    "sub": _subtract,
    "rsub": lambda a, b, alpha=1: _subtract(b, a, alpha),
    "mul": lambda a, b: f"{a} * {b}",
    "div": _divide,
    "neg": lambda a: f"-{a}",
    "reciprocal": lambda a: f"1 / {a}",
    "pow": _power,
    "round": _round,
    "lerp": lambda start, end, weight: f"aten::lerp({start}, {end}, {weight})",
    "relu": lambda x: _clamp(x, _ZERO),
    "hardtanh": lambda x, min_val=_MINUS_ONE, max_val=_ONE: _clamp(x, min_val, max_val),
    "leaky_relu": lambda x, negative_slope=_SLOPE: f"aten::leaky_relu({x}, {negative_slope})",
    "elu": lambda x, alpha=_ONE, scale=_ONE, input_scale=_ONE: f"aten::elu({x}, {alpha}, {scale}, {input_scale})",
    "softplus": lambda x, beta=_ONE, threshold=_THRESHOLD: f"aten::softplus({x}, {beta}, {threshold})",
    "silu": _unary("aten::silu"),
    "gelu": _gelu,
    "_to_copy": lambda a, dtype: f"{a}",
}


def expression(name: str, dtype: torch.dtype, args: tuple[object, ...], kwargs: Mapping[str, object]) -> str | None:
    """C++ for the operation `name` with a result of `dtype`, or None if it or one of its options is unsupported.

    An argument is a number, an option, or the name of a C++ variable. The operation "constant" is its argument.
    """

    def as_argument(arg: object) -> _Operand | torch.dtype | None:
        if isinstance(arg, Real):
            return _Number(arg)
        if arg is None or isinstance(arg, str | torch.dtype):
            return arg
        raise TypeError

    table = _LOGICAL if dtype == torch.bool else _REAL if dtype.is_floating_point else {}
    try:
        formatter: _Formatter = format if name == "constant" else table[name]
        return formatter(*map(as_argument, args), **{key: as_argument(arg) for key, arg in kwargs.items()})
    except (KeyError, TypeError):
        return None
