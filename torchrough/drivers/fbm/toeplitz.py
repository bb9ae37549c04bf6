"""The covariance matrix of a grid's increments: products and solves in O(N log N)."""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from ...times import Array
from ..sampler.four_step import LONGEST_SHORT_SERIES, LongCirculant
from ..sampler.four_step_plan import count_points
from . import complex_step
from .law import autocovariance


class GridCovariance:
    """Acts along the last axis of arrays (..., len(hurst) or channels, cells)."""

    def __init__(self, hurst: Array, cells: int) -> None:
        self.hurst, self.cells = hurst, cells

    def multiply(self, x: Array) -> Array:
        value, *slope = self.matrices
        return complex_step.from_parts(value(x.real), value(x.imag) + slope[0](x.real)) if slope else value(x)

    def solve(self, b: Array) -> Array:
        x = self._solve_real(b.real)
        if not np.iscomplexobj(self.hurst):
            return x
        return complex_step.from_parts(x, self._solve_real(b.imag - self.matrices[1](x)))

    @cached_property
    def matrices(self) -> list["Toeplitz"]:
        """The covariance, and then its imaginary part if H is complex."""
        return [Toeplitz(part, symmetric=True) for part in complex_step.parts(autocovariance(self.hurst, self.cells))]

    @cached_property
    def inverse_factors(self) -> tuple["Toeplitz", "Toeplitz"]:
        """The Gohberg-Semencul formula: the inverse is L Lᵀ - M Mᵀ, for these two lower triangular matrices."""
        first = np.stack([self._first_column_of_inverse(law) for law in range(len(self.hurst))])
        first /= np.sqrt(first[:, :1])
        mirrored = np.concatenate([np.zeros_like(first[:, :1]), first[:, :0:-1]], axis=1)
        return Toeplitz(first, symmetric=False), Toeplitz(mirrored, symmetric=False)

    def _solve_real(self, b: Array) -> Array:
        plus, minus = (factor(factor(b, transposed=True)) for factor in self.inverse_factors)
        return np.subtract(plus, minus, out=plus)

    def _first_column_of_inverse(self, law: int) -> Array:
        """Solved by conjugate gradients, with T. Chan's circulant preconditioner."""
        n, column = self.cells, autocovariance(self.hurst[law, None].real, self.cells)[0]
        share = np.arange(n) / n
        inverse = fft.irfft(1 / fft.rfft((1 - share) * column + share * np.roll(column[::-1], 1)).real, n)
        matrix, preconditioner = (_as_operator(x) for x in (column, inverse))
        solution, failed = cg(matrix, np.eye(1, n)[0], rtol=1e-14, maxiter=500, M=preconditioner)
        if failed:
            raise ValueError(
                f"fBm with hurst={self.hurst[law].real} on {n} cells is too near singular to condition on. "
                "Make the driver with a `dt` that holds every time you need."
            )
        return solution


class Toeplitz:
    """Symmetric or else lower triangular matrices, with the rows of `columns` as their first columns.

    Each is a corner of a circulant. They act as `GridCovariance` does.
    """

    def __init__(self, columns: Array, symmetric: bool) -> None:
        self._laws, cells = columns.shape
        self._long: LongCirculant | None = None
        if cells > LONGEST_SHORT_SERIES:
            self._long = LongCirculant.of_columns(columns, count_points(cells), symmetric)
            return
        self._order = fft.next_fast_len(2 * cells, real=True)
        spectrum = fft.rfft(columns, self._order)
        self._spectrum = 2 * spectrum.real - columns[:, :1] if symmetric else spectrum

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        if self._long is None:
            gains = self._spectrum.conj() if transposed else self._spectrum
            return fft.irfft(gains * fft.rfft(x, self._order), self._order)[..., : x.shape[-1]]
        x, laws = np.broadcast_arrays(x, np.arange(self._laws)[:, None])
        out = np.empty(x.shape)
        self._long.multiply(out.reshape(-1, x.shape[-1]), x.reshape(-1, x.shape[-1]), laws[..., 0].ravel(), transposed)
        return out


def _as_operator(column: Array) -> LinearOperator:
    matrix = Toeplitz(column[None], symmetric=True)
    return LinearOperator((len(column),) * 2, lambda x: matrix(x.reshape(1, -1))[0], dtype=float)
