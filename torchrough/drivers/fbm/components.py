"""The leading principal components of fBm on a grid, in O(N log N)."""

from ...times import Array
from ..leading import Leading, leading_functionals
from . import complex_step
from .toeplitz import GridCovariance


def steer(cells: Array, hurst: Array, spacing: float, leading: Leading) -> None:
    """Give the increments (cells, channels, paths) these leading components, in place."""

    def components(count: int) -> tuple[Array, Array]:
        read = leading_functionals(GridCovariance(hurst.real, len(cells)).multiply, len(cells), count)
        read, write = (x.swapaxes(0, 1) for x in (read, GridCovariance(hurst, len(cells)).multiply(read)))
        whitener = complex_step.inverse_of_lower(complex_step.cholesky(read @ write.swapaxes(1, 2)))
        deviation = spacing ** hurst[:, None, None]
        return (whitener @ read / deviation).swapaxes(0, 1), (whitener @ write * deviation).swapaxes(0, 1)

    leading.steer(cells, (len(cells), hurst.tobytes()), components)
