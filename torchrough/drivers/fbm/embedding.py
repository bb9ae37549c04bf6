"""Fractional Gaussian noise from NumPy's normals, by Davies and Harte's method, for drivers of formats 1 and 2."""

import numpy as np
from scipy import fft

from ...times import Array
from . import complex_step
from .law import autocovariance


class Embedding:
    """Maps `self.normals` independent normals to `cells` increments with standard deviation `scale`."""

    def __init__(self, hurst: Array, cells: int, scale: Array) -> None:
        half = fft.next_fast_len(cells, real=True)
        spectrum = complex_step.linear(lambda row: fft.dct(row, type=1), autocovariance(hurst, half + 1))
        spectrum[spectrum.real < 0] = 0  # caused by rounding, when H is within 1e-12 of 0 or 1
        spectrum[:, [0, -1]] *= 2  # the two real coefficients have one normal each
        amplitudes = np.sqrt(spectrum / (4 * half)) * scale[:, None]
        self._amplitudes = np.repeat(amplitudes, 2, axis=1)
        self._cells = cells
        self.normals = 2 * (half + 1)

    def __call__(self, normals: Array) -> Array:
        """(paths, channels, self.normals) to (paths, channels, cells). May overwrite `normals`."""

        def transform(coefficients: Array) -> Array:
            return fft.irfft(coefficients.view(np.complex128), norm="forward")[..., : self._cells]

        if np.iscomplexobj(self._amplitudes):
            return complex_step.linear(lambda part: transform(normals * part), self._amplitudes)
        return transform(np.multiply(normals, self._amplitudes, out=normals))
