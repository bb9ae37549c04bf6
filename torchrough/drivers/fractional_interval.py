"""Fractional Brownian motion as users hold it."""

from typing import Any

import torch
from torch import Tensor

from ..checks import as_integer
from ..times import Reals, Time, TimesLike
from .conditioned import ConditionedDriver
from .fractional import FractionalDriver
from .hurst_path import HurstPath
from .polygonal import Device
from .polygonal_path import with_driver


class FractionalBrownianInterval(HurstPath[FractionalDriver]):
    """Fractional Brownian motion, exact in law at every time: `torchsde.BrownianInterval` for any H.

    A uniform grid of N cells is drawn by circulant embedding in O(N log N). Any other time is drawn from
    its law given everything drawn so far, and remembered. Path i depends on `entropy`, on i and on the
    grids and times asked for; not on the batch size, dtype, device or number of threads.

    Args:
        t0, t1: The first and the last time.
        size: The shape of an increment: (batch, channels) for torchsde.
        dtype, device: Of the results. The path is always drawn in float64 on the host.
        entropy: The seed, which gives the same path within one release. By default it is drawn from
            torch's generator.
        dt: The largest spacing of the grid. Without it, the first use fixes the grid.
        hurst: The Hurst index H in (0, 1). Brownian motion has 1/2, and less is rougher. It is a number, a list with
            one for each channel, or a tensor of shape () or (channels,), which may require grad. The shapes
            (batch, 1) and (batch, channels) give each path its own, on the first grid alone. A tensor is read at
            each use: after an optimiser's step the same random numbers give the path for the new H.
        correlation: A number or a (channels, channels) matrix that couples channels of equal H.
        levy_area_approximation: As in torchsde, whose `log_ode` and `srk` check it; or "matched", which gives
            each cell a Gaussian area that makes up the polygon's shortfall in variance. That corrects the law of
            a solve by a method that reads areas, not one path. Refining the grid draws new areas.
        first_path: The index of the batch's first path in the seed's sequence of paths.
    """

    _driver_type = FractionalDriver

    def __init__(
        self,
        t0: Time = 0.0,
        t1: Time = 1.0,
        size: tuple[int, ...] | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
        entropy: int | None = None,
        dt: Time | None = None,
        *,
        hurst: Reals,
        correlation: Reals | None = None,
        levy_area_approximation: str = "none",
        first_path: int = 0,
    ) -> None:
        super().__init__(
            FractionalDriver(
                t0, t1, size, dtype, device, entropy, dt, hurst, correlation, levy_area_approximation, first_path
            )
        )

    def refine(self, factor: int) -> "FractionalBrownianInterval":
        """Cut each cell into `factor`, in place, exactly, and keeping every value. Returns the driver."""
        self._driver.subdivide(as_integer("factor", factor))
        return self

    def log_prob(self, increments: Reals) -> Tensor:
        """The exact log density of increments over the cells of `grid`, in time and memory linear in their number.

        It is differentiable in the increments and the correlation, and once in `hurst`.

        Args:
            increments: Shape (cells, batch, channels). The batch may be any, unless each path has its own H.

        Returns:
            Shape (batch,), in the dtype and on the device of `increments`.
        """
        return self._driver.log_density(increments)

    def given(self, ts: TimesLike, values: Reals) -> "FractionalBrownianInterval":
        """A new driver whose paths pass through `values`: a bridge between them, and a forecast after the last.

        Its law is exact on the grid, to which it is confined. Its seed follows from this driver's and from `ts`, so
        its paths are independent of these, and share their noise with any other `given` at the same times. It is
        differentiable in `values`, `hurst` and the correlation.

        Args:
            ts: Rising times of `grid`.
            values: X(t) - X(t0) at those times, of shape (len(ts), batch or 1, channels). A parameter, or a tensor that
                requires grad, is read at each use. Anything else is copied.
        """
        return with_driver(self, ConditionedDriver.of(self._driver, ts, values))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._own_driver = object.__new__(ConditionedDriver if "given" in state else FractionalDriver)
        self._driver.restore(state)
