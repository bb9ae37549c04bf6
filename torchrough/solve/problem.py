"""A checked equation with its start, output times and driver."""

from dataclasses import dataclass
from typing import Any

import torch
import torchsde
from torch import Tensor

from ..checks import as_float_dtype
from ..drivers.foreign import underlying
from ..equation.contract import Equation, check_equation
from ..equation.meaning import is_brownian, mixing_of, with_meaning_on
from ..equation.spelling import Spelling
from ..limits import MAX_VALUES, check_limit
from ..schemes.base import Scheme
from ..schemes.ito import fitted_to_ito
from ..times import Times


@dataclass(frozen=True)
class Problem:
    equation: Equation
    times: Times
    bm: Any  # None stands for a new Brownian motion
    carried: tuple[Tensor, ...] = ()  # torchsde's `extra_solver_state`

    @classmethod
    def checked(cls, spelling: Spelling, y0: Tensor, times: Times, bm: Any) -> "Problem":
        as_float_dtype("The dtype of `y0`", y0.dtype)
        if y0.ndim == 0 or y0.numel() == 0:
            raise ValueError(f"`y0` must have shape (batch, *state) and hold values, but has {tuple(y0.shape)}.")
        fix = "Ask for fewer output times, or use a smaller batch; `monte_carlo` streams any number of paths."
        check_limit("values of output", len(times.values) * y0.numel(), MAX_VALUES, fix)
        if bm is not None:
            _check_driver(bm, y0)
        spelling = with_meaning_on(underlying(bm), spelling)
        t0 = torch.tensor(times.values[0], dtype=y0.dtype, device=y0.device)
        return cls(check_equation(spelling, t0, y0.contiguous(), None if bm is None else tuple(bm.shape)), times, bm)

    @property
    def has_ito_integral(self) -> bool:
        """Whether the equation is Itô on Brownian motion. On other drivers an Itô equation's noise is additive."""
        return self.equation.spelling.ito and is_brownian(underlying(self.bm))

    def fit(self, scheme: Scheme) -> Scheme:
        """The scheme as it must be to solve this problem, or an error if it cannot."""
        if self.equation.spelling.ito and scheme.takes_ito and self.times.falling:
            raise ValueError(
                f"This method steps an Itô equation forwards only, but `ts` falls from {self.times.values[0]} to "
                f'{self.times.values[-1]}. Use a method such as "heun3".'
            )
        if self.has_ito_integral:
            return fitted_to_ito(scheme, self.equation, mixing_of(underlying(self.bm)), self.times)
        return scheme.fitted_to(self.equation)


def _check_driver(bm: Any, y0: Tensor) -> None:
    if not isinstance(bm, torchsde.BaseBrownian):
        raise ValueError(f"`bm` must be a driver, but got {type(bm).__name__}. Wrap observed values in a `PathDriver`.")
    device = torch.empty(0, device=bm.device).device  # so that "cuda" and "cuda:0" compare equal
    if bm.dtype != y0.dtype or device != y0.device:
        raise ValueError(
            f"The driver is {bm.dtype} on {device}, but `y0` is {y0.dtype} on {y0.device}. Make the driver "
            f"with dtype={y0.dtype} and that device, or convert one of them with `.to`."
        )
