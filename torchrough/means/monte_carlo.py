"""A mean over any number of paths, in bounded memory and across processes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import as_flag, as_integer, warn
from ..drivers.polygonal import PolygonalDriver
from ..drivers.polygonal_path import PolygonalPath
from ..limits import MAX_PATHS, check_limit
from ..untraced import untraced
from .chunks import NEVER_READS, Moments, Source, Statistic, evaluate, evaluate_recording_use, first_not_finite, merged
from .sobol import Scrambles, ScrambleSums


class Estimate(NamedTuple):
    """A mean and its standard error, in float64 on the host and in the shape of one path's statistic."""

    mean: Tensor
    standard_error: Tensor


class _Summary(NamedTuple):
    moments: Moments
    scrambles: ScrambleSums | None

    def merged(self, other: "_Summary") -> "_Summary":
        return _Summary(self.moments.merged(other.moments), merged([self.scrambles, other.scrambles]))


@untraced
def monte_carlo(
    statistic: Statistic,
    bm: PolygonalPath[Any],
    paths: float,
    *,
    sobol: bool = False,
    progress: bool = True,
    distributed: bool = True,
) -> Estimate:
    """The mean of `statistic` over `paths` paths of the law and the seed of `bm`, with its standard error.

    If `torch.distributed` is initialised, every rank must call this, with a driver of one law. They share the
    chunks, use rank 0's seed, and all get the result. Neither the chunk size nor the number of ranks changes it
    beyond rounding, unless the statistic draws random numbers of its own.

    Args:
        statistic: Maps a driver to a tensor (batch, ...), with one row for each path. It runs without grad.
        bm: A random driver of ours, of shape (batch, channels), which is left as it is. Its batch is the size of a
            chunk: `statistic` always gets a driver of the same shape.
        paths: How many, from the driver's `first_path` on: a whole number, such as 10_000 or 1e4.
        sobol: Take each channel's 16 leading principal components from scrambled Sobol points, which often lowers the
            error. Each path keeps its law. The error is estimated from 32 independent scrambles, and falls
            fastest if `paths` is a power of two.
        progress: Show a progress bar, on rank 0.
        distributed: Whether the ranks share the work. With False, this process works alone.

    Returns:
        The named pair `mean`, `standard_error`, in float64 on the host and in the shape of one path's statistic.
        A component that was 0 on every path, or 1, has the error 1 / paths: it may be an event that was never seen.
    """
    from tqdm.auto import tqdm

    count = as_integer("paths", int(paths) if isinstance(paths, float) and paths.is_integer() else paths, minimum=2)
    check_limit("paths", count, MAX_PATHS, "Ask for fewer `paths`.")
    source = Source.agreed(statistic, bm, distributed, paths=count, sobol=as_flag("sobol", sobol))
    driver, entropy, first_path, ranks, _ = source
    scrambles = Scrambles(entropy, first_path, driver.channels, count) if sobol else None

    def summary_from(start: int) -> _Summary:
        leading = None if scrambles is None else scrambles.leading(start, driver.batch)
        chunk = driver.other_paths(entropy, first_path + start, driver.batch, leading=leading)
        if start == 0:
            values = _first_values(statistic, source, chunk, count)[:count]
        else:
            values = evaluate(statistic, source.as_path(chunk))[: count - start]
        if (row := first_not_finite(values)) is not None:
            path = first_path + start + row
            fix = "Look at the driver that it gets." if sobol else f"Look at it with `first_path={path}`."
            raise ValueError(f"`statistic` is not finite on path {path}. {fix}")
        return _Summary(Moments.of(values), ScrambleSums.of(values, start) if sobol else None)

    def own_share() -> _Summary | None:
        starts = range(0, count, driver.batch)[ranks.own :: ranks.count]
        hidden = not as_flag("progress", progress) or ranks.own > 0
        return merged(map(summary_from, tqdm(starts, unit="chunk", disable=hidden)))

    total = merged(ranks.run(own_share))
    assert total is not None
    moments = total.moments
    error = (moments.squares / float(count * (count - 1))).sqrt()
    if total.scrambles is not None:
        error = total.scrambles.standard_error(count)
    return Estimate(moments.mean, error.masked_fill(moments.is_unseen_event, 1 / count))


def _first_values(statistic: Statistic, source: Source, chunk: PolygonalDriver, paths: int) -> Tensor:
    """Also check that the statistic reads its driver. If not, it may still draw new noise of its own each time."""
    values, use = evaluate_recording_use(statistic, source, chunk)
    if use.times or first_not_finite(values) is not None:
        return values
    values, varies = values.clone(), bool((values != values[:1]).any())  # the statistic may reuse one buffer
    if varies and paths > len(values):
        following = source.driver.other_paths(source.entropy, source.first_path + len(values), len(values))
        if torch.equal(values, evaluate(statistic, source.as_path(following))):
            raise ValueError(NEVER_READS.format("and so repeats the same values in every chunk"))
    warn(NEVER_READS.format("so the standard error holds only if all its noise is new in every chunk"))
    return values
