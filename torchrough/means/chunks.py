"""Chunked evaluation of a statistic on many paths, shared by `monte_carlo` and `expectation`."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..checks import as_flag
from ..drivers.adapters import as_polygonal
from ..drivers.polygonal import PolygonalDriver, Use
from ..drivers.polygonal_path import PolygonalPath, with_driver
from .ranks import Ranks

NEVER_READS = "`statistic` never reads the driver that it gets, {}. Pass that driver to the solve as `bm`."
Statistic = Callable[[Any], Tensor]
_Summary = TypeVar("_Summary", bound="_Mergeable")


class _Mergeable(Protocol):
    def merged(self: _Summary, other: _Summary) -> _Summary: ...


class Moments(NamedTuple):
    paths: int
    mean: Tensor
    squares: Tensor  # the sum of squared deviations from the mean

    @classmethod
    def of(cls, values: Tensor) -> "Moments":
        mean = values.mean(0)
        return cls(len(values), mean, (values - mean).square().sum(0))

    @property
    def is_unseen_event(self) -> Tensor:
        """Where all samples are 0, or all 1. The error then allows for one sample of the other value."""
        return (self.squares == 0) & ((self.mean == 0) | (self.mean == 1))

    def merged(self, other: "Moments") -> "Moments":
        """Chan's parallel update of the mean and variance, which avoids cancellation between large sums."""
        if other.mean.shape != self.mean.shape:
            raise ValueError(
                f"`statistic` must return one shape for each path, on all ranks, but returned "
                f"{tuple(self.mean.shape)} and {tuple(other.mean.shape)}."
            )
        paths, gap = self.paths + other.paths, other.mean - self.mean
        between = gap.square() * (self.paths * other.paths / paths)
        return Moments(paths, self.mean + gap * (other.paths / paths), self.squares + other.squares + between)


class Source(NamedTuple):
    """A driver that all ranks agree on, with the seed of rank 0."""

    driver: PolygonalDriver
    entropy: int
    first_path: int
    ranks: Ranks
    template: PolygonalPath[Any]  # the user's object

    @classmethod
    def agreed(cls, statistic: Statistic, bm: PolygonalPath[Any], distributed: bool, **settings: float) -> "Source":
        if (driver := as_polygonal(bm)) is None or driver.streams is None or not driver.shape:
            raise ValueError(
                f"`bm` must be a batched FractionalBrownianInterval, VolterraDriver or GaussianDriver, but got {bm!r}. "
                "Brownian motion has hurst=0.5."
            )
        if not callable(statistic):
            raise ValueError(f"`statistic` must be a function of a driver, but got {statistic!r}.")
        ranks = Ranks(driver.device, as_flag("distributed", distributed))
        seed = driver.streams.entropy, driver.streams.first_path
        seeds, configs = zip(*ranks.meet((seed, (driver.batch, *settings.values()))), strict=True)
        if len(set(configs)) > 1:
            raise ValueError(f"All ranks must agree on (batch, {', '.join(settings)}), but have {list(configs)}.")
        entropy, first_path = seeds[0]
        ranks.require_one_law(driver, repr(bm), entropy, first_path)
        return cls(driver, entropy, first_path, ranks, bm)

    def as_path(self, driver: PolygonalDriver) -> PolygonalPath[Any]:
        """Wrap `driver` in the class of the user's `bm`, to pass it to the statistic."""
        return with_driver(self.template, driver)


def evaluate_recording_use(statistic: Statistic, source: Source, driver: PolygonalDriver) -> tuple[Tensor, Use]:
    """As `evaluate`, with a record of how the statistic read the driver."""
    driver.use = use = Use()
    return evaluate(statistic, source.as_path(driver)), use


def merged(parts: Iterable[_Summary | None]) -> _Summary | None:
    total = None
    for part in parts:
        if part is not None:
            total = part if total is None else total.merged(part)
    return total


def evaluate(statistic: Statistic, bm: PolygonalPath[Any]) -> Tensor:
    """Evaluate the statistic without grad. The result has one row for each path, in float64 on the host."""
    with torch.no_grad():
        values = statistic(bm)
    if not isinstance(values, Tensor) or values.shape[:1] != bm.shape[:1] or values.is_complex():
        got = f"{values.dtype} of shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(values)
        raise ValueError(
            f"`statistic` must return a real tensor with one row for each of the {bm.shape[0]} paths, but returned "
            f"{got}. Do not average it, and put the batch first."
        )
    return values.detach().cpu().double()


def first_not_finite(values: Tensor) -> int | None:
    finite = values.isfinite()
    return None if finite.all() else int((~finite).nonzero()[0, 0])
