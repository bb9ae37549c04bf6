"""Any centred Gaussian process, from its covariance."""

import copy
import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_positive
from ..derivatives.transforms import is_tracked, values_of_law
from ..hosting import call_on_host
from ..limits import MAX_DENSE_GRID, MAX_VALUES, check_limit
from ..times import Array, Time, Times, count_steps, scalar_times
from ..torch_compat.functorch import outside_transforms
from .covariance_inputs import Covariance, WatchedCovariance
from .factor import check_covariance, square_root
from .law import Law
from .leading import Leading, leading_directions
from .polygon import Polygon
from .polygonal import Device, PolygonalDriver
from .polygonal_path import PolygonalPath
from .streams import Streams, as_driver_shape, paths_and_channels

_PLACES = 9  # the number of grid positions at which the Hurst index is estimated


class DenseDriver(PolygonalDriver):
    """The driver behind a `GaussianDriver`."""

    name = "GaussianDriver"
    streams: Streams

    def __init__(
        self,
        covariance: Covariance,
        t0: Time,
        t1: Time,
        size: tuple[int, ...],
        dtype: torch.dtype | None,
        device: Device,
        entropy: int | None,
        dt: Time,
        levy_area_approximation: str,
        first_path: int,
    ) -> None:
        super().__init__(scalar_times(t0=t0, t1=t1), size, dtype, device, levy_area_approximation)
        if not callable(covariance):
            raise ValueError(f"`covariance` must be a function of two times, but got {covariance!r}.")
        cells = count_steps(self.t1 - self.t0, as_positive("dt", dt))
        self._set_grid(cells, "Use a larger `dt`.")
        self._check_memory(self.shape)
        with torch.inference_mode(False), torch.enable_grad():
            factor = self._factorise(watched := WatchedCovariance(covariance), cells)
        self._learnt_covariance = covariance if is_tracked(factor) else None
        self._covariance: WatchedCovariance | None = None if is_tracked(factor) else watched
        with outside_transforms():
            self._factor = factor.detach().numpy()
        self._draw(Streams.seeded(entropy, first_path, self.shape))

    def _set_grid(self, cells: int, fix: str) -> None:
        fix += " For fBm, `FractionalBrownianInterval` has no such limit."
        check_limit("cells of a dense covariance", cells, MAX_DENSE_GRID, fix)
        self._times = np.linspace(self.t0, self.t1, cells + 1)

    def _check_memory(self, size: tuple[int, ...]) -> None:
        paths, channels = paths_and_channels(size)
        values = (len(self._times) - 1) * paths * channels
        check_limit("values in the driver", values, MAX_VALUES, "Use a smaller batch, or `monte_carlo`.")

    def _draw(self, streams: Streams) -> None:
        self.streams = streams
        self._normals = streams.normals((), self._factor.shape[1])

    def _factorise(self, covariance: Covariance, cells: int) -> Tensor:
        """A square root of the covariance matrix of the increments on a grid of `cells` cells."""
        times = torch.from_numpy(np.linspace(self.t0, self.t1, cells + 1))
        matrix = call_on_host(covariance, times[:, None], times[None, :])
        if not isinstance(matrix, Tensor) or matrix.shape != (len(times), len(times)):
            raise ValueError(
                f"`covariance(s, t)` must broadcast its arguments to a tensor of shape {(len(times),) * 2}, "
                f"but returned {getattr(matrix, 'shape', type(matrix))}."
            )
        if matrix.dtype != torch.float64:
            raise ValueError(f"`covariance` returned {matrix.dtype}. Keep its arguments' float64 throughout.")
        if not matrix.isfinite().all():
            s, t = (float(times[index]) for index in (~matrix.isfinite()).nonzero()[0])
            raise ValueError(f"`covariance({s}, {t})` is not finite. Define it on all of the span.")
        scale = float(matrix.detach().abs().max())
        check_covariance("`covariance`", matrix, scale)  # the increments alone would hide a wrong constant term
        return square_root("`covariance`", matrix.diff(dim=0).diff(dim=1), scale)

    def _current_factor(self) -> Tensor:
        """Shape (cells, normals). A coarsened driver keeps the normals of the finer one, and so has more."""
        watched = self._covariance
        covariance = watched if watched is not None and watched.is_learnt else self._learnt_covariance
        if covariance is None:
            return torch.from_numpy(self._factor)
        cells, normals = self._factor.shape
        factor = self._factorise(covariance, normals)
        return factor if cells == normals else factor.unflatten(0, (cells, -1)).sum(1)

    def law(self) -> Law:
        return replace(super().law(), hursts=self._hursts())

    def _hursts(self) -> tuple[float, ...] | None:
        """The estimated H, rounded to the digits that two scales agree on, because rules such as H = 1/2 are exact."""
        factor = self._current_factor().detach()
        if (fine := _local_index(factor, 1)) is None:
            return None
        coarse = _local_index(factor, 2)
        doubt = 1e-7 + (0 if coarse is None else 2 * abs(coarse - fine))
        roundings = (round(fine, digits) for digits in range(1, 9))
        return (next(index for index in roundings if abs(index - fine) <= doubt),) * self.last_axis

    def _nodes(self) -> Array:
        return self._times

    def _polygon(self, times: Times) -> Polygon:
        self._require_nodes(times, "A GaussianDriver", "Make it with a `dt` that divides every time and step.")
        nodes, cells = self._crop(times)
        increments = torch.tensordot(self._current_factor()[cells], torch.from_numpy(self._normals), dims=1)
        return Polygon(times.values, nodes, as_driver_shape(increments, self.shape), self.dtype, self.device)

    def other_paths(
        self, entropy: int, first_path: int, paths: int, halvings: int = 0, leading: Leading | None = None
    ) -> "DenseDriver":
        other = self._halved(halvings) if halvings else copy.copy(self)
        other.shape = (paths, *self.shape[1:])
        other._check_memory(other.shape)
        other._draw(replace(self.streams, entropy=entropy, first_path=first_path, paths=paths))
        if leading is not None:
            leading.steer(other._normals, (), other._leading_components)
        return other

    def _leading_components(self, count: int) -> tuple[Array, Array]:
        with outside_transforms():
            factor = self._current_factor().detach().numpy()
        directions = leading_directions(lambda z: z @ factor.T, lambda x: x @ factor, len(factor), count)
        return directions, directions

    def _halved(self, halvings: int) -> "DenseDriver":
        """A copy on a finer grid, with no paths drawn. It uses the current values of the covariance's parameters."""
        covariance, cells = self._learnt_covariance or self._covariance, len(self._factor)
        if covariance is None:
            raise ValueError(
                "A GaussianDriver that was loaded from a file lacks its `covariance`, which a finer grid needs. "
                "Make the driver again."
            )
        finer = copy.copy(self)
        finer._set_grid(cells << halvings, "Lower `max_cells`.")
        with torch.no_grad():
            factor = self._factorise(covariance, cells << halvings)
            own, pooled = self._current_factor(), factor.unflatten(0, (cells, -1)).sum(1)
            before, now = own @ own.T, pooled @ pooled.T
        if (gap := float((now - before).abs().max())) > 1e-4 * float(before.abs().max()):
            raise ValueError(
                f"`covariance` has changed by {gap:.3g} since the GaussianDriver was made, or depends on the grid, so "
                "a finer grid would have another law. Make the driver again, from a function of the two times alone."
            )
        finer._factor, finer._readings = factor.numpy(), {}
        finer._learnt_covariance = finer._covariance = None
        return finer

    def coarsened(self) -> "DenseDriver":
        coarse = copy.copy(self)
        coarse._times, coarse._readings = self._times[::2], {}
        coarse._factor = self._factor[::2] + self._factor[1::2]
        return coarse

    def _stored(self) -> dict[str, Any]:
        # Store the factor and not the function, which is often a lambda that cannot be pickled.
        factor = self._current_factor().detach().numpy()
        return {"factor": factor, "normals": self._normals, "streams": astuple(self.streams)}

    def _restore(self, state: dict[str, Any]) -> None:
        self._factor, self._normals, self._learnt_covariance = state["factor"], state["normals"], None
        self._covariance = None
        self.streams = Streams(*state["streams"])
        self._times = np.linspace(self.t0, self.t1, len(self._factor) + 1)


class GaussianDriver(PolygonalPath[DenseDriver]):
    """A centred Gaussian process with independent channels, exact on a uniform grid.

    Making one costs O(N³) time and O(N²) memory for N cells. Times off the grid are refused.

    Args:
        covariance: `covariance(s, t)` is E[X(s) X(t)] for broadcasting float64 tensors. Those are on the CPU,
            and a tensor on a device is copied there when it meets them. Once a tensor that it reads requires grad, or
            a parameter has changed, it is evaluated again at each use, with gradients.
        t0, t1: The first and the last time.
        size: The shape of an increment, usually (batch, channels).
        dtype, device: Of the results.
        entropy: The seed. By default it is drawn from torch's generator.
        dt: The largest spacing of the grid. The default is torchsde's default step.
        levy_area_approximation: As in torchsde, whose `log_ode` and `srk` check it.
        first_path: The index of the batch's first path in the seed's sequence of paths.
    """

    _driver_type = DenseDriver

    def __init__(
        self,
        covariance: Covariance,
        t0: Time,
        t1: Time,
        size: tuple[int, ...],
        dtype: torch.dtype | None = None,
        device: Device = None,
        entropy: int | None = None,
        dt: Time = 1e-3,
        *,
        levy_area_approximation: str = "none",
        first_path: int = 0,
    ) -> None:
        super().__init__(
            DenseDriver(covariance, t0, t1, size, dtype, device, entropy, dt, levy_area_approximation, first_path)
        )


def _local_index(factor: Tensor, lag: int) -> float | None:
    """Estimate H: the sum of two adjacent fBm increments, of `lag` cells each, has 4^H times the variance of one.

    It takes the median over several positions, because a smooth path seems rough at a turning point.
    """
    if len(factor) < 2 * lag:
        return None
    starts = np.unique(np.linspace(0, len(factor) - 2 * lag, _PLACES).astype(int))
    pairs = torch.stack([factor[start : start + 2 * lag].unflatten(0, (2, lag)).sum(1) for start in starts])
    sums = pairs.square().sum((1, 2)) / 2, pairs.sum(1).square().sum(1)
    one, both = (np.array(values_of_law(each)) for each in sums)
    if not (moves := one > 1e-12 * one.max()).any():
        return None
    return math.log(max(float(np.median(both[moves] / one[moves])), 1.0), 4)
