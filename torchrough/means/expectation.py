"""`expectation`: the sampling rounds of multilevel Monte Carlo, and their stopping rules."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_flag, as_integer, as_positive, warn
from ..drivers.polygonal_path import PolygonalPath
from ..times import Array
from ..untraced import untraced
from .chunks import Source, Statistic
from .estimate import MultilevelEstimate
from .levels import Levels
from .planning import FIRST_PATHS, Survey, cannot_reach_tolerance, more_paths, needs_finer_grid, unsettled
from .probe import probe
from .tally import Tally

_FIRST_LEVELS = 4
_MOST_WORK = 2.0**38  # paths × cells, which takes hours on one machine
_BRIEF_WORK = 2.0**24  # takes seconds; until then, a better bias estimate may still cut the paths needed
_LEAST_PATHS = 2**16  # on the coarsest grid, because a small sample can miss rare large values entirely
_PATHS_TO_TRUST_A_TAIL = 2**18
_MATCH_AREAS = ' For fields that do not commute, that is "area_rk" with levy_area_approximation="matched".'


@untraced
def expectation(
    statistic: Statistic,
    bm: PolygonalPath[Any],
    tolerance: float,
    *,
    max_cells: int = 4096,
    progress: bool = True,
    distributed: bool = True,
) -> MultilevelEstimate:
    """The mean of `statistic` in the limit of fine grids, to a root mean square error that includes the bias.

    It is multilevel Monte Carlo: many paths on the grid of `bm`, and fewer to correct that mean from each grid to one
    twice as fine. If `max_cells` leaves too large a bias, it warns, and `.bias` says how much is left. Under
    `torch.distributed` the ranks share the work, as in `monte_carlo`.

    Args:
        statistic: Maps a driver to a tensor (batch, ...), with one row for each path. It runs without grad. It must
            solve on the grid of the driver that it gets, and accept any batch up to that of `bm`.
        bm: A random driver of ours, of shape (batch, channels), which is left as it is. Its grid is the coarsest, and
            its batch the largest chunk.
        tolerance: The absolute error allowed in each component.
        max_cells: The most cells that a grid may have: at least four times those of `bm`.
        progress: Show a progress bar, on rank 0.
        distributed: Whether the ranks share the work. With False, this process works alone.
    """
    from tqdm.auto import tqdm

    tolerance, max_cells = as_positive("tolerance", tolerance), as_integer("max_cells", max_cells)
    progress = as_flag("progress", progress)
    source = Source.agreed(statistic, bm, distributed, tolerance=tolerance, max_cells=max_cells)
    cells = _coarsest_cells(source, max_cells)
    source.ranks.run(partial(probe, statistic, source, cells))

    levels, most_levels = Levels(statistic, source, cells), (max_cells // cells).bit_length()
    wanted = dict.fromkeys(range(min(_FIRST_LEVELS, most_levels)), FIRST_PATHS) | {0: 2 * FIRST_PATHS}
    with tqdm(total=0, unit="cell", unit_scale=True, disable=not progress or source.ranks.own > 0) as bar:
        while wanted:
            bar.total += sum(paths * (cells << level) * (1.5 if level else 1) for level, paths in wanted.items())
            levels.extend(wanted, bar.update)
            survey = levels.survey()
            bar.set_postfix_str(f"error {survey.error.max():.2g} of {tolerance:.2g}, {survey.cells[-1]:.0f} cells")
            # Use rank 0's decision, because rounding may differ between machines.
            wanted = source.ranks.run(partial(_next_round, survey, levels.tallies[0], tolerance, most_levels))[0]
    return _final_estimate(survey, levels.tallies[0], tolerance, max_cells, source.driver.could_match_areas)


def _coarsest_cells(source: Source, max_cells: int) -> int:
    if (grid := source.driver.grid()) is None:
        dt = (source.driver.t1 - source.driver.t0) / 8
        raise ValueError(
            f"`bm` has no grid, and its grid is to be the coarsest. Make it with a `dt`, such as {dt:.6g}."
        )
    if max_cells < 4 * (cells := len(grid.values) - 1):
        raise ValueError(
            f"The bias is estimated from at least two halvings of the {cells} cells of `bm`, but "
            f"max_cells={max_cells}. Make `bm` with a larger `dt`, or raise `max_cells` to {4 * cells} or more."
        )
    return cells


def _next_round(survey: Survey, coarsest: Tally, tolerance: float, most_levels: int) -> dict[int, int]:
    """The number of paths to add on each level. An empty result means that sampling is finished."""
    paths, is_heavy = coarsest.moments.paths, coarsest.has_heavy_tail.any()
    if is_heavy:  # the variance is too unreliable for any other decision
        return {0: 3 * paths} if paths < _PATHS_TO_TRUST_A_TAIL else {}
    _check_work_limit(survey, tolerance, levels=1)
    if len(survey.cells) < most_levels and needs_finer_grid(survey, tolerance):
        return {len(survey.cells): FIRST_PATHS}
    wanted = {}
    if (components := unsettled(survey, tolerance)).any():
        wanted = more_paths(survey, components)
        if survey.work > _BRIEF_WORK and not cannot_reach_tolerance(survey, tolerance)[components].all():
            _check_work_limit(survey, tolerance, levels=None)
    if paths < _LEAST_PATHS:
        wanted[0] = min(3 * paths, _LEAST_PATHS - paths)
    return wanted


def _check_work_limit(survey: Survey, tolerance: float, levels: int | None) -> None:
    work = max(survey.least_work(tolerance, levels), survey.work)
    if work > _MOST_WORK:
        least = 2 * math.sqrt(max(survey.least_work(1), survey.work * tolerance**2) / _MOST_WORK)
        raise ValueError(
            f"tolerance={tolerance:.3g} is out of reach: it needs at least {work:.1g} cells of paths, and the limit is "
            f"{_MOST_WORK:.1g}. Halving an error takes four times the paths. Ask for {least:.1g} or more."
        )


def _final_estimate(
    survey: Survey, coarsest: Tally, tolerance: float, max_cells: int, could_match_areas: bool
) -> MultilevelEstimate:
    unmet = survey.error > tolerance
    bias = np.where(unmet & survey.bias.stalled, math.inf, survey.bias.bound)
    if coarsest.has_heavy_tail.any():
        warn(
            f"`statistic` has heavy tails: one of {coarsest.moments.paths:,} paths lies "
            f"{coarsest.deviations[0, coarsest.has_heavy_tail].max():.3g} from the mean, and the variance seems "
            "infinite. Sampling has stopped, and the stated error cannot be trusted. Bound the statistic. If the solve "
            "is unstable on the coarsest grid, give `bm` a smaller `dt`."
        )
    elif np.isinf(bias).any():
        warn(
            f"The mean's changes from grid to grid have stopped shrinking at {survey.cells[-1]:.0f} cells "
            f"(max_cells={max_cells}), so it may have no limit, and `.bias` is infinite. Print the result to see them. "
            "Check that the method converges on this driver, or raise `max_cells`."
        )
    elif unmet.any():
        warn(
            f"tolerance={tolerance:.3g} was not reached: {survey.cells[-1]:.0f} cells leave a bias of up to "
            f"{bias[unmet].max():.2g}. Raise max_cells={max_cells} or the tolerance, or use a method with less bias."
            f"{_MATCH_AREAS if could_match_areas else ''}"
        )

    def shaped(values: Array) -> Tensor:
        return torch.from_numpy(values).reshape((*values.shape[:-1], *coarsest.moments.mean.shape))

    mean, standard_error, left = map(shaped, (survey.means.sum(0), survey.standard_error, bias))
    cells, paths = (tuple(map(int, counts)) for counts in (survey.cells, survey.paths))
    return MultilevelEstimate(
        mean, standard_error, left, tolerance, cells, paths, shaped(survey.means), shaped(survey.variances)
    )
