"""Whether a field may jump in time, as one does that looks an input up. One evaluation shows it."""

import dis
from collections.abc import Callable, Iterable
from functools import lru_cache
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..derivatives.interception import Interception
from .operations import JUMPING, Kind, operation_of

_Result = TypeVar("_Result")


class Lookups(NamedTuple):
    """What the operations of a field say of how it reads time."""

    jumps: bool = False  # whether it rounds or compares real numbers
    leaves_torch: bool = False  # whether Python reads a real number, and may do the same
    single: bool = False  # whether float32 takes part, whose knots lie further from the times that they mean
    tests_equality: bool = False  # as in `t == 0`


def with_lookups(functions: Iterable[Callable[..., Any]], evaluate: Callable[[], _Result]) -> tuple[_Result, Lookups]:
    """The result of `evaluate`, which calls `functions`. Those that ignore their time cost nothing."""
    if not any(map(_may_read_time, functions)):
        return evaluate(), Lookups()
    watch = _LookupWatch()
    try:
        result = watch.run(evaluate)
    except ValueError:
        raise
    except Exception:  # such as `torch.cond`, which cannot be watched. A real fault is raised again.
        return evaluate(), Lookups(jumps=True)
    return result, Lookups(watch.jumps or bool(watch.unseen), watch.leaves_torch, watch.single, watch.tests_equality)


class _LookupWatch(Interception):
    """Notes what becomes of real numbers, whether or not they come from time: a false alarm costs only rounding."""

    jumps = leaves_torch = single = tests_equality = False

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result, operation = func(*args, **kwargs), operation_of(func)
        if operation.kind is Kind.METADATA:
            return result
        read = {x.dtype for x in (*args[operation.read], *kwargs.values()) if isinstance(x, Tensor)}
        made = result[-1] if isinstance(result, tuple) and result else result  # indices come last
        dtype = made.dtype if isinstance(made, Tensor) else None
        if not any(each.is_floating_point for each in read) or result is None:
            return result
        self.single |= dtype is torch.float32 or torch.float32 in read
        if operation.name in ("eq", "ne"):
            self.tests_equality = True
        elif dtype is None and not isinstance(made, int):
            self.leaves_torch = True
        elif dtype is None or not (dtype.is_floating_point or dtype.is_complex):
            self.jumps = True
        else:
            self.jumps |= operation.name in JUMPING or kwargs.get("rounding_mode") is not None
        return result


def _may_read_time(function: Any) -> bool:
    is_method = isinstance(function, MethodType)
    plain = function.__func__ if is_method else function
    return not isinstance(plain, FunctionType) or _uses_argument(plain.__code__, int(is_method))


@lru_cache(maxsize=1024)
def _uses_argument(code: CodeType, place: int) -> bool:
    if place >= code.co_argcount or {"locals", "vars", "eval"} & set(code.co_names):
        return True
    name, operands = code.co_varnames[place], (instruction.argval for instruction in dis.get_instructions(code))
    return any(name in (operand if isinstance(operand, tuple) else (operand,)) for operand in operands)
