"""Measures how coarsely a function's own arithmetic rounds, which its dtype does not tell.

A GPU may round the factors of float32 products to TF32's 10 bits, and by default does so in convolutions.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .linearisation import linearise
from .transforms import largest

_FINEST, _COARSEST = 2.0**-16, 2.0**-7  # well above float32's own errors; bfloat16's spacing
_FACTOR = 0.7  # no power of two, so that its products round differently


def coarse_rounding(function: Callable[[Tensor], Tensor], point: Tensor) -> float:
    """The relative rounding error of `function`'s operations, or 0 if they keep the precision of `point`.

    A vector-Jacobian product is linear in its vector whatever the function, so only rounding can make it differ
    from that. The function's values could not tell rounding from a jump.
    """
    if point.dtype != torch.float32:
        return 0.0
    vector = torch.arange(1, point.numel() + 1, dtype=point.dtype, device=point.device).sin().view(point.shape)
    with torch.no_grad():
        try:
            linearisation = linearise(lambda z: (function(z),), point.detach())
            whole, scaled = (linearisation.pull_back(v)[0].nan_to_num(0, 0, 0) for v in (vector, _FACTOR * vector))
        except RuntimeError:  # autograd cannot follow it
            return 0.0
    underflow = torch.finfo(point.dtype).tiny / _FINEST
    error = largest((whole - scaled / _FACTOR).abs()) / (largest(whole.abs()) + underflow)
    return min(error, _COARSEST) if error > _FINEST else 0.0
