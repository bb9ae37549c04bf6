"""Constant folding of Python that Dynamo cannot trace: it is run once, and its result is traced as a global variable.

That is right for a function of constants that always gives the same result. If the constants change between solves, the
field's recording shows it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from torch._dynamo import source, variables
from torch._dynamo.variables import builder

from ..derivatives.transforms import StorageKey, storage_of

_Internal = Any  # a variable or a frame of Dynamo's, whose private classes differ between versions of torch


class NotConstant(Exception):
    """An argument depends on a tensor, or was made during the trace."""


class ObjectArray:
    """Stands for a NumPy array of Python objects, such as functions, which Dynamo would convert to a tensor."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.size, self.ndim = array, array.shape, array.size, array.ndim

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: object) -> Any:
        return _item(self, index)

    def __iter__(self) -> Iterator[Any]:
        return iter([self[row] for row in range(len(self))])


def _item(objects: ObjectArray, index: Any) -> Any:
    return objects.array[index]


class Folding:
    """The folded calls of one trace. `read` has the storages of the arrays among their arguments."""

    def __init__(self) -> None:
        self.read: set[StorageKey] = set()
        self._cached: list[tuple[Callable[[], object], object]] = []

    def changed(self) -> bool:
        """Whether a cache has another result now. No recording shows that if the field has just filled it again."""
        return any(call() is not result for call, result in self._cached)

    def if_pure(
        self, frame: _Internal, callee: _Internal, args: Sequence[_Internal], kwargs: Mapping[str, _Internal]
    ) -> _Internal | None:
        """The call's result, if it is on an array of objects, makes one, or is a SciPy function of numbers."""
        callee = callee.realize()
        function: Any = vars(callee).get("fn") or vars(callee).get("value")
        is_special = isinstance(function, np.ufunc) and not isinstance(callee, variables.NumpyVariable)
        if not (function is _item or function is np.array or is_special):
            return None
        read = set(self.read)
        try:
            values, named = self._values(args, kwargs)
        except NotConstant:
            return None
        if not is_special or (all(isinstance(x, int | float) for x in values) and not named):
            result = function(*values, **named)
            if function is not np.array or result.dtype == object:
                return as_global(frame, result)
        self.read = read
        return None

    def from_cache(
        self, frame: _Internal, cached: Any, args: Sequence[_Internal], kwargs: Mapping[str, _Internal]
    ) -> _Internal:
        """The field has just run, so a result that the cache lacks is one that it does not keep."""
        values, named = self._values(args, kwargs)
        misses, result = cached.cache_info().misses, cached(*values, **named)
        if cached.cache_info().misses != misses:
            raise NotConstant
        self._cached.append((partial(cached, *values, **named), result))
        return as_global(frame, result)

    def _values(self, args: Sequence[_Internal], kwargs: Mapping[str, _Internal]) -> tuple[list[Any], dict[str, Any]]:
        return list(map(self._value, args)), {name: self._value(x) for name, x in kwargs.items()}

    def _value(self, variable: _Internal) -> Any:
        variable = variable.realize()
        if isinstance(variable, variables.NumpyNdarrayVariable):
            node = variable.as_proxy().node
            if "grapharg" not in node.meta:
                raise NotConstant
            self.read.add(storage_of(node.meta["example_value"]))
            return node.meta["grapharg"].example.numpy()[()]
        if variable.is_python_constant():
            return variable.as_python_constant()
        if type(variable) in (variables.TupleVariable, variables.ListVariable):
            return variable.python_type()(map(self._value, variable.items))
        if isinstance(variable, variables.UserDefinedObjectVariable) and variable.source is not None:
            return variable.value
        raise NotConstant


def with_object_arrays(wrap: Callable[..., Any], making: _Internal, value: object) -> _Internal:
    if type(value) is np.ndarray and value.dtype == object:
        return as_global(making.tx, ObjectArray(value))
    return wrap(making, value)


def as_global(frame: _Internal, value: object) -> _Internal:
    return builder.VariableBuilder(frame, source.GlobalSource(frame.output.install_global_by_id("___folded", value)))(
        value
    )
