"""`logqp` on fBm: Girsanov's formula on the step grid.

The posterior is the prior with each increment shifted by a = u h, which is known at the step's start. If L is the
Cholesky factor of the increments' covariance, their laws differ by the Kullback-Leibler divergence E |L⁻¹a|² / 2.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..derivatives.transforms import holds_anywhere
from ..drivers.fbm.whitening import Whitening
from ..drivers.law import Law
from ..equation.contract import Equation
from ..equation.noise_shift import NoiseShift
from ..loops.state import RUNNING, Layout
from ..times import Array
from ..torch_compat.functorch import inside_vmap


@dataclass(frozen=True)
class KLDivergence:
    """The data that a solve records for `logqp`, and the KL divergence that is computed from it."""

    shift: NoiseShift
    whitening: Whitening

    @classmethod
    def checked(cls, equation: Equation, law: Law) -> "KLDivergence":
        assert law.fbm_hurst is not None
        whitening, state = Whitening(law.fbm_hurst), equation.y.shape[1]
        if equation.channels > state and not whitening.treats_channels_alike:
            raise ValueError(
                f"logqp=True cannot tell which channel should make up f - h: {equation.channels} channels drive "
                f"{state} component(s), and each has its own H, now {list(law.hursts or ())}. Give them one `hurst`, "
                "or give the state a component for each channel."
            )
        return cls(NoiseShift(equation, law.mixing), whitening)

    def accumulated(self, times: Array, states: Tensor, layout: Layout) -> Tensor:
        """Each path's cumulative divergence, of shape (len(states), batch), from the state after every step."""
        records, status = states[1:, :, layout.shift].cpu(), states[1:, :, layout.status].cpu()
        # A stopped path depends only on the noise before it stops, so later terms are dropped.
        running = status == RUNNING if status.numel() else None
        records = records if running is None else records.where(running, 0)
        _warn_if_infinite(records[..., -1] != 0, times)

        moves = records[..., :-1] * torch.from_numpy(np.diff(times))[:, None, None]
        # In a matrix product, a NaN or an infinity would spread to earlier steps.
        if holds_anywhere(lost := ~moves.isfinite()):
            squares = self.whitening(times, moves.masked_fill(lost, 0)).square().masked_fill(lost, torch.nan)
        else:
            squares = self.whitening(times, moves).square()
        terms = (squares if running is None else squares.where(running, 0)).sum(2) / 2
        return torch.nn.functional.pad(terms.cumsum(0), (0, 0, 1, 0)).to(states.dtype).to(states.device)


def _warn_if_infinite(misses: Tensor, times: Array) -> None:
    if not holds_anywhere(misses):
        return
    where = ""
    if not inside_vmap():
        step, path = misses.nonzero()[0].tolist()
        where = f" at t={times[step]:.6g} on path {path}"
    warn(
        f"f - h points where g puts no noise{where}, so the true divergence is infinite, and `logqp` counts only the "
        "part that g can make up. Give f and h the same value in any direction without noise."
    )
