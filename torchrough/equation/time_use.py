"""Detects from one evaluation whether a field may jump in time, as a table lookup does."""

import dis
from collections.abc import Iterable, Iterator
from functools import lru_cache
from types import CodeType, FunctionType, MethodType, NoneType
from typing import NamedTuple

import torch

from .operations import JUMPING, SINGULAR, Kind, operation_of
from .recording import Call, Evaluation, Slot


class TimeUse(NamedTuple):
    """What the operations of a field say of how it reads time."""

    jumps: bool = False  # whether it rounds or compares real numbers
    leaves_torch: bool = False  # whether a real number is passed to Python, which may round or compare it
    single: bool = False  # whether float32 is used, so that breakpoints have larger rounding errors
    tests_equality: bool = False  # as in `t == 0`
    may_be_singular: bool = False  # whether it divides, or takes a power or a logarithm


def time_use_in(evaluations: Iterable[Evaluation]) -> TimeUse:
    """Examine all operations on real numbers, not only those on time. A false positive costs only rounding error."""
    found: set[str] = set()
    for evaluation in evaluations:
        if may_read_time(evaluation.function):
            found.update(*map(_flags_of, evaluation.calls))
            if evaluation.has_unseen_calls or not evaluation.is_complete:
                found |= {"jumps", "may_be_singular"}
    return TimeUse(**dict.fromkeys(found, True))


def _flags_of(call: Call) -> Iterator[str]:
    """The fields of `TimeUse` that this call makes true."""
    operation, options = operation_of(call.func), dict(call.kwargs)
    read = {x.dtype for x in (*call.args[operation.read], *options.values()) if isinstance(x, Slot)}
    # An operation that returns indices puts them last.
    made = call.result[-1] if type(call.result) is tuple and call.result else call.result
    if not any(dtype.is_floating_point for dtype in read) or made is NoneType or operation.kind is Kind.METADATA:
        return
    dtype = made.dtype if isinstance(made, Slot) else None
    if dtype is torch.float32 or torch.float32 in read:
        yield "single"
    if operation.name in SINGULAR or operation.name in ("tan", "atanh", "logit"):
        yield "may_be_singular"
    is_real = dtype is not None and (dtype.is_floating_point or dtype.is_complex)
    if operation.name in ("eq", "ne"):
        yield "tests_equality"
    elif dtype is None and made not in (int, bool):
        yield from ("leaves_torch", "may_be_singular")
    elif not is_real or operation.name in JUMPING or options.get("rounding_mode") is not None:
        yield "jumps"


def may_read_time(function: object) -> bool:
    plain, place = (function.__func__, 1) if isinstance(function, MethodType) else (function, 0)
    return not isinstance(plain, FunctionType) or _uses_argument(plain.__code__, place)


@lru_cache(maxsize=1024)
def _uses_argument(code: CodeType, place: int) -> bool:
    if place >= code.co_argcount or {"locals", "vars", "eval"} & set(code.co_names):
        return True
    name, operands = code.co_varnames[place], (instruction.argval for instruction in dis.get_instructions(code))
    return any(name in (operand if isinstance(operand, tuple) else (operand,)) for operand in operands)
