"""The covariance matrix of a grid's increments: products and solves in O(N log N)."""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from ...times import Array
from .law import autocovariance


class GridCovariance:
    """Acts along the last axis of arrays (..., len(hurst) or channels, cells)."""

    def __init__(self, hurst: Array, cells: int) -> None:
        self.hurst, self.cells = hurst, cells
        self._padded = fft.next_fast_len(2 * cells, real=True)

    def multiply(self, x: Array) -> Array:
        if not np.iscomplexobj(self.hurst):
            return self._convolve(self._spectra[0], x)
        value, slope = self._spectra
        change = self._convolve(value, x.imag) + self._convolve(slope, x.real)
        return self._convolve(value, x.real) + 1j * change

    def solve(self, b: Array) -> Array:
        x = self._solve_real(b.real)
        if not np.iscomplexobj(self.hurst):
            return x
        return x + 1j * self._solve_real(b.imag - self._convolve(self._spectra[1], x))

    @cached_property
    def _column(self) -> Array:
        return autocovariance(self.hurst, self.cells)

    @cached_property
    def _spectra(self) -> list[Array]:
        circulant = np.zeros((len(self.hurst), self._padded), self._column.dtype)
        circulant[:, : self.cells] = self._column
        circulant[:, self._padded - self.cells + 1 :] = self._column[:, :0:-1]
        parts = (circulant.real, circulant.imag) if np.iscomplexobj(circulant) else (circulant,)
        return [fft.rfft(part).real for part in parts]

    def _convolve(self, spectrum: Array, x: Array) -> Array:
        return self._from_spectrum(spectrum * fft.rfft(x, self._padded))

    def _from_spectrum(self, spectrum: Array) -> Array:
        return fft.irfft(spectrum, self._padded)[..., : self.cells]

    def _solve_real(self, b: Array) -> Array:
        """The Gohberg-Semencul formula: the inverse is L Lᵀ - M Mᵀ, for two triangular Toeplitz matrices."""
        spectrum = fft.rfft(b, self._padded)
        plus, minus = (
            factor * fft.rfft(self._from_spectrum(factor.conj() * spectrum), self._padded)
            for factor in self._inverse_factors
        )
        return self._from_spectrum(plus - minus)

    @cached_property
    def _inverse_factors(self) -> tuple[Array, Array]:
        first = np.stack([self._first_column_of_inverse(law) for law in range(len(self.hurst))])
        first /= np.sqrt(first[:, :1])
        mirrored = np.concatenate([np.zeros_like(first[:, :1]), first[:, :0:-1]], axis=1)
        return fft.rfft(first, self._padded), fft.rfft(mirrored, self._padded)

    def _first_column_of_inverse(self, law: int) -> Array:
        """Solved by conjugate gradients, with T. Chan's circulant preconditioner."""
        n, column = self.cells, self._column[law].real
        share = np.arange(n) / n
        eigenvalues = fft.rfft((1 - share) * column + share * np.roll(column[::-1], 1)).real
        matrix = LinearOperator((n, n), lambda x: self._convolve(self._spectra[0][law], x), dtype=float)
        preconditioner = LinearOperator((n, n), lambda x: fft.irfft(fft.rfft(x) / eigenvalues, n), dtype=float)
        solution, failed = cg(matrix, np.eye(1, n)[0], rtol=1e-14, maxiter=500, M=preconditioner)
        if failed:
            raise ValueError(
                f"fBm with hurst={self.hurst[law].real} on {n} cells is too near singular to condition on. "
                "Make the driver with a `dt` that holds every time you need."
            )
        return solution
