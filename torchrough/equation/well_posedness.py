"""Checks that an equation has a solution on its driver, and that the scheme converges to it."""

import torch
from torch import Tensor

from ..checks import warn
from ..derivatives.transforms import is_tracked
from ..drivers.interface import Driver
from ..times import Times
from ..torch_compat.functorch import inside_vmap
from .contract import Equation
from .spec import SDESpec
from .state_dependence import moves_with_state
from .watch import STATE, Watch, guarded


def is_ito_beside_rough(driver: Driver, spec: SDESpec) -> bool:
    """Whether the equation has Itô integrals in some channels, and must be additive in the others."""
    hursts = set(driver.hurst_indices() or ())
    return spec.ito and spec.noise_type != "additive" and 0.5 in hursts and len(hursts) > 1


def well_posed_on(driver: Driver, spec: SDESpec) -> SDESpec:
    """The same equation. If it is Itô and no channel is Brownian, g refuses from now on to read the state."""
    if not spec.ito or spec.noise_type == "additive" or not (reason := driver.why_not_brownian()):
        return spec
    if is_ito_beside_rough(driver, spec):
        return spec

    def check(watch: Watch, diffusion: Tensor, again: object) -> None:
        if watch.marks_of_result(diffusion) & STATE:
            raise ValueError(
                f'sde_type="ito" with {spec.noise_type} noise that depends on y needs Brownian motion (H = 1/2), '
                f'but {reason}: the Itô integral has no meaning for it. Set sde_type="stratonovich" for the pathwise '
                "solution, which is also the Itô one if g does not change with y."
            )

    return guarded(spec, check)


def warn_if_areas_are_ignored(driver: Driver) -> None:
    """For a method that reads increments alone."""
    if driver.has_matched_areas:
        warn(
            "This method reads increments alone, so it ignores the driver's matched areas. Use a method such as "
            '"area_rk" or "log_ode2". Additive noise needs no areas: drop levy_area_approximation="matched".'
        )


def warn_if_too_rough(equation: Equation, driver: Driver, times: Times, order: int) -> None:
    """`order` is the method's order on ordinary differential equations."""
    hursts = driver.hurst_indices()
    if hursts is None or equation.noise_type == "additive" or equation.spec.ito or inside_vmap():
        return
    hursts = hursts * (equation.channels // len(hursts))
    if equation.spec.has_idle_channel:
        hursts[-1] = 1.0  # as harmless as a smooth one
    if moves_with_state(equation, times, _with_infinite_covariation(driver, hursts)):
        warn(
            f"Channels of hurst={sorted(set(hursts))} are correlated, or their correlation is learnt, so their "
            "covariation is infinite. If the coefficient of one reads a component that the other drives, the "
            'Stratonovich solution does not exist. For rough volatility use an object with sde_type="ito".'
        )
        return
    # The first term of the local error whose mean is not zero has an even power.
    power = order + 1 + (order + 1) % 2
    if min(hursts) > max(0.25, 1 / power):
        return
    lowest, second = sorted([*hursts, 1.0])[:2]
    lacks_area = [h + (second if h == lowest else lowest) <= 0.5 for h in hursts]
    if moves_with_state(equation, times, lacks_area):
        warn(
            f"At H = {lowest:.3g} <= 1/4 the Lévy area between channels does not exist, so with multiplicative "
            "noise the solve converges only if the fields commute. Check with `convergence_study`."
        )
    elif moves_with_state(equation, times, [power * h <= 1 for h in hursts]):
        warn(
            f"In general a method of order {order} converges on multiplicative noise only for H > 1/{power}, but "
            f'H = {lowest:.3g}. In one channel "rk4" reaches down to H > 1/6, and "wong_zakai" to any H.'
        )


def _with_infinite_covariation(driver: Driver, hursts: list[float]) -> list[bool]:
    """The channels that are correlated with one of another index, where the two indices sum to less than 1."""
    if len(set(hursts)) == 1 or (root := driver.correlation_root()) is None:
        return [False]
    indices = torch.tensor(hursts, dtype=torch.float64, device="cpu")
    correlated = ((root @ root.T).abs() > 1e-12) | is_tracked(root)  # a learnt one may be at 0, but will not stay
    clash = correlated & (indices != indices[:, None]) & (indices + indices[:, None] < 1)
    return clash.any(1).tolist()
