"""Whether a field may jump in time, as one does that looks an input up. One evaluation shows it."""

import dis
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..derivatives.interception import Interception
from .operations import JUMPING, SINGULAR, Kind, operation_of


class Lookups(NamedTuple):
    """What the operations of a field say of how it reads time."""

    jumps: bool = False  # whether it rounds or compares real numbers
    leaves_torch: bool = False  # whether Python reads a real number, and may do the same
    single: bool = False  # whether float32 takes part, whose knots lie further from the times that they mean
    tests_equality: bool = False  # as in `t == 0`
    may_diverge: bool = False  # whether it divides, or takes a power or a logarithm


class LookupWatch(Interception):
    """Notes what becomes of real numbers, whether or not they come from time: a false alarm costs only rounding."""

    jumps = leaves_torch = single = tests_equality = may_diverge = False

    def watching(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function that ignores its time costs nothing."""
        return partial(self._watched, function) if _may_read_time(function) else function

    def found(self) -> Lookups:
        jumps, may_diverge = self.jumps or bool(self.unseen), self.may_diverge or bool(self.unseen)
        return Lookups(jumps, self.leaves_torch, self.single, self.tests_equality, may_diverge or self.leaves_torch)

    def _watched(self, function: Callable[..., Any], *args: Any) -> Any:
        with suppress(Exception):  # `torch.cond` and the like cannot be watched. A real fault is raised again.
            return self.run(function, *args)
        self.jumps = self.may_diverge = True
        return function(*args)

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
        self.may_diverge |= operation.name in SINGULAR or operation.name in ("tan", "atanh", "logit")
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
