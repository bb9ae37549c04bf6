"""A mean over any number of paths, in bounded memory and across processes."""

from typing import Any, NamedTuple

from torch import Tensor

from ..checks import as_flag, as_integer
from ..drivers.polygonal_path import PolygonalPath
from ..untraced import untraced
from .chunks import Moments, Source, Statistic, evaluate, first_not_finite, merged


class Estimate(NamedTuple):
    """A mean and its standard error, in float64 on the host and in the shape of one path's statistic."""

    mean: Tensor
    standard_error: Tensor


@untraced
def monte_carlo(statistic: Statistic, bm: PolygonalPath[Any], paths: int, *, progress: bool = True) -> Estimate:
    """The mean of `statistic` over `paths` paths of the law and the seed of `bm`, with its standard error.

    If `torch.distributed` is initialised, every rank must call this, with a driver of one law. They share the
    chunks, use rank 0's seed, and all get the result. Neither the chunk size nor the number of ranks changes it
    beyond rounding.

    Args:
        statistic: Maps a driver to a tensor (batch, ...), with one row for each path. It runs without grad.
        bm: A random driver of ours, of shape (batch, channels), which is left as it is. Its batch is the size of a
            chunk: `statistic` always gets a driver of the same shape.
        paths: How many, from the driver's `first_path` on.
        progress: Show a progress bar, on rank 0.

    Returns:
        The named pair `mean`, `standard_error`, in float64 on the host and in the shape of one path's statistic.
    """
    from tqdm.auto import tqdm

    paths = as_integer("paths", paths, minimum=2)
    source = Source.agreed(statistic, bm, paths=paths)
    driver, entropy, first_path, ranks, _ = source

    def moments_from(start: int) -> Moments:
        chunk = source.as_path(driver.other_paths(entropy, first_path + start, driver.batch))
        values = evaluate(statistic, chunk)[: paths - start]
        if (row := first_not_finite(values)) is not None:
            path = first_path + start + row
            raise ValueError(f"`statistic` is not finite on path {path}. Look at it with `first_path={path}`.")
        return Moments.of(values)

    def own_share() -> Moments | None:
        starts = range(0, paths, driver.batch)[ranks.own :: ranks.count]
        hidden = not as_flag("progress", progress) or ranks.own > 0
        return merged(map(moments_from, tqdm(starts, unit="chunk", disable=hidden)))

    total = merged(ranks.run(own_share))
    assert total is not None
    return Estimate(total.mean, (total.squares / (paths * (paths - 1))).sqrt())
