"""Times as float64 on the host, with the rounding error that they arrived with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .checks import as_number, warn
from .data import as_data
from .limits import MAX_STEPS, check_limit
from .torch_compat.functorch import outside_transforms

Array = NDArray[Any]
# What users may pass.
Time = float | Tensor
TimesLike = Sequence[Time] | Array | Tensor
Reals = float | Sequence[Any] | Array | Tensor

SINGLE_ROUNDING = 3 * float(np.finfo(np.float32).eps)
_DOUBLE_ROUNDING = 4 * float(np.finfo(np.float64).eps)
_DOUBLE_DRIFT = 1e-12  # of a float64 clock advanced by `t += dt`
_TOLERATED_GAP_ERROR = 1e-6  # relative, where float64 rounds integer times


@dataclass(frozen=True)
class Times:
    """A sequence of times, and the precision in which they were given."""

    values: Array
    single: bool = False  # whether they were given in float32

    @property
    def falling(self) -> bool:
        return self.values.item(-1) < self.values.item(0)

    def rising(self) -> "Times":
        return Times(self.values[::-1], self.single) if self.falling else self

    def negated(self) -> "Times":
        """-t for each time, in the order that keeps them rising or falling."""
        return Times(-self.values[::-1], self.single)

    def blurred_in(self, dtype: torch.dtype) -> bool:
        """Whether `dtype` would round these times by a visible part of their span, as float32 does timestamps."""
        if self.single or dtype == torch.float64:  # they are no finer than that already
            return False
        first, last = self.values[[0, -1]].tolist()
        return 0 < abs(last - first) < 1000 * torch.finfo(dtype).eps * max(abs(first), abs(last))

    def rounding(self, origin: float, spacing: Array | float, *, guess_single: bool = True) -> Array:
        """How far each time may lie from the point that it means, among points `spacing` apart."""
        scale = np.maximum(np.abs(self.values), abs(origin))
        double = _DOUBLE_ROUNDING * scale + _DOUBLE_DRIFT * np.abs(self.values - origin)
        if self.single:
            return np.minimum(SINGLE_ROUNDING * scale, spacing / 4)
        # `ts.double()` and `float(t)` hide float32 rounding. That is only a guess, so it moves times little.
        was_single = guess_single & (self.values.astype(np.float32) == self.values)
        guessed = np.minimum(SINGLE_ROUNDING * scale, spacing / 1000) * was_single
        return np.minimum(np.maximum(double, guessed), spacing / 4)


def as_times(ts: object, name: str = "ts", *, may_fall: bool = False, may_tie: bool = False) -> Times:
    """Check a sequence of times, which must be monotonic."""
    if isinstance(ts, list | tuple) and any(isinstance(t, Tensor) for t in ts):
        times = scalar_times(**{f"{name}[{index}]": t for index, t in enumerate(ts)})
    else:
        if isinstance(ts, Tensor) and ts.requires_grad:
            raise ValueError(f"`{name}` requires grad, but no gradient can reach times. Pass `{name}.detach()`.")
        with outside_transforms():
            times = _as_float64(name, ts)
    values = times.values
    if values.ndim == 1 and len(values) > 1 and _rise_strictly(values):
        return times
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"`{name}` must be a 1-d sequence of times, but has shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` must be finite, but holds {values[~np.isfinite(values)][0]}.")
    gaps = values[:-1] - values[1:] if may_fall and times.falling else values[1:] - values[:-1]
    if (wrong := gaps < 0 if may_tie else gaps <= 0).any():
        index, strictly = int(np.argmax(wrong)), "" if may_tie else "strictly "
        raise ValueError(
            f"`{name}` must be {strictly}increasing{f' or {strictly}decreasing' if may_fall else ''}, but "
            f"{name}[{index}] = {values[index]} is followed by {values[index + 1]}. "
            f"Sort it{'' if may_tie else ' and drop repeats'}."
        )
    return times


def _as_float64(name: str, ts: object) -> Times:
    if isinstance(ts, list | tuple) and ts and set(map(type, ts)) <= {int, float} and -1e15 < ts[0] < 1e15:
        return Times(np.array(ts, np.float64))  # the usual case, which is worth its speed
    data = as_data(name, ts)
    values = data.values.cpu().double().numpy().copy()
    if data.remainders is not None and values.ndim == 1:
        errors = np.diff(data.remainders.numpy())
        if (lost := np.abs(errors) > _TOLERATED_GAP_ERROR * np.abs(gaps := np.diff(values))).any():
            index = int(lost.argmax())
            message = (
                f"`{name}` holds integers as large as {values[index]:.3g}, and float64 would change the gap after "
                f"{name}[{index}] by {abs(errors[index]):.0f}. Count from the first: "
                f"`np.asarray({name}) - np.asarray({name})[0]`."
            )
            if not gaps[lost].all():
                raise ValueError(message)
            warn(message)
    return Times(values, data.dtype not in (None, torch.float64))


def _rise_strictly(values: Array) -> bool:
    """And are finite. NaN fails any comparison."""
    first, last = values.item(0), values.item(-1)
    return -math.inf < first < last < math.inf and (len(values) == 2 or bool((values[:-1] < values[1:]).all()))


def scalar_times(**named: object) -> Times:
    values = np.array([as_number(name, value) for name, value in named.items()])
    dtypes = "".join([str(value.dtype) for value in named.values() if hasattr(value, "dtype")])
    return Times(values, "float32" in dtypes or "float16" in dtypes)


def as_tensor_like(values: Array, like: Tensor) -> Tensor:
    """In the dtype of `like` and on its device, which may have no float64. It may share the array's memory."""
    tensor = torch.from_numpy(values)
    tensor = tensor if tensor.dtype is like.dtype else tensor.to(like.dtype)
    return tensor if like.is_cpu else tensor.to(like.device)


def count_steps(span: float, dt: float, slack: float = 0.0) -> int:
    """The fewest equal steps that cover `span` and are no longer than `dt`, rounding apart."""
    ratio = (span - slack) / dt
    check_limit(f"steps of dt={dt}", ratio, MAX_STEPS, "Use a larger `dt`, or solve in pieces.")
    nearest = round(ratio)
    return max(1, nearest if abs(ratio - nearest) <= SINGLE_ROUNDING * ratio else math.ceil(ratio))


def subdivide(times: Array, counts: Array) -> Array:
    """Cut the i-th interval of `times` into `counts[i]` equal parts."""
    owner = np.repeat(np.arange(len(counts)), counts)
    part = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(times[owner] + np.diff(times)[owner] * (part / counts[owner]), times[-1])


def are_nodes(nodes: Array, times: Array) -> bool:
    """Whether each of the rising `times` is one of the sorted `nodes`."""
    if times is nodes or (
        len(times) > 2 and np.array_equal(nodes[nodes.searchsorted(times[0]) :][: len(times)], times)
    ):
        return True  # neighbours, as with an output at every step, need no search
    return bool((nodes.take(nodes.searchsorted(times), mode="clip") == times).all())


def nearest(points: Array, values: Array) -> Array:
    """The index of the nearest of the sorted `points` to each value."""
    right = np.minimum(np.searchsorted(points, values), len(points) - 1)
    left = np.maximum(right - 1, 0)
    return np.where(values - points[left] < points[right] - values, left, right)
