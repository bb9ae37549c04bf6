"""A mean over any number of paths, in bounded memory and across processes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .checks import as_flag, as_integer
from .drivers.adapters import as_polygonal
from .ranks import Ranks
from .untraced import untraced


class Estimate(NamedTuple):
    """A mean and its standard error, in float64 on the host and in the shape of one path's statistic."""

    mean: Tensor
    standard_error: Tensor


class _Moments(NamedTuple):
    paths: int
    mean: Tensor
    squares: Tensor  # the sum of squared deviations from the mean

    @classmethod
    def of(cls, values: Tensor) -> "_Moments":
        mean = values.mean(0)
        return cls(len(values), mean, (values - mean).square().sum(0))

    def merged(self, other: "_Moments | None") -> "_Moments":
        """Chan's update, which subtracts no two large sums."""
        if other is None:
            return self
        if other.mean.shape != self.mean.shape:
            raise ValueError(
                f"`statistic` must return one shape for each path, on all ranks, but returned "
                f"{tuple(self.mean.shape)} and {tuple(other.mean.shape)}."
            )
        paths, gap = self.paths + other.paths, other.mean - self.mean
        between = gap.square() * (self.paths * other.paths / paths)
        return _Moments(paths, self.mean + gap * (other.paths / paths), self.squares + other.squares + between)


@untraced
def monte_carlo(statistic: Callable[[Any], Tensor], bm: Any, paths: int, *, progress: bool = True) -> Estimate:
    """The mean of `statistic` over `paths` paths of the law and the seed of `bm`, with its standard error.

    If `torch.distributed` is initialised, every rank must call this, with a driver of one law. They share the
    chunks, use rank 0's seed, and all get the result. Neither the chunk size nor the number of ranks changes it
    beyond rounding.

    Args:
        statistic: Maps a driver to a tensor (batch, ...), with one row for each path. It runs without grad.
        bm: A `FractionalBrownianInterval` or `GaussianDriver` of shape (batch, channels), which is left as it
            is. Its batch is the size of a chunk: `statistic` always gets a driver of the same shape.
        paths: How many, from the driver's `first_path` on.
        progress: Show a progress bar, on rank 0.
    """
    from tqdm.auto import tqdm

    if (driver := as_polygonal(bm)) is None or driver.seed is None or not driver.shape:
        raise ValueError(f"`bm` must be a batched FractionalBrownianInterval or GaussianDriver, but got {bm!r}.")
    if not callable(statistic):
        raise ValueError(f"`statistic` must be a function of a driver, but got {statistic!r}.")
    paths, ranks = as_integer("paths", paths, minimum=2), Ranks(driver.device)
    plans = ranks.gather((*driver.seed, driver.batch, paths))
    if len({plan[2:] for plan in plans}) > 1:
        raise ValueError(f"All ranks must agree on (batch, paths), but have {[plan[2:] for plan in plans]}.")
    entropy, first_path, chunk, _ = plans[0]
    ranks.require_one_law(driver, repr(bm), entropy, first_path)

    own: _Moments | str | None = None
    starts = range(ranks.own * chunk, paths, ranks.count * chunk)
    try:
        for start in tqdm(starts, unit="chunk", disable=not as_flag("progress", progress) or ranks.own > 0):
            with torch.no_grad():
                values = statistic(driver.other_paths(entropy, first_path + start, chunk))
            moments = _Moments.of(_checked(values, chunk, paths - start, first_path + start))
            own = own.merged(moments) if isinstance(own, _Moments) else moments
    except Exception as error:
        ranks.gather(f"Rank {ranks.own} failed: {error}")  # or the others would wait for ever
        raise
    total, *others = ranks.gather(own)
    if failure := next((part for part in (total, *others) if isinstance(part, str)), None):
        raise RuntimeError(failure)
    for other in others:
        total = total.merged(other)
    return Estimate(total.mean, (total.squares / (paths * (paths - 1))).sqrt())


def _checked(values: Any, chunk: int, wanted: int, first_path: int) -> Tensor:
    if not isinstance(values, Tensor) or values.shape[:1] != (chunk,) or values.is_complex():
        got = f"{values.dtype} of shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(values)
        raise ValueError(
            f"`statistic` must return a real tensor with one row for each of the {chunk} paths, but returned "
            f"{got}. Do not average it, and put the batch first."
        )
    values = values[:wanted].detach().cpu().double()
    if not values.isfinite().all():
        path = first_path + int((~values.isfinite()).nonzero()[0, 0])
        raise ValueError(f"`statistic` is not finite on path {path}. Look at it with `first_path={path}`.")
    return values
