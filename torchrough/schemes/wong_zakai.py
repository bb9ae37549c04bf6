"""The ordinary differential equation along the polygon through the steps, solved to a tolerance."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..derivatives.rounding import coarse_rounding
from ..torch_compat.functorch import inside_vmap
from .base import FieldFunction, Scheme, StepInterval, Traits
from .explicit import Explicit
from .tableau import Tableau

_MOST_HALVINGS = 12
_DOUBTFUL_PARTS = 4  # if these are not enough, the cause may be the field's rounding


class WongZakai(Scheme):
    """The Dormand-Prince method DOP853. It halves its substeps until two results agree to `tolerance` × (1 + |y|)."""

    order = 64  # effectively infinite, because the truncation error is below the tolerance
    traits = Traits(subdivides=True, allows_autocast=False)

    def __init__(self, tolerance: float | None = None) -> None:
        self._tolerance = tolerance

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        if inside_vmap():
            raise ValueError('"wong_zakai" cannot run under `torch.func.vmap`. Use the batch axis of `y0`.')
        tolerance = self._tolerance or torch.finfo(y.dtype).eps ** 0.75
        alive, coarse = y.isfinite().all(1), _dormand_prince().step(field, interval, y, control)
        for parts in (2**halvings for halvings in range(1, _MOST_HALVINGS + 1)):
            if parts == 2 * _DOUBTFUL_PARTS and self._tolerance is None:
                tolerance = max(tolerance, coarse_rounding(lambda z: field(interval.start, z, interval.h, control), y))
            fine = y
            for part in range(parts):
                piece = StepInterval(interval.at(part / parts), interval.at((part + 1) / parts), interval.h / parts)
                fine = _dormand_prince().step(field, piece, fine, control / parts)
            close = ((fine - coarse).abs() <= tolerance * (1 + fine.abs())) & fine.isfinite()
            if close[alive].all():
                return fine
            coarse = fine
        raise RuntimeError(
            f"The Wong-Zakai solve did not reach the tolerance {tolerance:.3g} in the step from "
            f"t={float(interval.start):.6g}. The solution may blow up there; else use a larger `tolerance`, "
            "or a field that does not round as TF32 does."
        )


@cache
def _dormand_prince() -> Explicit:
    from scipy.integrate import DOP853

    return Explicit(Tableau(np.array(DOP853.A), DOP853.B), order=8)
