"""A checked equation with its start, output times and driver."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..checks import as_float_dtype
from ..derivatives.saved_tensors import SuspendedHooks
from ..drivers.interface import Driver
from ..drivers.law import Law
from ..equation.additive_channels import AdditiveChannels
from ..equation.contract import Equation, check_equation, with_prior_drift
from ..equation.facts import FieldFacts
from ..equation.spec import SDESpec
from ..equation.trials import trial
from ..equation.well_posedness import is_ito_beside_rough, well_posed_on
from ..gradients.closures import without_gradient
from ..limits import MAX_VALUES, check_limit
from ..loops.boundary import Boundary
from ..schemes.base import Scheme
from ..schemes.ito import ItoFitting, fitted_to_ito
from ..stiff.linear_part import LinearPart
from ..times import Times
from .kl_divergence import KLDivergence
from .options import Options


@dataclass(frozen=True)
class Problem:
    """What to solve: an equation, its output times and its driver."""

    equation: Equation
    times: Times
    driver: Driver
    law: Law  # the driver's, at the time of the call
    carried: tuple[Tensor, ...] = ()  # torchsde's `extra_solver_state`
    frozen: tuple[Tensor, ...] = ()  # parameters that get no gradient
    may_correct: bool = True  # whether a smooth Itô equation may be solved in its Stratonovich form
    divergence: KLDivergence | None = None  # for `logqp` on fBm
    linear: LinearPart | None = None
    rough_channels: AdditiveChannels | None = None  # the check of an Itô equation that also has Brownian ones

    @classmethod
    def checked(cls, spec: SDESpec, y0: Tensor, times: Times, driver: Driver, law: Law | None = None) -> "Problem":
        dtype = as_float_dtype("The dtype of `y0`", y0.dtype.to_real() if y0.is_complex() else y0.dtype)
        if y0.ndim == 0 or y0.numel() == 0:
            raise ValueError(f"`y0` must have shape (batch, *state) and hold values, but has {tuple(y0.shape)}.")
        fix = "Ask for fewer output times, or use a smaller batch; `monte_carlo` streams any number of paths."
        check_limit("values of output", len(times.values) * y0.numel(), MAX_VALUES, fix)
        if driver.dtype != dtype or driver.device != y0.device:
            raise ValueError(
                f"The driver is {driver.dtype} on {driver.device}, but `y0` is {y0.dtype} on {y0.device}. Convert "
                f"`y0`, or make the driver with dtype={dtype} and that device. For one of ours, "
                f'`bm.to("{y0.device}", {dtype})` does that.'
            )
        t0 = torch.scalar_tensor(times.values.item(0), dtype=dtype, device=y0.device)
        law, rough = law or driver.law(), None
        with SuspendedHooks():
            equation = check_equation(well_posed_on(law, spec), t0, y0 := y0.contiguous(), driver.shape)
            if is_ito_beside_rough(law, spec):
                rough = AdditiveChannels(equation, y0.clone(), law.channel_hursts(equation.channels))
                equation = rough.checked(equation)
        return cls(equation, times, driver.with_shape((y0.shape[0], equation.channels)), law, rough_channels=rough)

    def with_divergence(self) -> "Problem":
        equation = with_prior_drift(self.equation)
        return replace(self, equation=equation, divergence=KLDivergence.checked(equation, self.law))

    def with_boundary(self, options: Options) -> "Problem":
        """With `stop` and `project` checked and recorded, and their modules counted among the field's."""
        equation, functions = self.equation, [f for f in (options.stop, options.project) if f is not None]
        owners = (*equation.spec.owners, *functions, *(f.__self__ for f in functions if hasattr(f, "__self__")))
        spec, record = replace(equation.spec, owners=owners), equation.recording.evaluate
        stop = None if options.stop is None else partial(record, "stop", options.stop)
        project = None if options.project is None else partial(record, "project", options.project)
        boundary = Boundary(stop, project, options.shape, equation.field)
        with trial(spec, equation.y.device):
            if boundary.stops:
                boundary.stop(equation.t, equation.y)
            requires_grad = boundary.projects and boundary.project(equation.t, equation.y.clone()).requires_grad
        # A path that is already lost must not choose the method for all.
        y = equation.y.nan_to_num(1, 1, 1) if boundary.stops else equation.y
        return replace(
            self, equation=replace(equation, spec=spec, y=y, requires_grad=equation.requires_grad or requires_grad)
        )

    def with_stiffness(self, options: Options) -> "Problem":
        """With `linear` checked. Without it, no Itô correction is known to be right for the fast modes."""
        equation = self.equation
        if self.has_ito_integral and self.times.falling:
            raise ValueError(
                f"A stiff Itô equation is solved forwards only, but `ts` falls from {self.times.values[0]} to "
                f'{self.times.values[-1]}. Use rising times, or "heun3" with the whole drift.'
            )
        if options.linear is None:
            return replace(self, may_correct=False)
        with without_gradient(self.frozen):
            linear = LinearPart.checked(options.linear, options.shape[1:], equation.field.is_complex)
        requires_grad = equation.requires_grad or linear.values.requires_grad
        return replace(self, equation=replace(equation, requires_grad=requires_grad), linear=linear)

    def facts(self) -> FieldFacts:
        return FieldFacts(self.equation, self.times)

    @property
    def has_ito_integral(self) -> bool:
        """Whether the equation is Itô on Brownian motion. In other channels an Itô equation's noise is additive."""
        return self.equation.spec.ito and (self.law.is_brownian or self.is_ito_beside_rough)

    @property
    def is_ito_beside_rough(self) -> bool:
        return is_ito_beside_rough(self.law, self.equation.spec)

    def fit(self, scheme: Scheme, facts: FieldFacts) -> Scheme | ItoFitting:
        """The scheme as it must be to solve this problem, or an error if it cannot."""
        if self.equation.spec.ito and scheme.traits.takes_ito and self.times.falling:
            raise ValueError(
                f"This method steps an Itô equation forwards only, but `ts` falls from {self.times.values[0]} to "
                f'{self.times.values[-1]}. Use a method such as "heun3".'
            )
        if self.has_ito_integral:
            # Beside a rough channel the Stratonovich correction may be infinite.
            return fitted_to_ito(scheme, facts, self.law, self.may_correct and not self.is_ito_beside_rough)
        return scheme.fitted_to(facts)
