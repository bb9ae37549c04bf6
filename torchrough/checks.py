"""Checks of plain arguments, and warnings that point at the user's own line."""

import datetime
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

_LIBRARY_FOLDERS = tuple(f"{os.sep}{name}{os.sep}" for name in ("torchsde", "torch"))
_DATES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


def as_number(name: str, value: object) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"`{name}` requires grad, but no gradient can reach it. Pass `{name}.detach()`.")
    if isinstance(value, (*_DATES, np.ndarray)) and _holds_dates(np.asarray(value)):
        _refuse_dates(name, np.asarray(value))
    is_array = isinstance(value, Tensor | np.ndarray) and value.ndim > 0
    if is_array or isinstance(value, bool) or not isinstance(value, numbers.Real | Tensor | np.ndarray):
        raise ValueError(f"`{name}` must be a number or a 0-d tensor, but got {value!r}.")
    if not math.isfinite(number := float(value)):
        raise ValueError(f"`{name}` must be finite, but got {number}.")
    return number


def as_positive(name: str, value: object) -> float:
    if (number := as_number(name, value)) <= 0:
        raise ValueError(f"`{name}` must be positive, but got {number}.")
    return number


def as_integer(name: str, value: object, minimum: int = 1) -> int:
    if type(value) is int and value >= minimum:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}, but got {value!r}.")
    return int(value)


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, but got {value!r}.")
    return bool(value)


def as_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}, but got {value!r}.")
    return value


def as_float_dtype(name: str, dtype: object) -> torch.dtype:
    if not isinstance(dtype, torch.dtype) or dtype not in (torch.float32, torch.float64):
        raise ValueError(f"{name} must be torch.float32 or torch.float64, but got {dtype}. Convert it.")
    return dtype


def as_real_tensor(name: str, value: object, list_dtype: torch.dtype | None = None) -> Tensor:
    """A tensor, array or nested list as a floating-point tensor. Floating-point tensors pass as they are."""
    tensor = value if isinstance(value, Tensor) else as_tensor(name, value, list_dtype)
    if tensor.is_complex():
        raise ValueError(f"`{name}` must be real, but has dtype {tensor.dtype}. Use `torch.view_as_real`.")
    return tensor if tensor.is_floating_point() else tensor.to(list_dtype or torch.get_default_dtype())


def as_tensor(name: str, value: object, list_dtype: torch.dtype | None) -> Tensor:
    """An array or nested list as a real or complex tensor. Lists and integers get the precision of `list_dtype`."""
    has_dtype, dtype = hasattr(value, "__array__"), list_dtype or torch.get_default_dtype()
    try:
        array = np.array(value, order="C")  # the copy also removes negative strides, which torch rejects
        if not (holds_dates := _holds_dates(array)):
            tensor = torch.from_numpy(array if has_dtype or array.dtype.kind == "c" else array.astype(np.float64))
    except (TypeError, ValueError, RuntimeError) as error:
        if "requires grad" in str(error):
            raise ValueError(
                f"`{name}` is a list that holds a tensor which requires grad. Make it one tensor with `torch.stack`, "
                "as in `torch.stack([learnt, torch.tensor(0.5)])`."
            ) from None
        raise ValueError(f"`{name}` must be a tensor, an array or a list of numbers: {error}") from None
    if holds_dates:
        _refuse_dates(name, array)
    if tensor.is_complex():
        return tensor if has_dtype else tensor.to(dtype.to_complex())
    return tensor if has_dtype and tensor.is_floating_point() else tensor.to(dtype)


def _holds_dates(array: np.ndarray) -> bool:
    if array.dtype.kind != "O":
        return array.dtype.kind in "Mm"
    return any(isinstance(item, _DATES) or hasattr(item, "to_timestamp") for item in array.flat)


def _refuse_dates(name: str, array: np.ndarray) -> NoReturn:
    raise ValueError(
        f"`{name}` must hold numbers, but got dates or durations, such as {array.flat[0] if array.size else array!r}. "
        "The unit of time is yours to choose: `(dates - dates[0]) / np.timedelta64(1, 'D')` counts days."
    )


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and is_library(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def is_library(filename: str) -> bool:
    return filename.startswith(PACKAGE_FOLDER) or any(part in filename for part in _LIBRARY_FOLDERS)
