"""`estimate_hurst`: from users' series to their fits, with a warning where fBm does not describe them."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ..checks import as_flag, as_positive, warn
from ..data import as_series
from ..times import Array, Reals, Time
from ..torch_compat.functorch import inside_vmap, outside_transforms
from ..untraced import untraced
from .likelihood import Likelihood, likelihood_for, usable_length
from .profile import Fit

_FEWEST_VALUES = 8
_EDGE = 0.02
_TREND_DEVIANCE = 32  # by chance, removing a line gains this on fewer than one series in 100,000


@dataclass(frozen=True, eq=False)
class HurstEstimate:
    """What `estimate_hurst` found. Each tensor has the shape (batch, channels).

    Attributes:
        hurst: The Hurst index of greatest likelihood, from 0.001 to 0.999.
        standard_error: The root mean square distance of H from that, weighted by its likelihood.
        scale: An increment over `dt` has the standard deviation `scale * dt**hurst`, without the noise.
        noise: The standard deviation of the measurement noise in one value; 0 unless it was fitted.
    """

    hurst: Tensor
    standard_error: Tensor
    scale: Tensor
    noise: Tensor


@untraced
def estimate_hurst(values: Reals, dt: Time = 1.0, *, noise: bool = False) -> HurstEstimate:
    """Fit `level + scale * X(t)` to each channel of each series, where X is fBm of unknown Hurst index.

    The likelihood is exact up to 256 increments. Past that it is Whittle's approximation, for all but the 64 lowest
    frequencies, and up to 4% of the first values are left out to suit the FFT. A series that is constant, or has fewer
    than 8 values, gets NaN and a warning. If all are such, it raises.

    Args:
        values: The path's values at even times, and not its increments: (batch, length, channels) in any form that
            `PathDriver` takes, or one series of shape (length,). Values may be missing at the ends of a series, as for
            unequal lengths, but not inside it.
        dt: The time between two values. It changes only `scale`.
        noise: Whether to fit independent errors of measurement too, which otherwise bias H downwards.

    Returns:
        A `HurstEstimate`, in the dtype and on the device of `values`. It has no gradient.
    """
    dt, noise = as_positive("dt", dt), as_flag("noise", noise)
    if inside_vmap():
        raise ValueError("`estimate_hurst` cannot run under `vmap`. It is batched: pass all series at once.")
    data = as_series("values", values, "(batch, length, channels) or (length,)", may_be_flat=True)
    batch, length, channels = data.values.shape
    if length < _FEWEST_VALUES or not batch * channels:
        raise ValueError(
            f"`values` must have shape (batch, length, channels) with length >= {_FEWEST_VALUES}, but has shape "
            f"{tuple(data.values.shape)}. For the output of a solve, pass `ys.transpose(0, 1)`."
        )
    with outside_transforms():
        series = data.up_to_a_level(1).detach().cpu().double().numpy().swapaxes(1, 2).reshape(-1, length)
    starts, lengths = _observed_spans(series, channels)
    ranges = np.fmax.reduce(series, axis=1) - np.fmin.reduce(series, axis=1)
    usable = _usable(lengths, ranges, channels)

    fits = np.full((2, len(Fit._fields), len(series)), np.nan)
    distinct, places = np.unique(lengths, return_inverse=True)
    sizes = np.array(list(map(usable_length, distinct.tolist())))[places]
    for size in np.unique(sizes[usable]).tolist():
        members, spans = np.flatnonzero(usable & (sizes == size)), sliding_window_view(series, size, axis=1)
        fits[..., members] = _fits(likelihood_for(size, noise), spans, members, starts + lengths - size, ranges)
    fit, without_trend = (Fit(*each) for each in fits)
    _warn_of_misfit(fit, without_trend, channels)

    dtype = torch.promote_types(data.dtype or torch.get_default_dtype(), torch.float32)
    results = fit.hurst, fit.standard_error, fit.scale / dt**fit.hurst, fit.noise
    return HurstEstimate(*(torch.from_numpy(x.reshape(batch, -1).copy()).to(dtype).to(data.device) for x in results))


def _fits(likelihood: Likelihood, spans: Array, members: Array, starts: Array, ranges: Array) -> tuple[Fit, Fit]:
    """With and without any trend, for the series `spans[i, starts[i]]` whose i are `members`."""

    def read(block: slice) -> Array:
        series = spans[(rows := members[block]), starts[rows]]
        series -= series[:, :1].copy()
        series /= ranges[rows, None]  # so that no square overflows
        return series

    fit, detrended = likelihood.fits(read, len(members))
    return fit._replace(scale=fit.scale * ranges[members], noise=fit.noise * ranges[members]), detrended


def _observed_spans(series: Array, channels: int) -> tuple[Array, Array]:
    """The first index and the number of values of each series."""
    if not (missing := np.isnan(series)).any():
        return np.zeros(len(series), int), np.full(len(series), series.shape[1])
    seen = ~missing
    starts, lengths = seen.argmax(1), seen.sum(1)
    if (has_gap := (lengths > 0) & (starts + lengths + seen[:, ::-1].argmax(1) < series.shape[1])).any():
        first = has_gap.argmax()
        raise ValueError(
            f"`values` has gaps inside {_which(has_gap, channels)}, at index "
            f"{starts[first] + seen[first, starts[first] :].argmin()}. Filling a gap would bias H. Pass the stretches "
            "between the gaps as separate series, or drop the rows if no time passes in them, as when a market is shut."
        )
    return starts, lengths


def _usable(lengths: Array, ranges: Array, channels: int) -> Array:
    usable = (lengths >= _FEWEST_VALUES) & (ranges > 0)
    need = f"H needs a series that is not constant, of at least {_FEWEST_VALUES} values"
    if not usable.any():
        raise ValueError(f"{need}, but `values` has none: the longest has {lengths.max()}. Pass one that moves.")
    if not usable.all():
        warn(f"{need}. The estimate is NaN for {_which(~usable, channels)}.")
    return usable


def _warn_of_misfit(fit: Fit, without_trend: Fit, channels: int) -> None:
    has_trend = fit.deviance - without_trend.deviance > _TREND_DEVIANCE
    if (at_edge := (fit.hurst < _EDGE) | (fit.hurst > 1 - _EDGE)).any():
        warn(
            f"H is at the edge of (0, 1) for {_which(at_edge, channels)}: it is {fit.hurst[at_edge][0]:.3f}. The "
            "values may be increments, whose cumulative sum is the path, or mostly noise. Or they may have a trend, or "
            "be smoother than any fBm. Check too that time is the second of three axes."
        )
    if (inside := has_trend & ~at_edge).any():
        warn(
            f"A trend seems to bias H for {_which(inside, channels)}: it is {fit.hurst[inside][0]:.3f}, and "
            f"{without_trend.hurst[inside][0]:.3f} without a straight line. Subtract the trend. Errors of "
            "measurement can look like one too, unless `noise=True` fits them."
        )


def _which(chosen: Array, channels: int) -> str:
    if len(chosen) == 1:
        return "the series"
    series, channel = divmod(int(chosen.argmax()), channels)
    return f"{chosen.sum():,} of {len(chosen):,} series, first `values[{series}, :, {channel}]`"
