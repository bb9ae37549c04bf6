"""Interval arithmetic, to prove that a root or a quotient, such as `sqrt(1 + y**2)`, never meets zero."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .operations import RESHAPING

_MARGIN = 1e-6  # `sqrt(y**2 + 1e-12)` acts as a kink at any practical step size


class Interval(NamedTuple):
    """The range of values that a tensor can take."""

    low: float
    high: float
    never_zero: bool = False  # positive, though `low` may be 0, as for `exp`

    @property
    def positive(self) -> bool:
        return self.never_zero or self.low > _MARGIN

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)


ANYTHING = Interval(-math.inf, math.inf)
_RANGES = {
    **dict.fromkeys(("sin", "cos", "tanh", "erf", "softsign"), Interval(-1, 1)),
    **dict.fromkeys(("sigmoid", "softmax", "ndtr"), Interval(0, 1, True)),
    **dict.fromkeys(("exp", "exp2", "softplus"), Interval(0, math.inf, True)),
    "cosh": Interval(1, math.inf),
    "atan": Interval(-math.pi / 2, math.pi / 2),
    "var": Interval(0, math.inf),
}
_SELECTING = RESHAPING | {"getitem", "mean", "transpose", "permute", "flip", "roll", "split", "chunk", "unbind"}
Bound = Callable[[Any], Interval]


def avoids_singularity(
    name: str, operands: tuple[Any, ...], bound: Bound, reads_state: Callable[[object], bool]
) -> bool:
    """Whether the operation `name` is smooth for all values of those `operands` that move with the state."""
    x = operands[-1] if name == "div" else operands[0]
    if name == "pow" and _is_whole(operands[1]) and operands[1] >= 0:
        return True
    if name == "div" and not reads_state(x):
        return True
    interval = _sum(bound(x), Interval(1, 1)) if name == "log1p" else bound(x)
    return interval.positive or (name in ("div", "reciprocal") and (-interval).positive)


def interval_of(name: str, operands: tuple[Any, ...], bound: Bound) -> Interval:
    """The range of the result of the operation `name`."""
    if name in _RANGES:
        return _RANGES[name]
    if name in _SELECTING:
        return bound(operands[0])
    match name, *operands:
        case "neg", x:
            return -bound(x)
        case "add", x, y:
            return _sum(bound(x), bound(y))
        case "sub", x, y:
            return _sum(bound(x), -bound(y))
        case "mul", x, y:
            return _power(bound(x), 2) if x is y else _product(bound(x), bound(y))
        case "div", x, y:
            return _product(bound(x), _power(bound(y), -1))
        case "pow", x, int() | float() as exponent:
            return _power(bound(x), exponent)
        case "square" | "sqrt" | "rsqrt" | "reciprocal", x:
            return _power(bound(x), {"square": 2, "sqrt": 0.5, "rsqrt": -0.5, "reciprocal": -1}[name])
        case "sum", x, *_ if bound(x).low >= 0:
            return bound(x)._replace(high=math.inf)
    return ANYTHING


def _is_whole(exponent: object) -> bool:
    return isinstance(exponent, int | float) and exponent % 1 == 0


def _sum(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high, (a.never_zero or b.never_zero) and min(a.low, b.low) >= 0)


def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a[:2] for y in b[:2]]
    return Interval(min(corners), max(corners), a.positive and b.positive)


def _power(base: Interval, exponent: float) -> Interval:
    if exponent > 0 and exponent % 2 == 0:
        base = Interval(max(base.low, -base.high, 0), max(base.high, -base.low), base.never_zero)
    if not base.low >= 0 or (exponent < 0 and not base.positive):
        return ANYTHING
    try:
        ends = [math.inf if end == 0 and exponent < 0 else end**exponent for end in base[:2]]
    except OverflowError:
        return ANYTHING
    return Interval(min(ends), max(ends), base.positive)
