"""Sizes past which a request is refused before anything is allocated."""

MAX_STEPS = 2**25
MAX_VALUES = 2**30  # in one array: 8 GiB of float64
MAX_PATHS = 2**40  # of a mean: days of work, even on the simplest statistic
MAX_OFF_GRID_POINTS = 4096
MAX_KRIGING_WEIGHTS = 2**28  # off-grid points x grid cells
MAX_DENSE_GRID = 8192
MAX_SIGNATURE_TERMS = 2**20
MAX_SIGNATURE_DEPTH = 16
MAX_BRANCHED_CHANNELS = 255  # pysiglib's own limit
MAX_TREES = 20_000
MAX_TREE_ORDER = 12


def check_limit(what: str, size: float, limit: int, fix: str) -> None:
    if size > limit:
        shown = f"{round(size):,}" if size < 1e18 else "more than 1e18"
        raise ValueError(f"This needs {shown} {what}, and the limit is {limit:,}. {fix}")
