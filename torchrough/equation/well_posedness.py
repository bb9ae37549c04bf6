"""Checks that an equation has a solution on its driver, and that the scheme converges to it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..derivatives.transforms import is_tracked
from ..drivers.law import RESCALE, Law
from ..torch_compat.functorch import inside_vmap
from .dependence import STATE, DependenceTracker
from .facts import FieldFacts
from .spec import SDESpec
from .step_checks import on_operations, with_check


def is_ito_beside_rough(law: Law, spec: SDESpec) -> bool:
    """Whether the equation has Itô integrals in some channels, and must be additive in the others."""
    return spec.ito and spec.noise_type != "additive" and 0.5 in (hursts := set(law.hursts or ())) and len(hursts) > 1


def well_posed_on(law: Law, spec: SDESpec) -> SDESpec:
    """The same equation. If it is Itô and no channel is Brownian, its g raises when it depends on the state."""
    if not spec.ito or spec.noise_type == "additive" or law.is_brownian or is_ito_beside_rough(law, spec):
        return spec

    def check(tracker: DependenceTracker, diffusion: Tensor, again: object) -> None:
        if tracker.marks_of_result(diffusion) & STATE:
            raise ValueError(
                f'sde_type="ito" with {spec.noise_type} noise that depends on y needs Brownian motion (H = 1/2), '
                f"but {law.description}: the Itô integral has no meaning for it. "
                f"{f'{law.remedy} Otherwise set' if law.remedy else 'Set'} "
                'sde_type="stratonovich" for the pathwise solution, which is another equation unless g does not change '
                "with y."
            )

    return with_check(spec, on_operations(check))


def convergence_warnings(facts: FieldFacts, law: Law, order: int, reads_areas: bool) -> Iterator[str]:
    """`order` is the method's order on ordinary differential equations."""
    equation = facts.equation
    if law.hursts is not None and equation.noise_type != "additive" and not equation.spec.ito and not inside_vmap():
        yield from _roughness_warnings(facts, law, order)
    may_use_variance = equation.spec.ito and order > 1 and not is_ito_beside_rough(law, equation.spec)
    if law.doubt and may_use_variance and facts.moves_with_state([True] * equation.channels):
        yield f'This method assumes standard Brownian motion, but {law.doubt}. {RESCALE} Or use "euler".'
    if law.has_matched_areas and not reads_areas:
        yield (
            "This method reads increments alone, so it ignores the driver's matched areas. Use a method such as "
            '"area_rk" or "log_ode2". Additive noise needs no areas: drop levy_area_approximation="matched".'
        )


def _roughness_warnings(facts: FieldFacts, law: Law, order: int) -> Iterator[str]:
    hursts = list(law.channel_hursts(facts.equation.channels))
    if facts.equation.spec.has_idle_channel:
        hursts[-1] = 1.0  # an unused channel is treated as smooth
    if facts.moves_with_state(_with_infinite_covariation(law, hursts)):
        yield (
            f"Channels of hurst={sorted(set(hursts))} are correlated, or their correlation is learnt, so their "
            "covariation is infinite. If the coefficient of one reads a component that the other drives, the "
            'Stratonovich solution does not exist. For rough volatility use an object with sde_type="ito".'
        )
        return
    # The lowest term of the local error with a nonzero mean has an even power.
    power = order + 1 + (order + 1) % 2
    if min(hursts) > max(0.25, 1 / power):
        return
    lowest, second = sorted([*hursts, 1.0])[:2]
    lacks_area = [h + (second if h == lowest else lowest) <= 0.5 for h in hursts]
    if facts.moves_with_state(lacks_area):
        yield (
            f"At H = {lowest:.3g} <= 1/4 the Lévy area between channels does not exist, so with multiplicative "
            "noise the solve converges only if the fields commute. Check with `convergence_study`."
        )
    elif facts.moves_with_state([power * h <= 1 for h in hursts]):
        yield (
            f"In general a method of order {order} converges on multiplicative noise only for H > 1/{power}, but "
            f'H = {lowest:.3g}. In one channel "rk4" reaches down to H > 1/6, and "wong_zakai" to any H.'
        )


def _with_infinite_covariation(law: Law, hursts: list[float]) -> list[bool]:
    """The channels that are correlated with one of another index, where the two indices sum to less than 1."""
    if len(set(hursts)) == 1 or (root := law.mixing) is None:
        return [False]
    indices = torch.tensor(hursts[: len(root)], dtype=torch.float64, device="cpu")
    correlated = ((root @ root.T).abs() > 1e-12) | is_tracked(root)  # a learnt correlation may leave 0 later
    clash = correlated & (indices != indices[:, None]) & (indices + indices[:, None] < 1)
    return clash.any(1).tolist() * (len(hursts) // len(root))
