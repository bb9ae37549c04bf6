"""Complex-step differentiation: the derivative in H is carried as a tiny imaginary part.

For a real-analytic f, f(H + iε) = f(H) + iε f'(H) up to rounding, with no subtraction. Arithmetic and matrix products
work unchanged. Routines that use complex numbers themselves, or conjugate, are wrapped here.
Every function leaves real input real.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from ...times import Array

_STEP = 1e-30


def seed(hurst: Array) -> Array:
    return hurst + 1j * _STEP


def derivative(values: Array) -> Array:
    return values.imag / _STEP


def joined(values: Array, slopes: Array | None = None) -> Array:
    return from_parts(values, None if slopes is None else _STEP * slopes)


def is_reusable_for(drawn: Array, wanted: Array) -> bool:
    """Whether a sample for the Hurst index `drawn` can be reused: it equals `wanted`, and has any derivative needed."""
    return (drawn.dtype.kind == "c" or wanted.dtype.kind != "c") and np.array_equal(drawn.real, wanted.real)


def parts(values: Array) -> tuple[Array, ...]:
    return (values.real, values.imag) if np.iscomplexobj(values) else (values,)


def from_parts(real: Array, imaginary: Array | None = None) -> Array:
    if imaginary is None:
        return real
    values = np.empty(real.shape, complex)
    values.real, values.imag = real, imaginary
    return values


def linear(operator: Callable[[Array], Array], values: Array) -> Array:
    return from_parts(*map(operator, parts(values)))


def inverse_of_lower(lower: Array) -> Array:
    identity = np.eye(lower.shape[-1])
    return np.stack([solve_triangular(matrix, identity, lower=True, check_finite=False) for matrix in lower])


def cholesky(matrix: Array) -> Array:
    lower = np.linalg.cholesky(matrix.real)
    if not np.iscomplexobj(matrix):
        return lower
    inverse = inverse_of_lower(lower)
    change = inverse @ matrix.imag @ inverse.swapaxes(1, 2)
    return lower + 1j * (lower @ (np.tril(change) - change * np.eye(lower.shape[-1]) / 2))
