"""Checks of plain arguments, and warnings that point at the user's own line."""

import datetime
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

_LIBRARY_FOLDERS = tuple(f"{os.sep}{name}{os.sep}" for name in ("torchsde", "torch"))
_DATES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_CALENDAR_UNITS = ("datetime64[M]", "datetime64[Y]")  # whose differences have no length in days
PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


def as_number(name: str, value: object) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"`{name}` requires grad, but no gradient can reach it. Pass `{name}.detach()`.")
    if isinstance(value, (*_DATES, np.ndarray)):
        refuse_dates(name, np.asarray(value))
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


def refuse_dates(name: str, array: np.ndarray) -> None:
    """Raise if it holds dates or durations, with the conversion that works on their type."""
    kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    if not (found := {kind for kind in kinds if issubclass(kind, _DATES) or hasattr(kind, "start_time")}):
        return
    example = next((item for item in array.flat if type(item) in found), array)
    if array.ndim == 0:
        days = "duration" if isinstance(example, datetime.timedelta | np.timedelta64) else "(date - first_date)"
    elif hasattr(example, "start_time"):  # a pandas period
        days = "(np.array([date.start_time.asm8 for date in dates]) - min(dates).start_time.asm8)"
    elif getattr(example, "dtype", None) in _CALENDAR_UNITS:
        days = "(np.asarray(dates, 'datetime64[D]') - dates[0])"
    else:
        days = "(np.asarray(dates) - np.asarray(dates)[..., :1])"
    raise ValueError(
        f"`{name}` must hold numbers, but got dates or durations, such as {example}. The unit of time is yours to "
        f"choose: `{days} / np.timedelta64(1, 'D')` counts days."
    )


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and is_library(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def is_library(filename: str) -> bool:
    return filename.startswith(PACKAGE_FOLDER) or any(part in filename for part in _LIBRARY_FOLDERS)
