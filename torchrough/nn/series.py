"""The features that a `NeuralRDE` computes for each window of a series: log-signatures and realised variance."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data import as_data
from ..drivers.path import PathDriver, last_seen, time_between
from ..lifts.geometric import log_signature

# A floor on the size of a change. It is just above float32's rounding of standardised data, and float64 uses it too.
_SMALLEST_CHANGE = 1e-6
_AVERAGE_WINDOWS = 4  # the time constant of the running average. Saved models depend on it
_LOG_OF_ZERO = -1e4  # its exponential is 0, but unlike -inf it gives an empty window a finite gradient


def log_signature_terms(x: Tensor, elapsed: Tensor, window: int, depth: int) -> Tensor:
    """The log-signature of each window, with time as the last channel. The shape is (batch, windows, terms)."""
    time_channel = (elapsed / window).log1p().to(x.dtype).to(x.device)
    path = torch.cat([x, time_channel.masked_fill(x.isnan().all(2), torch.nan)[..., None]], dim=2)
    first = path[:, :1].nan_to_num(0.0)
    path = torch.cat([first, path[:, 1:] if x.shape[1] > 1 else first], dim=1)
    ends = np.append(np.arange(0, path.shape[1] - 1, window), path.shape[1] - 1)
    return log_signature(PathDriver(path), ends, depth).transpose(0, 1)


def variation_terms(x: Tensor, elapsed: Tensor, window: int) -> Tensor:
    """Each window's variance level minus its running average. The shape is (batch, windows, channels).

    The level is asinh(log(variance) / 2), so that a constant or badly scaled channel stays about as large as the
    others. The average starts at 0, so the terms of a constant level sum to `_AVERAGE_WINDOWS` times that level.
    Without the average, the sum would grow without bound and dominate the other channels of a long series.
    """
    if x.shape[1] == 1:
        return torch.zeros_like(x)
    log_variances, shares = _log_variances(x, elapsed, window)
    levels, rates = (log_variances / 2).asinh(), shares / _AVERAGE_WINDOWS
    averages = _recurrence(1 - rates, rates * levels)
    return shares * (levels - _delayed(averages, 1, 0))


def _log_variances(x: Tensor, elapsed: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """The log of each window's mean of change² / duration, and the share of a full window that its changes span.

    A change runs from one observed value of a channel to the next, and belongs to the window in which it ends. So
    for a Brownian motion neither gaps nor uneven times bias the mean. A window with no change has a share of 0.
    """
    seen = ~x.isnan()
    previous = last_seen(seen)[:, :-1]
    is_change, previous = seen[:, 1:] & (previous >= 0), previous.clamp(min=0)
    values, later = x.masked_fill(~seen, 0), torch.arange(1, x.shape[1], device=x.device)[:, None].expand_as(previous)
    changes = values[:, 1:] - values.gather(1, previous)
    durations, rows = time_between(elapsed, previous, later, x.dtype).masked_fill(~is_change, 1), later - previous

    # Work in logarithms, because the squares overflow or underflow float32 long before the data do.
    log_squares = 2 * changes.hypot(changes.new_full((), _SMALLEST_CHANGE)).log()
    log_rates = (log_squares - durations.log()).masked_fill(~is_change, _LOG_OF_ZERO)
    counts = _by_window(is_change.to(x.dtype), window, 0).sum(2)
    log_variances = _by_window(log_rates, window, _LOG_OF_ZERO).logsumexp(2) - counts.clamp(min=1).log()
    shares = (_by_window(rows * is_change, window, 0).sum(2).to(x.dtype) / window).clamp(max=1)
    return log_variances, shares


def _recurrence(factors: Tensor, terms: Tensor) -> Tensor:
    """Solve y[k] = factors[k] y[k - 1] + terms[k] from y = 0, by a parallel scan in log2(windows) passes."""
    for power in range((terms.shape[1] - 1).bit_length()):
        terms = terms + factors * _delayed(terms, 2**power, 0)
        factors = factors * _delayed(factors, 2**power, 1)
    return terms


def _delayed(values: Tensor, windows: int, filling: float) -> Tensor:
    return pad(values, (0, 0, windows, 0), value=filling)[:, :-windows]


def _by_window(segments: Tensor, window: int, filling: float) -> Tensor:
    """From (batch, segments, channels) to (batch, windows, segments of a window, channels)."""
    size = min(window, segments.shape[1])
    return pad(segments, (0, 0, 0, -segments.shape[1] % size), value=filling).unflatten(1, (-1, size))


def elapsed_times(ts: object, absent: Tensor) -> Tensor:
    """Time since the first row, or 0 on an absent one, in float64 on the host, of shape (batch, length)."""
    if ts is None:
        return torch.arange(absent.shape[1], dtype=torch.float64, device="cpu").expand(absent.shape)
    data = as_data("ts", ts, may_pad=True)
    if (shape := data.values.shape) not in (absent.shape, absent.shape[1:]):
        raise ValueError(
            f"`ts` must have shape {tuple(absent.shape[1:])} or {tuple(absent.shape)}, but has {tuple(shape)}."
        )
    times, absent = data.up_to_a_level(-1).cpu().double().expand(absent.shape), absent.cpu()
    values, start = times.detach(), times.detach()[:, :1]
    latest = values.masked_fill(absent, -torch.inf).cummax(1).values.roll(1, 1)
    latest[:, 0] = -torch.inf
    wrong = ~absent & ~(values.isfinite() & (values >= start) & (values > latest))
    wrong[:, :1] |= ~start.isfinite()
    if wrong.any():
        path, row = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"`ts` must start finite and rise strictly over the observed rows, but series {path} has "
            f"{float(values[path, row])} at row {row}. Give each such row a time, sort them and drop repeats."
        )
    return (times - times[:, :1]).masked_fill(absent, 0)
