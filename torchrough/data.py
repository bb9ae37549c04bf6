"""The one conversion of users' data, in any form, to tensors. It keeps what is missing, and loses no change.

pandas is never imported here: a program that passes a frame has imported it already.
"""

import functools
import itertools
import math
import numbers
import reprlib
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor
from torch.nn.utils.rnn import PackedSequence, pad_sequence, unpack_sequence

from .checks import refuse_dates
from .derivatives.transforms import holds_anywhere, is_tracked, unwrapped
from .limits import MAX_VALUES, check_limit
from .precision import undo_autocast
from .torch_compat.functorch import outside_transforms

_EXACT_INTEGERS = 2**53  # float64 holds all below this
_FORMS = "`{}` must be a tensor, an array, a DataFrame or a list of numbers"
_HOST = torch.device("cpu")


class Data(NamedTuple):
    """Numbers in a precision that keeps their differences. NaN means missing."""

    values: Tensor
    dtype: torch.dtype | None = None  # as given; lists and integers have none
    device: torch.device = _HOST  # as given. Integers are converted on the host, since a device may have no float64
    remainders: Tensor | None = None  # what float64 rounds off large integers, such as Unix nanoseconds

    def up_to_a_level(self, axis: int) -> Tensor:
        """The values, less their first along `axis` if only that keeps their differences."""
        if self.remainders is None:
            return self.values
        first_seen = (~self.values.isnan()).byte().argmax(axis, keepdim=True)
        return self.values - self.values.gather(axis, first_seen) + self.remainders


def as_tensor(name: str, value: object, list_dtype: torch.dtype | None) -> Tensor:
    """A real or complex tensor, for a start or a setting. Lists and integers get the precision of `list_dtype`."""
    data, dtype = _converted(name, value), list_dtype or torch.get_default_dtype()
    if not isinstance(value, Tensor) and is_tracked(data.values):  # a copy would miss an optimiser's steps
        raise ValueError(
            f"`{name}` is a list that holds a tensor which requires grad. Make it one tensor with `torch.stack`, "
            "as in `torch.stack([learnt, torch.tensor(0.5)])`."
        )
    return data.values.to(data.dtype or (dtype.to_complex() if data.values.is_complex() else dtype)).to(data.device)


def as_real_tensor(name: str, value: object) -> Tensor:
    """For a setting. A floating-point tensor passes as it is, and lists and integers become float64."""
    return _real(name, as_tensor(name, value, torch.float64))


def as_finite_tensor(name: str, value: object) -> Tensor:
    """As `as_real_tensor`, for data in which nothing may be missing."""
    if (index := _first_true(~(tensor := as_real_tensor(name, value)).isfinite())) is not None:
        raise ValueError(f"`{name}` is missing or infinite at index {index}. Pass only times at which all are known.")
    return tensor


def as_data(name: str, value: object, *, may_pad: bool = False) -> Data:
    """Real numbers of any shape. With `may_pad`, a list's items may differ in length, and get NaN at their ends."""
    _real(name, (data := _converted(name, value, may_pad)).values)
    return data


def as_series(name: str, value: object, shape: str = "(batch, length, channels)", may_be_flat: bool = False) -> Data:
    """A batch of series, of finite or missing values. `shape` is for an error.

    A pandas frame is one series, and so is a vector if it `may_be_flat`.
    """
    if _is_table(value):
        one = as_data(name, _as_frame(value))
        data = _stacked(name, [one])._replace(dtype=one.dtype)
    else:
        if isinstance(value, list | tuple) and any(map(_is_table, value)):
            value = list(map(_as_frame, value))
        data = as_data(name, value, may_pad=True)
        if may_be_flat and data.values.ndim == 1:
            data = _stacked(name, [_stacked(name, [data], axis=1)])._replace(dtype=data.dtype)
    if (values := undo_autocast(data.values)).ndim != 3:
        fix = _how_to_add_axes(name, value, values.ndim)
        raise ValueError(f"`{name}` must have shape {shape}, but has shape {tuple(values.shape)}.{fix}")
    check_limit(f"values in `{name}`", values.numel(), MAX_VALUES, "Pass fewer series at a time.")
    check_no_infinity(name, values)
    return data if values is data.values else data._replace(values=values, dtype=data.dtype and values.dtype)


def check_no_infinity(name: str, values: Tensor) -> None:
    """The sum is ten times quicker than the search, but may overflow."""
    if holds_anywhere(~values.detach().nansum().isfinite()) and (index := _first_true(values.isinf())) is not None:
        raise ValueError(f"`{name}` is infinite at index {index} in {values.dtype}. Use NaN to mark a missing value.")


def _first_true(condition: Tensor) -> tuple[int, ...] | None:
    if not holds_anywhere(condition):
        return None
    with outside_transforms():
        return tuple(unwrapped(condition).nonzero()[0].tolist())


def _how_to_add_axes(name: str, value: Any, ndim: int) -> str:
    is_list = isinstance(value, Sequence) or getattr(value, "is_nested", False) or getattr(value, "dtype", 0) == "O"
    if is_list or not isinstance(value, Tensor | np.ndarray):  # `np.asarray` would drop masks
        both, batch, channel = f"[[[x] for x in {name}]]", f"[{name}]", f"[[[x] for x in row] for row in {name}]"
    else:
        both, batch, channel = f"{name}[None, :, None]", f"{name}[None]", f"{name}[..., None]"
    if ndim != 2:
        return f" Write `{both}` for one series of one channel." if ndim == 1 else ""
    if is_list and len(set(map(len, value))) > 1:
        return f" Write `{channel}` for series of one channel."
    return f" Write `{batch}` for one series, or `{channel}` for a batch of one channel."


def _real(name: str, tensor: Tensor) -> Tensor:
    if tensor.is_complex():
        raise ValueError(
            f"`{name}` must be real, but has dtype {tensor.dtype}. Give its real and imaginary parts separately."
        )
    return tensor


def _converted(name: str, value: Any, may_pad: bool = False) -> Data:
    if isinstance(value, Tensor):
        return _of_tensor(name, value, may_pad)
    if _is_pandas(value, "DataFrame"):
        return _of_frame(name, value)
    if isinstance(value, PackedSequence):
        return _of_list(name, unpack_sequence(value), may_pad)
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | memoryview):
        return _of_list(name, value, may_pad)
    if hasattr(getattr(value, "dtype", None), "na_value"):  # pandas would make nullable integers with a gap float64
        value = np.asarray(value if value.dtype.kind == "f" else value.astype(object))
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{_FORMS.format(name)}, but is a {type(value).__name__}: {error}") from None
    if _holds_sequences(array):
        return _of_list(name, array.tolist(), may_pad)
    data = _of_array(name, array)
    return data if hasattr(value, "__array__") else data._replace(dtype=None)


def _of_tensor(name: str, tensor: Tensor, may_pad: bool) -> Data:
    if tensor.is_nested:
        parts = [_converted(name, part) for part in tensor.unbind()]
        return _stacked(name, parts, may_pad)._replace(dtype=parts[0].dtype)
    if tensor.layout is not torch.strided:
        raise ValueError(f"`{name}` is a sparse tensor. If its absent entries are zeros, pass `{name}.to_dense()`.")
    if isinstance(tensor, MaskedTensor):  # torch's mask marks what is present, and NumPy's what is missing
        data = _converted(name, tensor.get_data())
        return data._replace(values=data.values.where(tensor.get_mask().to(data.values.device), math.nan))
    if tensor.is_floating_point() or tensor.is_complex():
        return Data(tensor, tensor.dtype, tensor.device)
    values = tensor.cpu().double()
    if holds_anywhere(values.abs() >= _EXACT_INTEGERS):
        return _of_array(name, tensor.cpu().numpy())._replace(device=tensor.device)
    return Data(values, None, tensor.device)


def _of_list(name: str, items: Sequence[Any], may_pad: bool) -> Data:
    shape, leaves = [len(items)], list(items)
    while (kinds := set(map(type, leaves))) and kinds <= {list, tuple} and len(lengths := set(map(len, leaves))) == 1:
        shape, leaves = [*shape, *lengths], list(itertools.chain.from_iterable(leaves))
    if kinds <= {float} or (kinds <= {int, bool} and max(max(leaves), -min(leaves)) < _EXACT_INTEGERS):
        return Data(torch.from_numpy(np.array(leaves, np.float64).reshape(shape)))
    if not any(map(_is_sequence_type, kinds)):
        return _of_array(name, np.fromiter(leaves, object, len(leaves)).reshape(shape))
    _check_column_order(name, [list(item.columns) for item in items if _is_pandas(item, "DataFrame")])
    return _stacked(name, [_converted(f"{name}[{index}]", item) for index, item in enumerate(items)], may_pad)


def _of_frame(name: str, frame: Any) -> Data:
    if frame.index.nlevels > 1 and frame.index.get_level_values(0).nunique() > 1:
        raise ValueError(
            f"`{name}` is a DataFrame whose index has {frame.index.nlevels} levels, so it may hold many series. If the "
            f"first level names the series, pass `[series for _, series in {name}.groupby(level=0, sort=False)]`."
        )
    columns = []
    for label, column in frame.items():
        if column.dtype == object and _holds_sequences(column.to_numpy()):
            raise ValueError(
                f"`{name}` is a DataFrame whose cells hold whole series, as in sktime's nested format. Pass "
                f"`[np.stack(list(row), axis=1) for row in {name}.to_numpy()]`."
            )
        try:
            columns.append(_converted(f"{name}[{label!r}]", column))
        except ValueError as error:
            raise ValueError(
                f"{error} To leave it out, replace the frame with `{name}.drop(columns={[label]!r})`."
            ) from None
    data, dtypes = _stacked(name, columns, axis=1), [column.dtype for column in columns if column.dtype]
    return data._replace(dtype=functools.reduce(torch.promote_types, dtypes) if dtypes else None)


def _of_array(name: str, given: np.ndarray) -> Data:
    array, missing = np.asarray(np.ma.getdata(given)), np.ma.getmask(given)
    if array.dtype.names:
        fix = f"np.ma.stack([{name}[field] for field in {name}.dtype.names], axis=-1)"
        raise ValueError(
            f"`{name}` is a structured array, with the fields {array.dtype.names}. Replace it with `{fix}`."
        )
    refuse_dates(name, array)
    if array.dtype.kind in "fc":  # of up to double precision, in this machine's byte order
        size = min(array.itemsize, 8 if array.dtype.kind == "f" else 16)
        values = array.astype(f"{array.dtype.kind}{size}", order="C")
    else:
        values = _as_doubles(name, array if missing is np.ma.nomask else np.where(missing, array.dtype.type(), array))
    values[missing] = np.nan
    tensor = torch.from_numpy(values)
    if array.dtype.kind in "fc":
        return Data(tensor, tensor.dtype)
    if not (large := np.abs(values) >= _EXACT_INTEGERS).any():
        return Data(tensor)
    remainders = np.zeros(values.shape)
    remainders[large] = [int(x) - int(float(x)) if isinstance(x, numbers.Integral) else 0 for x in array[large]]
    return Data(tensor, remainders=torch.from_numpy(remainders) if remainders.any() else None)


def _as_doubles(name: str, array: np.ndarray) -> np.ndarray:
    """Integers, booleans, or any Python objects that are numbers or mark a gap."""
    kinds = set(map(type, array.flat)) if array.dtype == object else set()
    if gaps := kinds & {type(getattr(sys.modules.get("pandas"), "NA", np.ma.masked)), type(np.ma.masked)}:
        items = (None if type(item) in gaps else item for item in array.flat)
        array = np.fromiter(items, object, array.size).reshape(array.shape)
    dtype = complex if any(issubclass(kind, complex | np.complexfloating) for kind in kinds) else float
    try:
        return array.astype(dtype, order="C")
    except (TypeError, ValueError, OverflowError):
        item = next(item for item in array.ravel().tolist() if not _is_number(item))
    raise ValueError(
        f"{_FORMS.format(name)}, but {'holds' if array.ndim else 'is'} the {type(item).__name__} {reprlib.repr(item)}."
    )


def _stacked(name: str, parts: list[Data], may_pad: bool = False, axis: int = 0) -> Data:
    if not parts:
        raise ValueError(f"`{name}` is empty. Give it at least one series, of at least one channel.")
    shapes = [tuple(part.values.shape) for part in parts]
    fixed = [(len(shape), shape[may_pad:]) for shape in shapes]
    if (other := next((place for place, each in enumerate(fixed) if each != fixed[0]), None)) is not None:
        looks_transposed = may_pad and {shape[:-1] for shape in shapes} == {shapes[0][:1]} != {()}
        fix = f" If each is (channels, length), pass `[series.T for series in {name}]`." if looks_transposed else ""
        raise ValueError(
            f"`{name}` must be a list of numbers, or of items of one shape{' but for their length' * may_pad}, but has "
            f"items of shapes {shapes[0]} and {shapes[other]}.{fix}"
        )
    longest = max(shapes)
    check_limit(f"values in `{name}`", len(parts) * math.prod(longest), MAX_VALUES, "Pass fewer series at a time.")
    if len(devices := {part.device for part in parts} - {_HOST}) > 1:
        raise ValueError(f"`{name}` holds tensors on {sorted(map(str, devices))}. Move them to one device.")
    dtype = functools.reduce(torch.promote_types, (part.values.dtype for part in parts))
    on_host = any(part.values.is_cpu for part in parts)

    def stack(tensors: list[Tensor], filling: float) -> Tensor:
        tensors = [(x.cpu() if on_host else x).to(dtype) for x in tensors]
        if min(shapes) == longest:
            return torch.stack(tensors, axis)
        return pad_sequence(tensors, batch_first=True, padding_value=filling)

    data = Data(stack([part.values for part in parts], math.nan), None, next(iter(devices), _HOST))
    if all(part.remainders is None for part in parts):
        return data
    remainders = [torch.zeros_like(part.values) if part.remainders is None else part.remainders for part in parts]
    return data._replace(remainders=stack(remainders, 0.0))


def _check_column_order(name: str, labels: list[list[Any]]) -> None:
    first, *others = labels or [[]]
    if other := next((columns for columns in others if columns != first and set(columns) == set(first)), None):
        raise ValueError(
            f"`{name}` holds frames with the columns {first} and {other}, but channels are read by position. Pass "
            f"`[frame[{first}] for frame in {name}]`."
        )


def _is_pandas(value: object, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def _is_table(value: Any) -> bool:
    return _is_pandas(value, "DataFrame") or (_is_pandas(value, "Series") and not _holds_sequences(value.to_numpy()))


def _as_frame(value: Any) -> Any:
    return value.to_frame() if _is_pandas(value, "Series") else value


def _is_sequence_type(kind: type) -> bool:
    return hasattr(kind, "__len__") and not issubclass(kind, str | bytes | dict | set | type(np.ma.masked))


def _holds_sequences(array: np.ndarray) -> bool:
    return array.dtype == object and array.ndim > 0 and any(map(_is_sequence_type, set(map(type, array.flat))))


def _is_number(item: Any) -> bool:
    try:
        return item is None or complex(item) is not None
    except (TypeError, ValueError, OverflowError):
        return False
