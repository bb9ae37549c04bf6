"""Shared code of the lifts: checking the driver, and lifting its polygon over each window."""

from torch import Tensor

from ..drivers.adapters import as_polygonal
from ..drivers.polygon import Lift, lift_polygon
from ..drivers.polygonal import PolygonalDriver
from ..limits import MAX_VALUES, check_limit
from ..times import TimesLike, as_times


def as_liftable(bm: object) -> PolygonalDriver:
    if (driver := as_polygonal(bm)) is None:
        raise ValueError(
            f"A lift needs a torchrough driver, whose grid gives the polygon, but got {type(bm).__name__}. "
            "Wrap values in a `PathDriver`; Brownian motion is `FractionalBrownianInterval(hurst=0.5)`."
        )
    return driver


def lift_driver(driver: PolygonalDriver, ts: TimesLike, lift: Lift, terms: int) -> Tensor:
    """Shape (len(ts) - 1, batch, terms). With falling times each window is run backwards."""
    times = as_times(ts, may_fall=True)
    if len(times.values) < 2:
        raise ValueError(f"`ts` must hold at least the two ends of one window, but is {times.values}.")
    size = (len(times.values) - 1) * driver.batch * terms
    check_limit("values in the lift", size, MAX_VALUES, "Use a lower `depth`, or fewer windows at a time.")
    with driver.transaction():
        values = lift_polygon(driver.query(times.rising()), lift, with_time=False, backwards=times.falling)
    return values.flip(0) if times.falling else values
