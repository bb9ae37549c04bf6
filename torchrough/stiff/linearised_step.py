"""What a Chebyshev step does to small errors. The spectral radius settles that only for a symmetric Jacobian."""

import math

import torch
from torch import Tensor

from ..derivatives.transforms import holds_anywhere, largest
from ..schemes.base import FieldFunction, StepInterval
from ..schemes.chebyshev import DAMPINGS, Chebyshev, stability_limit, stages_for
from .jacobian import Jacobian

_LEAST_ASYMMETRY = 0.02
_FAST_FACTOR = 0.45  # the most that a step leaves of a mode which decays within it
_MOST_AMPLIFICATION = 3  # over the whole solve, of a mode that survives it, relative to the truth
_FIT_EVERY = 3  # iterations


class LinearisedStep:
    """A step on y' = J y, with enough stages for the `stiffness` h ρ. `vectors` are two random ones."""

    def __init__(self, jacobian: Jacobian, vectors: Tensor, stiffness: float) -> None:
        self._jacobian, self._vectors, self._stiffness = jacobian, vectors, stiffness

    @property
    def is_symmetric(self) -> bool:
        (u, v), jacobian = self._vectors, self._jacobian
        return largest((jacobian.dot(u, jacobian(v)) - jacobian.dot(v, jacobian(u))).abs()) < _LEAST_ASYMMETRY

    def needed_damping(self, least: int) -> int | None:
        """The least at which more damping hardly changes the result, or None if there is none.

        Far from a normal matrix the result depends on the derivatives of the stability polynomial, which damping
        flattens.
        """
        size, v = self._jacobian.largest, self._vectors[0]
        damping, result = least, self._applied(v, least)
        for more in DAMPINGS[DAMPINGS.index(least) + 1 :]:
            if stability_limit(self._stages(more), more) < self._stiffness:
                return damping if damping == least else None  # in the first case nothing speaks against it
            other = self._applied(v, more)
            tolerance = torch.minimum(size(result), size(other)).clamp(min=1) / 3
            if not holds_anywhere(~(size(result - other) <= tolerance)):
                return damping
            damping, result = more, other
        return None

    def amplified_frequency(self, damping: int, steps: int) -> float:
        """h |Im λ| for an eigenvalue with |h λ| > 1 whose mode so many steps would amplify, or 0 if none is found.

        Ritz values alone would accuse matrices that are far from normal. So the step is iterated, and the mode must
        persist with a steady frequency.
        """
        v, before = self._vectors[1], torch.zeros_like(self._vectors[1, :, :1])
        # The fit multiplies by the Jacobian twice, and the fastest modes must be negligible even then.
        iterations = max(12, 8 - 2 * math.log(max(1, self._stiffness), _FAST_FACTOR))
        for _ in range(math.ceil(iterations / _FIT_EVERY)):
            growth: Tensor | float = 1.0
            for _ in range(_FIT_EVERY):
                v, factor = self._jacobian.normalised(self._applied(v, damping))
                growth = growth * factor
            frequency = self._frequency_if_amplified(v, damping, steps)
            is_steady = ((frequency - before).abs() < frequency / 10) & (growth > 1 / 2)
            if found := largest(torch.where(is_steady, frequency, 0)):
                return found
            before = frequency
        return 0.0

    def _frequency_if_amplified(self, v: Tensor, damping: int, steps: int) -> Tensor:
        """Fits J²v = a Jv + b v, as holds in the plane of one pair of eigenvalues."""
        jacobian, dot = self._jacobian, self._jacobian.dot
        once, growth = jacobian.normalised(jacobian(v))
        twice, overlap = jacobian(once), dot(once, v) / dot(v, v)
        across = once - overlap * v
        a = dot(twice, across) / dot(across, across)
        b = dot(twice, v) / dot(v, v) - a * overlap
        misfit = twice - a * once - b * v
        z = torch.complex(a / 2, (-b * growth - a**2 / 4).sqrt())
        total = steps * self._step(lambda t, y, h, dx: z * y, torch.ones_like(z), damping).abs().log()
        is_amplified = (total > (steps * z.real + math.log(_MOST_AMPLIFICATION)).clamp(min=-1)) & (z.abs() > 1)
        return torch.where(is_amplified & (dot(misfit, misfit) < dot(twice, twice) / 16), z.imag, 0)

    def _applied(self, v: Tensor, damping: int) -> Tensor:
        def product(t: Tensor, x: Tensor, h: Tensor, dx: Tensor) -> Tensor:
            unit, size = self._jacobian.normalised(x)
            return self._jacobian(unit) * size

        return self._step(product, v, damping)

    def _step(self, field: FieldFunction, y: Tensor, damping: int) -> Tensor:
        unused = self._vectors.new_zeros(())
        return Chebyshev().step(field, StepInterval(unused, unused, unused, self._stages(damping), damping), y, unused)

    def _stages(self, damping: int) -> int:
        return int(stages_for(self._stiffness, damping, self._vectors.dtype))
