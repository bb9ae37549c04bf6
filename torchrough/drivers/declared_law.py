"""The law of a user's own noise: its Hurst indices as declared, and its covariance as measured."""

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import unwrapped
from ..times import Array
from ..torch_compat.functorch import outside_transforms
from .factor import square_root
from .law import Law

_MOST_VALUES = 2**20  # that are examined, from the first paths
_FEWEST_INCREMENTS = 16  # that can show a correlation
_MOST_CORRELATED_CHANNELS = 256  # more are taken to be independent
# A departure counts if its Chernoff bound is below exp(-30). That allows for antithetic pairs, which halve the sample.
_SIGNIFICANT = 30
_LEAST_MISFIT = 0.02  # of a variance


def declared_law(values: Tensor, times: Array, hursts: list[float]) -> Law:
    """`values` is (batch, length, channels), and `hursts` has one index or one for each channel."""
    hursts = hursts * (values.shape[2] // len(hursts))
    others = [hurst for hurst in hursts if hurst != 0.5]
    description = f"the driver has hurst={others[0]:.8g}" if others else Law.description
    with outside_transforms(), torch.no_grad():
        if (plain := unwrapped(values)).shape != values.shape:  # under `vmap`, each sample would have its own law
            return Law(tuple(hursts), not others, description)
        sample = _standardised_increments(plain.detach(), times, np.array(hursts))
        return Law(tuple(hursts), not others, description, _mixing(sample, hursts), doubt=_doubt(sample, hursts))


def _standardised_increments(values: Tensor, times: Array, hursts: Array) -> Array:
    """Shape (increments, channels)."""
    rows = max(1, _MOST_VALUES // values.shape[2])
    paths = values[: max(1, rows // (len(times) - 1)), : rows + 1].cpu().double().numpy()
    return (np.diff(paths, axis=1) / np.diff(times[: rows + 1])[:, None] ** hursts).reshape(-1, len(hursts))


def _mixing(sample: Array, hursts: list[float]) -> Tensor | None:
    """A square root of the measured correlation matrix, in which what chance could explain is zero."""
    if len(sample) < _FEWEST_INCREMENTS or not 1 < len(hursts) <= _MOST_CORRELATED_CHANNELS:
        return None
    products = sample.T @ sample
    sizes = np.sqrt(products.diagonal().clip(min=np.finfo(float).tiny ** 0.5))
    correlation = products / sizes / sizes[:, None]
    # Between two persistent channels the sample correlation converges too slowly to be tested, and no rule reads it.
    is_persistent = np.array(hursts) > 0.5
    is_significant = correlation**2 > -np.expm1(-2 * _SIGNIFICANT / len(sample))
    correlation = np.where(is_significant & ~(is_persistent & is_persistent[:, None]), correlation, 0)
    np.fill_diagonal(correlation, 1)
    if np.count_nonzero(correlation) == len(hursts):
        return None
    return square_root("The correlation", torch.from_numpy(correlation), 1.0)


def _doubt(sample: Array, hursts: list[float]) -> str | None:
    variances = np.square(sample).mean(0)
    exponents = len(sample) / 2 * (variances - 1 - np.log(variances.clip(min=np.finfo(float).tiny)))
    misfits = (np.array(hursts) == 0.5) & (exponents > _SIGNIFICANT) & (np.abs(variances - 1) > _LEAST_MISFIT)
    if not misfits.any():
        return None
    channel = int(misfits.argmax())
    return f"channel {channel} of the driver has the variance {variances[channel]:.3g} in unit time, and not 1"
