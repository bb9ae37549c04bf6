"""A check on two grids that the statistic follows the grid. One that ignores it would wrongly seem unbiased."""

from typing import Any

from ..checks import warn
from ..drivers.polygonal import Use
from ..drivers.polygonal_path import PolygonalPath
from ..random_state import keeping_random_state
from .chunks import NEVER_READS, Source, Statistic, evaluate, evaluate_recording_use
from .levels import Level
from .planning import FIRST_PATHS

_FEW_TIMES = 4  # reading at most this many fixed times is assumed to be deliberate
_FIX = (
    "It must solve on the grid of the driver that it gets: give `rdeint` no `dt`, and give `torchsde.sdeint` "
    "`dt=float(bm.grid[1] - bm.grid[0])`."
)


def probe(statistic: Statistic, source: Source, cells: int) -> None:
    with keeping_random_state(source.driver.device):
        (coarse, refined), (fine, _) = (_use_of(statistic, source, Level(source, cells, level)) for level in (0, 1))
    if not fine.times and not coarse.times:
        raise ValueError(NEVER_READS.format("so no finer grid would show its bias"))
    if coarse.is_adaptive or fine.is_adaptive:
        raise ValueError(
            "`statistic` solves with adaptive=True. Such steps do not shrink with the grid, so no finer grid would "
            "show their bias. Drop `adaptive`."
        )
    if coarse.dts and fine.dts and max(fine.dts) >= max(coarse.dts):
        raise ValueError(
            f"`statistic` steps with dt={max(fine.dts):.6g} on both {cells} and {2 * cells} cells, so no finer grid "
            f"would show its bias. {_FIX}"
        )
    if refined != cells:
        raise ValueError(f"`statistic` refines its driver from {cells} cells to {refined}. {_FIX}")
    if len(fine.times) <= len(coarse.times) > _FEW_TIMES:
        found = f"`statistic` reads its driver at {len(fine.times)} times on both {cells} and {2 * cells} cells"
        if len(fine.times) > 2 * cells + 1:
            raise ValueError(f"{found}, so no finer grid would show its bias. {_FIX}")
        warn(f"{found}. If these are the steps of a solve, `.bias` leaves out their bias. {_FIX}")


def _use_of(statistic: Statistic, source: Source, level: Level) -> tuple[Use, int]:
    """Record how the statistic reads a smaller batch than the user's, and how many cells the driver has afterwards."""
    batch = source.driver.batch
    paths = FIRST_PATHS if batch > FIRST_PATHS else (batch + 1) // 2
    driver = level.driver(0, min(paths, level.chunk))
    try:
        use = evaluate_recording_use(statistic, source, driver)[1]
    except Exception as error:  # the user's statistic may raise anything
        if level.chunk == batch and _succeeds(statistic, source.as_path(level.driver(0, batch))):
            raise ValueError(
                f"`statistic` works on {batch} paths, but fails on {paths}. It must accept any batch up to that of "
                f"`bm`: take the batch of `y0` from `bm.shape[0]`. The failure: {error}"
            ) from error
        raise
    return use, len(driver.fixed_nodes()) - 1


def _succeeds(statistic: Statistic, bm: PolygonalPath[Any]) -> bool:
    try:
        evaluate(statistic, bm)
    except Exception:
        return False
    return True
