"""Pairs of equation and driver that have no solution, or that a scheme does not converge on."""

from typing import Any

import torch

from ..checks import warn
from ..derivatives.transforms import inside_vmap, is_tracked
from ..drivers.base import Driver
from ..drivers.fractional import FractionalBrownianInterval
from .contract import Equation
from .spelling import Spelling
from .watch import STATE, guarded


def with_meaning_on(bm: Any, spelling: Spelling) -> Spelling:
    """The same equation. If it is Itô and `bm` is not Brownian, g refuses from now on to read the state."""
    if not spelling.ito or spelling.noise_type == "additive" or not (reason := _why_not_brownian(bm)):
        return spelling

    def check(marks: int) -> None:
        if marks & STATE:
            raise ValueError(
                f'sde_type="ito" with {spelling.noise_type} noise that depends on y needs Brownian motion (H = 1/2), '
                f'but {reason}: the Itô integral has no meaning for it. Set sde_type="stratonovich" for the pathwise '
                "solution, which is also the Itô one if g does not change with y."
            )

    return guarded(spelling, check)


def is_brownian(bm: Any) -> bool:
    return _why_not_brownian(bm) is None


def check_logqp(bm: Any) -> None:
    reason = _why_not_brownian(bm) or ("its channels are correlated" if mixing_of(bm) is not None else None)
    if reason:
        raise ValueError(
            f"logqp=True uses Girsanov's formula for standard Brownian motion (H = 1/2), but {reason}. "
            "Drop `logqp`, or use hurst=0.5 and independent channels."
        )


def mixing_of(bm: Any) -> torch.Tensor | None:
    return bm._mixing() if isinstance(bm, FractionalBrownianInterval) else None


def _why_not_brownian(bm: Any) -> str | None:
    if not isinstance(bm, Driver):
        return None
    if not isinstance(bm, FractionalBrownianInterval):
        return f"the driver is a {type(bm).__name__}"
    if other := [h for h in bm._roughness() or () if h != 0.5]:
        return f"the driver has hurst={other[0]:.8g}"
    if isinstance(bm.hurst, torch.Tensor) and is_tracked(bm.hurst):
        return "the driver's `hurst` requires grad, and so is free to move"
    return None


def warn_if_too_rough(equation: Equation, bm: Any, order: int) -> None:
    """`order` is the method's order on ordinary differential equations."""
    hursts = [0.5] if not isinstance(bm, Driver) else bm._roughness()
    if hursts is None or equation.noise_type == "additive" or equation.spelling.ito or inside_vmap():
        return
    hursts = hursts * (equation.channels // len(hursts))
    # The first term of the local error whose mean is not zero has an even power.
    power = order + 1 + (order + 1) % 2
    if min(hursts) > max(0.25, 1 / power):
        return
    lowest, second = sorted([*hursts, 1.0])[:2]
    lacks_area = [h + (second if h == lowest else lowest) <= 0.5 for h in hursts]
    if _depends_on_state(equation, lacks_area):
        warn(
            f"At H = {lowest:.3g} <= 1/4 the Lévy area between channels does not exist, so with multiplicative "
            "noise the solve converges only if the fields commute. Check with `convergence_study`."
        )
    elif _depends_on_state(equation, [power * h <= 1 for h in hursts]):
        warn(
            f"A method of order {order} converges on multiplicative noise only for H > 1/{power}, but "
            f"H = {lowest:.3g}. Use a method of higher order: rk4 reaches down to H > 1/6 in one channel."
        )


def _depends_on_state(equation: Equation, channels: list[bool]) -> bool:
    if not any(channels):
        return False
    dx = equation.uneven_move() * equation.y.new_tensor(channels)
    here, nearby = (equation.field.noise(equation.t, y, dx) for y in (equation.y, equation.nearby_state()))
    return not torch.equal(here, nearby)
