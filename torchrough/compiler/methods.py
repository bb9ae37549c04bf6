"""The methods that a trace went through.

Before torch 2.16, Dynamo checks an object's class but not that its methods are still the same. The recording misses
a method that makes no torch call and acts only at other times, such as a pulse that reads time as a Python number.
"""

import inspect
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

from ..checks import PACKAGE_FOLDER


class Methods:
    """The functions that Dynamo inlined, with the attributes of classes through which it found them."""

    def __init__(self) -> None:
        self._attributes: dict[tuple[type, str], object] = {}  # None where a class has yet to override a method
        self._code: dict[FunctionType, CodeType] = {}  # which IPython's autoreload swaps

    def note_frame(self, frame: Any) -> None:
        """`frame` is Dynamo's translator of a function that it is about to inline."""
        function = getattr(getattr(frame, "funcvar", None), "fn", None)
        if isinstance(function, FunctionType) and not function.__code__.co_filename.startswith(PACKAGE_FOLDER):
            first = frame.symbolic_locals.get(next(iter(function.__code__.co_varnames), ""))
            for owner in _classes_of(first):
                self._add(owner, function)

    def _add(self, owner: type, function: FunctionType) -> None:
        for depth, base in enumerate(owner.__mro__, start=1):
            for name, value in vars(base).items():
                if _function_in(value) is function:
                    self._attributes |= {(cls, name): vars(cls).get(name) for cls in owner.__mro__[:depth]}
                    self._code[function] = function.__code__

    def changed(self) -> bool:
        replaced = [key for key, value in self._attributes.items() if key[0].__dict__.get(key[1]) is not value]
        return bool(replaced or [function for function, code in self._code.items() if function.__code__ is not code])


def _function_in(attribute: object) -> FunctionType | None:
    if isinstance(attribute, classmethod | staticmethod | property):
        attribute = attribute.fget if isinstance(attribute, property) else attribute.__func__
    return attribute if isinstance(attribute, FunctionType) else None


def _classes_of(variable: Any) -> list[type]:
    """Those whose method may have this first argument: `self`, `cls`, or a decorator's `*args`."""
    if (peek := getattr(type(variable), "peek_type", None)) and not variable.is_realized():
        value = variable.peek_value()
        return [value if inspect.isclass(value) else peek(variable)]
    with suppress(AttributeError, NotImplementedError):
        if (kind := variable.python_type()) is tuple:
            return _classes_of(next(iter(variable.items), None))
        return [variable.value if issubclass(kind, type) else kind]
    return []
