"""A checked equation with its start, output times and driver."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..checks import as_float_dtype
from ..drivers.interface import Driver
from ..equation.additive_channels import with_additive_channels
from ..equation.contract import Equation, check_equation, with_prior_drift
from ..equation.spec import SDESpec
from ..equation.well_posedness import is_ito_beside_rough, well_posed_on
from ..limits import MAX_VALUES, check_limit
from ..schemes.base import Scheme
from ..schemes.euler import EulerMaruyama
from ..schemes.ito import fitted_to_ito
from ..schemes.milstein import Milstein
from ..times import Times
from .divergence import Divergence


@dataclass(frozen=True)
class Problem:
    """What to solve: an equation, its output times and its driver."""

    equation: Equation
    times: Times
    driver: Driver
    carried: tuple[Tensor, ...] = ()  # torchsde's `extra_solver_state`
    frozen: tuple[Tensor, ...] = ()  # parameters that get no gradient, in the modes that keep no graph
    may_correct: bool = True  # whether a smooth Itô equation may be solved in its Stratonovich form
    divergence: Divergence | None = None  # for `logqp` on fBm

    @classmethod
    def checked(cls, spec: SDESpec, y0: Tensor, times: Times, driver: Driver) -> "Problem":
        dtype = as_float_dtype("The dtype of `y0`", y0.dtype.to_real() if y0.is_complex() else y0.dtype)
        if y0.ndim == 0 or y0.numel() == 0:
            raise ValueError(f"`y0` must have shape (batch, *state) and hold values, but has {tuple(y0.shape)}.")
        fix = "Ask for fewer output times, or use a smaller batch; `monte_carlo` streams any number of paths."
        check_limit("values of output", len(times.values) * y0.numel(), MAX_VALUES, fix)
        if driver.dtype != dtype or driver.device != y0.device:
            raise ValueError(
                f"The driver is {driver.dtype} on {driver.device}, but `y0` is {y0.dtype} on {y0.device}. Make the "
                f"driver with dtype={dtype} and that device, or convert one of them with `.to`."
            )
        t0 = torch.tensor(times.values[0], dtype=dtype, device=y0.device)
        equation = check_equation(well_posed_on(driver, spec), t0, y0.contiguous(), driver.shape)
        if is_ito_beside_rough(driver, spec):
            equation = with_additive_channels(equation, y0.contiguous().clone(), driver.hurst_indices() or [])
        return cls(equation, times, driver.with_shape((len(y0), equation.channels)))

    def with_divergence(self) -> "Problem":
        equation = with_prior_drift(self.equation)
        return replace(self, equation=equation, divergence=Divergence.checked(equation, self.driver))

    @property
    def has_ito_integral(self) -> bool:
        """Whether the equation is Itô on Brownian motion. In other channels an Itô equation's noise is additive."""
        return self.equation.spec.ito and (self.is_ito_beside_rough or not self.driver.why_not_brownian())

    @property
    def is_ito_beside_rough(self) -> bool:
        return is_ito_beside_rough(self.driver, self.equation.spec)

    def fit(self, scheme: Scheme) -> Scheme:
        """The scheme as it must be to solve this problem, or an error if it cannot."""
        if self.equation.spec.ito and scheme.takes_ito and self.times.falling:
            raise ValueError(
                f"This method steps an Itô equation forwards only, but `ts` falls from {self.times.values[0]} to "
                f'{self.times.values[-1]}. Use a method such as "heun3".'
            )
        if self.is_ito_beside_rough and isinstance(scheme, Milstein):
            # Its term takes each coefficient to read its own component alone, and would leak into the rough ones.
            scheme = EulerMaruyama()
        if self.has_ito_integral:
            # Beside a rough channel the Stratonovich correction may be infinite.
            may_correct = self.may_correct and not self.is_ito_beside_rough
            return fitted_to_ito(scheme, self.equation, self.driver.correlation_root(), self.times, may_correct)
        return scheme.fitted_to(self.equation)
