"""Wraps an equation as the modules that torchsde expects, and adds torchsde's `logqp` to them."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torchsde._core import base_sde, misc

from ..checks import warn
from ..drivers.fbm.hurst import varies_by_path
from ..drivers.interface import Driver
from ..drivers.law import RESCALE, Law
from ..equation.contract import check_shape
from ..equation.spec import SDESpec, unbound
from ..equation.step_checks import UserFunction


class NamedSDE(base_sde.BaseSDE):
    """The user's functions under torchsde's own names, with results in the precision of the state's `dtype`."""

    def __init__(self, sde: object, spec: SDESpec, dtype: torch.dtype) -> None:
        super().__init__(spec.noise_type, "ito" if spec.ito else "stratonovich")
        self._base_sde = sde
        self.__dict__.update({key: partial(_call_for, dtype, function) for key, function in spec.functions.items()})
        if "f" not in spec.functions and (f_and_g := self.__dict__.get("f_and_g")):
            self.f = lambda t, y: f_and_g(t, y)[0]


def _call_for(dtype: torch.dtype, function: UserFunction, *args: Tensor) -> object:
    def converted(part: object) -> object:
        if not isinstance(part, Tensor) or part.dtype is dtype:
            return part
        return part.to(dtype.to_complex() if part.is_complex() else dtype.to_real())

    result = function(*args)
    is_pair = isinstance(result, (tuple, list))  # torch 2.9 cannot trace `tuple | list`
    return tuple(map(converted, result)) if is_pair else converted(result)


def has_brownian_logqp(spec: SDESpec, y0: Tensor, law: Law) -> bool:
    """Whether torchsde's Brownian formula applies. False means the fBm formula. Raises if neither applies."""
    if missing := [name for name in "fgh" if name not in spec.functions]:
        raise ValueError(f"logqp=True needs the methods f, g and h, but {missing} is missing. Define it.")
    if y0.is_complex():
        raise ValueError(f"logqp=True needs a real state, but `y0` is {y0.dtype}. Use `torch.view_as_real`.")
    if law.is_conditioned:
        raise ValueError(
            "logqp=True needs noise that is free, but the driver comes from `given`, and Girsanov's formula does not "
            "hold for it. Drop `logqp`, or use the driver that `given` was called on."
        )
    is_standard = law.is_brownian and law.mixing is None
    if not is_standard and law.fbm_hurst is None:
        reason = "its channels are correlated" if law.is_brownian else law.description
        raise ValueError(
            f"logqp=True has Girsanov's formula for standard Brownian motion and for fBm alone, but {reason} and it "
            "is no fBm. Drop `logqp`, or use a `FractionalBrownianInterval`."
        )
    if not is_standard and law.fbm_hurst is not None and varies_by_path(law.fbm_hurst):
        raise ValueError("logqp=True cannot take a `hurst` for each path. Give all paths one, or drop `logqp`.")
    if law.doubt:
        warn(f"logqp=True assumes standard Brownian motion, but {law.doubt}. {RESCALE}")
    return is_standard


def with_idle_component(spec: SDESpec) -> SDESpec:
    """Diagonal noise with a last component that never moves, for the channel that torchsde gives the log-ratio."""
    functions: dict[str, Any] = {key: partial(_padded, key, unbound(spec.functions[key])) for key in "fgh"}
    return replace(spec, functions=functions, has_idle_channel=True)


def _padded(name: str, function: UserFunction, t: Tensor, state: Tensor) -> object:
    y = state[:, :-1].contiguous()
    if not isinstance(value := function(t, y), Tensor):
        return value  # the equation's own check reports this
    check_shape(f"The result of `{name}`", value, y.shape)
    return torch.nn.functional.pad(value, (0, 1))


class _BrownianLogqp(base_sde.SDELogqp):
    """torchsde's `SDELogqp`, except that a component with g = 0 and f = h adds 0 to the log-ratio instead of 0 / 0."""

    def f_diagonal(self, t: Tensor, y: Tensor) -> Tensor:
        return self._drift_and_diffusion(t, y[:, :-1])[0]

    def f_and_g_diagonal(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        drift, g = self._drift_and_diffusion(t, y[:, :-1])
        return drift, torch.cat([g, y.new_zeros(y.shape[0], 1)], dim=1)

    def _drift_and_diffusion(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        f, g, h = self._base_f(t, y), self._base_g(t, y), self._base_h(t, y)
        shift = misc.stable_division(f - h, torch.where((g == 0) & (f == h), 1, g))
        return torch.cat([f, 0.5 * (shift**2).sum(dim=1, keepdim=True)], dim=1), g


def with_logqp(sde: object, spec: SDESpec, y0: Tensor, driver: Driver, method: object) -> SDESpec:
    """The equation with the Brownian log-ratio appended to the state."""
    logqp = _BrownianLogqp(NamedSDE(sde, spec, y0.dtype))
    if spec.noise_type != "diagonal" or driver.shape is None or driver.shape[-1] != y0.shape[1]:
        return replace(spec, functions={"g": logqp.g, "f_and_g": logqp.f_and_g})  # its f would do the same work

    # torchsde wants a channel of noise for the log-ratio too, which it then ignores. Without it the noise is general.
    if method in ("milstein", "srk") and y0.shape[1] > 1:
        raise ValueError(
            f'With logqp=True, method="{method}" needs a channel of noise for the log-ratio too, but `bm` has size '
            f"{tuple(driver.shape)}. Give it size {(y0.shape[0], y0.shape[1] + 1)}."
        )

    def g_prod(t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        return logqp.g(t, y) * torch.nn.functional.pad(dx, (0, 1))

    return replace(spec, functions={"f": logqp.f, "g_prod": g_prod}, noise_type="general")
