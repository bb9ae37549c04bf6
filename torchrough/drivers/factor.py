"""Square roots of covariance and correlation matrices."""

import torch
from torch import Tensor

from ..data import as_real_tensor
from ..derivatives.transforms import is_learnable, is_tracked
from ..limits import MAX_VALUES, check_limit
from ..times import Array


def check_covariance(name: str, matrix: Tensor, scale: float, eps: float = 2.0**-52) -> None:
    """Raise unless `matrix` is symmetric and positive semi-definite, up to errors of `eps * scale` in its entries."""
    matrix, tolerance = matrix.detach(), 16 * len(matrix) * eps * scale
    asymmetry = float((matrix - matrix.T).abs().max())
    if asymmetry > tolerance:
        raise ValueError(f"{name} must be symmetric, but differs from its transpose by {asymmetry:.3g}.")
    # With the shift, Cholesky accepts a singular matrix, which avoids the much slower eigenvalue computation.
    shifted = matrix.clone()
    shifted.diagonal().add_(tolerance)
    if torch.linalg.cholesky_ex(shifted).info and (least := torch.linalg.eigvalsh(matrix)[0]) < -tolerance:
        raise ValueError(
            f"{name} is indefinite: it has the eigenvalue {float(least):.3g}, so no Gaussian law has it. "
            "Pass one that is positive semi-definite."
        )


def square_root(name: str, matrix: Tensor, scale: float, eps: float = 2.0**-52) -> Tensor:
    """F with F Fᵀ = `matrix`, which is a covariance up to rounding errors of `eps * scale`."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed:
        return factor
    if is_tracked(matrix):
        raise ValueError(f"{name} is singular, so its square root has no gradient. Detach it, or regularise it.")
    # The symmetric root, unlike the eigenvectors, does not depend on LAPACK's choice of signs.
    eigenvalues, eigenvectors = torch.linalg.eigh(matrix)
    roots = torch.where(eigenvalues > len(matrix) * eps * scale, eigenvalues, 0).sqrt()
    return (eigenvectors * roots) @ eigenvectors.T


def as_correlation(value: object, channels: int) -> Tensor:
    correlation = as_real_tensor("correlation", value)
    if channels < 2 or correlation.shape not in ((), (channels, channels)):
        raise ValueError(
            f"`correlation` must be a number or a (channels, channels) matrix, for two or more channels, but "
            f"has shape {tuple(correlation.shape)} for {channels} channel(s)."
        )
    check_limit("values in the correlation matrix", channels**2, MAX_VALUES, "Correlate fewer channels.")
    return correlation if is_learnable(correlation) else correlation.clone()


def correlation_matrix(correlation: Tensor, channels: int) -> Tensor:
    """The result of `as_correlation` as a float64 CPU matrix. It is checked here, as training may change it."""
    eps, matrix = torch.finfo(correlation.dtype).eps, correlation.cpu().double()
    if matrix.ndim == 0:
        identity = torch.eye(channels, dtype=torch.float64, device="cpu")
        matrix = identity + matrix * (1 - identity)
    if not (matrix.abs() <= 1 + 4 * eps).all() or ((matrix.diagonal() - 1).abs() > 4 * eps).any():
        raise ValueError(f"`correlation` must lie in [-1, 1], with ones on its diagonal, but got {correlation}.")
    check_covariance("`correlation`", matrix, 1.0, eps)
    return matrix


def require_regular(correlation: Tensor, channels: int, what: str) -> None:
    least = float(torch.linalg.eigvalsh(correlation_matrix(correlation.detach(), channels))[0])
    if least <= channels * torch.finfo(correlation.dtype).eps:
        raise ValueError(
            f"{what} needs channels that have a joint density, but `correlation` is singular: it has the eigenvalue "
            f"{least:.3g}. Drop the channels that the others determine."
        )


def correlation_root(correlation: Tensor, hursts: Array, channels: int) -> Tensor:
    """The float64 matrix that mixes independent channels into correlated ones. `hursts` has a row for any paths."""
    matrix, indices = correlation_matrix(correlation, channels), torch.from_numpy(hursts)
    if (unequal := (matrix != 0) & (indices[:, None] != indices[..., None])).any():
        path, i, j = (int(index) for index in unequal.nonzero()[0])
        hurst = hursts[path]
        raise ValueError(
            f"`correlation` couples channels {i} and {j}, whose Hurst indices {hurst[i]} and {hurst[j]} "
            "differ: their mixture would be no fBm. Give them one index, or correlation 0, or use `VolterraDriver`."
        )
    return square_root("`correlation`", matrix, 1.0, torch.finfo(correlation.dtype).eps)
