"""Finds oscillations that a Chebyshev step amplifies. Its stability region is a thin strip along the real axis."""

import math

import torch
from torch import Tensor

from ..derivatives.transforms import largest
from ..schemes.base import StepInterval
from ..schemes.chebyshev import Chebyshev, stability_limit
from .jacobian import Jacobian

_LEAST_ASYMMETRY = 0.02
_DAMPING = 0.45  # of the fastest modes, in a step
_MOST_AMPLIFICATION = 3  # over the whole solve, of a mode that survives it, relative to the truth


def amplified_frequency(jacobian: Jacobian, vectors: Tensor, stages: int, steps: int) -> float:
    """h |Im λ| for an eigenvalue λ with |h λ| > 1 whose mode so many steps would amplify, or 0 if none is found.

    Ritz values alone would accuse matrices that are far from normal, so the linearised step itself is iterated.
    `vectors` are two random ones.
    """
    u, v = vectors
    # A symmetric Jacobian has real eigenvalues.
    if largest((jacobian.dot(u, jacobian(v)) - jacobian.dot(v, jacobian(u))).abs()) < _LEAST_ASYMMETRY:
        return 0.0

    def product(t: Tensor, x: Tensor, h: Tensor, dx: Tensor) -> Tensor:
        unit, size = jacobian.normalised(x)
        return jacobian(unit) * size

    unused, found = u.new_zeros(()), 0.0
    # The fit multiplies by the Jacobian twice, and the fastest modes must be negligible even then.
    for iteration in range(max(12, 5 - int(2 * math.log(stability_limit(stages), _DAMPING)))):
        v, _ = jacobian.normalised(Chebyshev().step(product, StepInterval(unused, unused, unused, stages), v, unused))
        if iteration % 3 == 2:
            found = max(found, _frequency_if_amplified(jacobian, v, stages, steps))
    return found


def _frequency_if_amplified(jacobian: Jacobian, v: Tensor, stages: int, steps: int) -> float:
    """Fits J²v = a Jv + b v, as holds in the plane of one pair of eigenvalues."""
    once, growth = jacobian.normalised(jacobian(v))
    twice, dot = jacobian(once), jacobian.dot
    overlap = dot(once, v) / dot(v, v)
    across = once - overlap * v
    a = dot(twice, across) / dot(across, across)
    b = dot(twice, v) / dot(v, v) - a * overlap
    misfit = twice - a * once - b * v
    real, imaginary = a / 2, (-b * growth - a**2 / 4).sqrt()
    total = steps * _log_amplification(real, imaginary, stages)
    is_amplified = (total > (steps * real + math.log(_MOST_AMPLIFICATION)).clamp(min=-1)) & (real.hypot(imaginary) > 1)
    return largest(torch.where(is_amplified & (dot(misfit, misfit) < dot(twice, twice) / 16), imaginary, 0))


def _log_amplification(real: Tensor, imaginary: Tensor, stages: int) -> Tensor:
    """That of one step on the scalar equation with this h λ."""
    z, unused = torch.complex(real, imaginary), real.new_zeros(())
    interval = StepInterval(unused, unused, unused, stages)
    return Chebyshev().step(lambda t, y, h, dx: z * y, interval, torch.ones_like(z), unused).abs().log()
