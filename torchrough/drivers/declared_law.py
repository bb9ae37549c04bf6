"""The law of a user's own noise: as declared, unless its values plainly contradict that."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import is_tracked, unwrapped
from ..times import Array
from ..torch_compat.functorch import outside_transforms
from .factor import square_root
from .law import Law

_MOST_VALUES = 2**20  # that are examined, from the first paths
_FEWEST_INCREMENTS = 16  # that can show a correlation
_MOST_CHANNELS = 256  # whose pairs are examined
# A departure counts if the Chernoff bound on its chance is below exp(-these).
_SIGNIFICANT_CORRELATION, _SIGNIFICANT_VARIANCE = 11, 20
_LEAST_MISFIT = 0.02  # of a variance
_TINY = np.finfo(float).tiny ** 0.5


def declared_law(values: Tensor, times: Array, hursts: list[float]) -> Law:
    """`values` is (batch, length, channels), and `hursts` has one index or one for each channel."""
    hursts = hursts * ((channels := values.shape[2]) // len(hursts))
    law, is_learnt = Law.of_hursts(hursts, is_correlation_known=channels == 1), is_tracked(values)
    with outside_transforms(), torch.no_grad():
        if (plain := unwrapped(values)).shape != values.shape:  # under `vmap`, each sample would have its own law
            return law
        sample = _standardised_increments(plain.detach(), times, np.array(hursts))
        law = replace(law, doubt=_doubt(sample, hursts))
        if not 1 < channels <= _MOST_CHANNELS:
            return law
        # The sample correlation of two persistent channels converges too slowly for this test. No rule reads it.
        is_tested = ~np.outer(np.array(hursts) > 0.5, np.array(hursts) > 0.5) & ~np.eye(channels, dtype=bool)
        if (correlation := _significant_correlation(sample) * is_tested).any():
            return replace(
                law, mixing=square_root("The correlation", torch.tensor(correlation + np.eye(channels)), 1.0)
            )
    # Sizes also show a correlation whose sign varies. And a gradient in the values may be one in their correlation.
    sizes = np.abs(sample) - np.abs(sample).mean(0)
    return replace(law, is_correlation_known=not is_learnt and not (_significant_correlation(sizes) * is_tested).any())


def _standardised_increments(values: Tensor, times: Array, hursts: Array) -> Array:
    """Shape (increments, channels). Paths that repeat, or are antithetic, count once."""
    rows = max(1, _MOST_VALUES // values.shape[2])
    paths = values[: max(1, rows // (len(times) - 1)), : rows + 1].cpu().double().numpy()
    increments = np.diff(paths, axis=1) / np.diff(times[: rows + 1])[:, None] ** hursts
    flat = increments.reshape(len(increments), -1)
    digests = np.abs((flat * np.sqrt(np.arange(2, flat.shape[1] + 2))).sum(1))
    return increments[np.unique(digests, return_index=True)[1]].reshape(-1, len(hursts))


def _significant_correlation(sample: Array) -> Array:
    """The correlation matrix about a mean of zero, with zero for each entry that chance could explain."""
    (count, channels), products = sample.shape, sample.T @ sample
    sizes = np.sqrt(products.diagonal().clip(min=_TINY))
    correlation, exponent = products / sizes / sizes[:, None], _SIGNIFICANT_CORRELATION + 2 * math.log(channels)
    return np.where((count >= _FEWEST_INCREMENTS) & (correlation**2 > -np.expm1(-2 * exponent / count)), correlation, 0)


def _doubt(sample: Array, hursts: list[float]) -> str | None:
    variances = np.square(sample).mean(0)
    exponents = len(sample) / 2 * (variances - 1 - np.log(variances.clip(min=_TINY)))
    misfits = (np.array(hursts) == 0.5) & (exponents > _SIGNIFICANT_VARIANCE) & (np.abs(variances - 1) > _LEAST_MISFIT)
    if not misfits.any():
        return None
    channel = int(misfits.argmax())
    return f"channel {channel} of the driver has the variance {variances[channel]:.3g} in unit time, and not 1"
