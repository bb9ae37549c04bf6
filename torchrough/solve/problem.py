"""A checked equation with its start, output times and driver."""

from dataclasses import dataclass
from typing import Any

import torch
import torchsde
from torch import Tensor

from ..checks import as_float_dtype
from ..drivers.foreign import underlying
from ..equation.contract import Equation, check_equation
from ..equation.field import Field
from ..equation.ito import stratonovich_form
from ..equation.meaning import check_ito, mixing_of
from ..equation.spelling import Spelling
from ..limits import MAX_VALUES, check_limit
from ..times import Times


@dataclass(frozen=True)
class Problem:
    equation: Equation
    times: Times
    bm: Any  # None stands for a new Brownian motion

    @classmethod
    def checked(cls, spelling: Spelling, y0: Tensor, times: Times, bm: Any) -> "Problem":
        as_float_dtype("The dtype of `y0`", y0.dtype)
        if y0.ndim == 0 or y0.numel() == 0:
            raise ValueError(f"`y0` must have shape (batch, *state) and hold values, but has {tuple(y0.shape)}.")
        fix = "Ask for fewer output times, or use a smaller batch; `monte_carlo` streams any number of paths."
        check_limit("values of output", len(times.values) * y0.numel(), MAX_VALUES, fix)
        if bm is not None:
            _check_driver(bm, y0)
        if spelling.ito:
            check_ito(underlying(bm), str(spelling.noise_type))
        t0 = torch.tensor(times.values[0], dtype=y0.dtype, device=y0.device)
        return cls(check_equation(spelling, t0, y0.contiguous(), None if bm is None else tuple(bm.shape)), times, bm)

    def stratonovich_field(self) -> Field:
        if self.equation.spelling.ito and self.equation.noise_type != "additive":
            return stratonovich_form(self.equation, mixing_of(underlying(self.bm)))
        return self.equation.field


def _check_driver(bm: Any, y0: Tensor) -> None:
    if not isinstance(bm, torchsde.BaseBrownian):
        raise ValueError(f"`bm` must be a driver, but got {type(bm).__name__}. Wrap observed values in a `PathDriver`.")
    device = torch.empty(0, device=bm.device).device  # so that "cuda" and "cuda:0" compare equal
    if bm.dtype != y0.dtype or device != y0.device:
        raise ValueError(
            f"The driver is {bm.dtype} on {device}, but `y0` is {y0.dtype} on {y0.device}. Make the driver "
            f"with dtype={y0.dtype} and that device, or convert one of them with `.to`."
        )
