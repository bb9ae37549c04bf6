"""The tree-indexed lift, and the paper's metric between two of them."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..checks import as_flag, as_integer, as_positive, warn
from ..derivatives.transforms import is_tracked
from ..drivers.interface import Driver
from ..drivers.law import RESCALE
from ..drivers.polygonal_path import PolygonalPath
from ..signatures.backends import branched_lift
from ..signatures.branched import concatenate
from ..times import TimesLike, as_times
from ..trees.combinatorics import check_tree_count, labelled_trees
from ..untraced import untraced
from .windows import as_liftable, lift_driver

if TYPE_CHECKING:
    from kauri import Tree


class BranchedSignature(NamedTuple):
    """What `branched_signature` returns.

    Attributes:
        values: Shape (windows, batch, len(trees)). `values[i, path, j]` is the integral that `trees[j]` names, over the
            i-th window.
        trees: The labelled trees, by size.
    """

    values: Tensor
    trees: list["Tree"]


@untraced
def branched_signature(bm: PolygonalPath[Any], ts: TimesLike, depth: int, *, ito: bool = False) -> BranchedSignature:
    """The tree-iterated integrals of the driver's polygon over each window [ts[i], ts[i + 1]].

    Args:
        bm: A torchrough driver of shape (batch, channels). The lift is as fine as its grid.
        ts: Rising or falling times.
        depth: The most nodes in a tree.
        ito: Give Brownian motion's Itô lift, which is not geometric. Needs hurst=0.5 and rising times.

    Returns:
        The pair `values`, of shape (len(ts) - 1, batch, len(trees)), and `trees`, a list of `kauri.Tree`.
    """
    driver, depth = as_liftable(bm), as_integer("depth", depth)
    channels = driver.channels
    count = check_tree_count(channels, depth)
    covariance = _brownian_covariance(driver, ts) if as_flag("ito", ito) else None

    def lift(points: Tensor, durations: Tensor, areas: Tensor | None) -> Tensor:
        if covariance is None:
            return branched_lift(points, areas, None, depth)
        covariations = durations[..., None, None] * covariance.to(points.dtype).to(points.device)
        return branched_lift(points, areas, covariations, depth)

    return BranchedSignature(lift_driver(driver, ts, lift, count), labelled_trees(channels, depth))


@untraced
def rough_distance(x: BranchedSignature, y: BranchedSignature, ts: TimesLike, alpha: float) -> Tensor:
    """The paper's metric ρ_α, with its supremum taken over all pairs of the times `ts`, of shape (batch,).

    `x` and `y` are results of `branched_signature` on `ts`, of depth at least floor(1 / alpha). The cost is
    quadratic in len(ts).
    """
    times, alpha = torch.from_numpy(as_times(ts).values), as_positive("alpha", alpha)
    if alpha > 1:
        raise ValueError(f"`alpha` must lie in (0, 1], but got {alpha}.")
    depth = math.floor(1 / alpha + 1e-12)
    first, second = (truncated_lift(name, lift, len(times) - 1, depth) for name, lift in (("x", x), ("y", y)))
    if first.values.shape != second.values.shape:
        raise ValueError(
            f"`x` and `y` must have one batch and one number of channels, but up to depth {depth} have shapes "
            f"{tuple(first.values.shape)} and {tuple(second.values.shape)}."
        )
    windows = torch.stack([first.values, second.values], dim=1)
    exponents = windows.new_tensor([alpha * tree.nodes() for tree in first.trees])
    joined, worst = windows, torch.zeros_like(windows[0, 0])
    for lag in range(1, len(times)):
        lengths = (times[lag:] - times[:-lag]).to(windows.dtype).to(windows.device)
        ratios = (joined[:, 0] - joined[:, 1]).abs() / lengths[:, None, None] ** exponents
        worst = torch.maximum(worst, ratios.amax(0))
        joined = concatenate(joined[:-1], windows[lag:], tuple(first.trees))
    return worst.sum(-1)


def truncated_lift(name: str, lift: object, windows: int, depth: int) -> BranchedSignature:
    """Check a lift that a user gave, and cut it to `depth`."""
    if not (isinstance(lift, tuple) and len(lift) == 2 and isinstance(lift[0], Tensor)):
        raise ValueError(f"`{name}` must be a result of `branched_signature`, but got {type(lift).__name__}.")
    values, given = lift
    if values.ndim != 3 or (len(values), values.shape[2]) != (windows, len(given)):
        raise ValueError(
            f"`{name}` must have shape ({windows}, batch, {len(given)}), one row for each window between the "
            f"times, but has shape {tuple(values.shape)}."
        )
    trees = labelled_trees(sum(tree.nodes() == 1 for tree in given), depth)
    if list(given[: len(trees)]) != trees:
        raise ValueError(
            f"`{name}` must hold all trees up to depth {depth} in the order of `labelled_trees`, but holds "
            f"{len(given)} of up to {max(tree.nodes() for tree in given)} nodes. Compute it with depth={depth}."
        )
    return BranchedSignature(values[..., : len(trees)], trees)


def _brownian_covariance(driver: Driver, ts: TimesLike) -> Tensor:
    if not (law := driver.law()).is_brownian:
        raise ValueError(
            "Only Brownian motion (hurst=0.5) has an Itô lift, which has no gradient in `hurst`, but "
            f"{law.description}. Drop `ito=True`."
        )
    if (times := as_times(ts, may_fall=True)).falling:
        raise ValueError(
            f"The Itô lift needs rising times, but `ts` falls from {times.values[0]} to {times.values[-1]}. "
            "Flip `ts`, or drop `ito=True`."
        )
    if law.doubt:
        warn(f"The Itô lift assumes standard Brownian motion, but {law.doubt}. {RESCALE}")
    if (root := law.mixing) is None:
        return torch.eye(driver.channels, dtype=torch.float64, device="cpu")
    if not law.is_correlation_known:
        raise ValueError(
            "The Itô lift of a PathDriver needs independent channels, but these are correlated. Unmix them."
        )
    if is_tracked(root):
        raise ValueError("The Itô lift has no gradient in `correlation`. Detach it.")
    return torch.block_diag(*[root @ root.T] * (driver.channels // len(root)))
