"""An equation as the modules that torchsde's own code takes, and torchsde's `logqp` on top of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torchsde._core import base_sde

from ..drivers.interface import Driver
from .spec import SDESpec, unbound


class NamedSDE(base_sde.BaseSDE):
    """The user's functions under torchsde's own names, with results in the precision of the state's `dtype`."""

    def __init__(self, sde: Any, spec: SDESpec, dtype: torch.dtype) -> None:
        super().__init__(spec.noise_type, sde.sde_type)
        self._base_sde = sde
        self.__dict__.update({key: partial(_call_for, dtype, function) for key, function in spec.functions.items()})


def _call_for(dtype: torch.dtype, function: Callable[..., Any], *args: Any) -> Any:
    def converted(part: Any) -> Any:
        if not isinstance(part, Tensor) or part.dtype is dtype:
            return part
        return part.to(dtype.to_complex() if part.is_complex() else dtype.to_real())

    result = function(*args)
    is_pair = isinstance(result, (tuple, list))  # torch 2.9 cannot trace `tuple | list`
    return tuple(map(converted, result)) if is_pair else converted(result)


def has_brownian_logqp(spec: SDESpec, y0: Tensor, driver: Driver) -> bool:
    """Whether torchsde's formula holds. If not, that of fBm does, or this raises."""
    if missing := [name for name in "fgh" if name not in spec.functions]:
        raise ValueError(f"logqp=True needs the methods f, g and h, but {missing} is missing. Define it.")
    if y0.is_complex():
        raise ValueError(f"logqp=True needs a real state, but `y0` is {y0.dtype}. Use `torch.view_as_real`.")
    correlated = driver.correlation_root() is not None
    reason = driver.why_not_brownian() or (correlated and "its channels are correlated")
    if reason and driver.whitening() is None:
        raise ValueError(
            f"logqp=True has Girsanov's formula for standard Brownian motion and for fBm alone, but {reason} and it "
            "is no fBm. Drop `logqp`, or use a `FractionalBrownianInterval`."
        )
    return not reason


def with_idle_component(spec: SDESpec) -> SDESpec:
    """Diagonal noise with a last component that never moves, for the channel that torchsde gives the log-ratio."""
    return replace(spec, functions={key: partial(_padded, unbound(spec.functions[key])) for key in "fgh"})


def _padded(function: Callable[..., Any], t: Tensor, y: Tensor) -> Any:
    value = function(t, y[:, :-1].contiguous())
    return torch.nn.functional.pad(value, (0, 1)) if isinstance(value, Tensor) and value.ndim else value


def with_logqp(sde: Any, spec: SDESpec, y0: Tensor, driver: Driver, method: Any) -> SDESpec:
    """With the log-ratio for Brownian motion as a last component of the state."""
    logqp = base_sde.SDELogqp(NamedSDE(sde, spec, y0.dtype))
    if spec.noise_type != "diagonal" or driver.shape is None or driver.shape[-1] != y0.shape[1]:
        return replace(spec, functions={"f": logqp.f, "g": logqp.g, "f_and_g": logqp.f_and_g})

    # torchsde wants a channel of noise for the log-ratio too, which it then ignores. Without it the noise is general.
    if method in ("milstein", "srk") and y0.shape[1] > 1:
        raise ValueError(
            f'With logqp=True, method="{method}" needs a channel of noise for the log-ratio too, but `bm` has size '
            f"{tuple(driver.shape)}. Give it size {(y0.shape[0], y0.shape[1] + 1)}."
        )

    def g_prod(t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        return logqp.g(t, y) * torch.nn.functional.pad(dx, (0, 1))

    return replace(spec, functions={"f": logqp.f, "g_prod": g_prod}, noise_type="general")
