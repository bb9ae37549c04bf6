"""Checks that the rough channels of an Itô equation that also has Brownian channels are additive.

One tensor holds all columns of g, so its operations do not show which columns depend on the state. Instead, each
evaluation compares the rough columns with their values at the initial state. A solve that passes has therefore
solved an equation with additive rough noise, whatever g does at other states.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from ..derivatives.transforms import holds_anywhere
from ..torch_compat.functorch import inside_transform
from .contract import Equation
from .step_checks import UserFunction, UserResult, diffusion_in, with_check
from .trials import trial

_MOST_PENDING_VALUES = 2**24


class AdditiveChannels:
    """Compares the rough part of each diffusion with that at the initial state."""

    def __init__(self, equation: Equation, y0: Tensor, hursts: Sequence[float]) -> None:
        self._spec, self._y0, self._hursts = equation.spec, y0.detach(), hursts
        self._rough = [channel for channel, hurst in enumerate(hursts) if hurst != 0.5]
        self._diagonal = equation.noise_type == "diagonal"
        # `g_prod` is tested with an increment that is nonzero only in the rough channels.
        noise = equation.generic_increment() * equation.y.new_tensor([hurst != 0.5 for hurst in hursts])
        self._noise = noise.reshape(y0.shape) if self._diagonal else noise
        self._at_start = {
            name: self._at_initial_state(name, function, equation.t, self._y0)
            for name, function in equation.spec.functions.items()
            if name not in ("f", "h")
        }
        self._defers, self._pending_values = False, 0
        self._pending: list[tuple[str, Tensor, Tensor, Tensor]] = []  # the function, t, y, and its rough part

    def checked(self, equation: Equation) -> Equation:
        """The same equation, whose g raises if it depends on the state in any channel with H other than 1/2."""
        spec = with_check(equation.spec, self.check)
        checked = replace(equation, spec=spec, field=equation.field.with_functions(spec))
        with torch.no_grad(), trial(spec, self._y0.device):
            checked.field.terms(equation.t, equation.nearby_state(), equation.generic_increment())
        return checked

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """On a device, compare many evaluations at once from now on, so that the host does not wait in each step."""
        self._defers = not self._y0.is_cpu
        yield
        self._compare_pending()

    def check(self, name: str, function: UserFunction, t: Tensor, y: Tensor, *dx: Tensor) -> UserResult:
        """A `StepCheck`."""
        result = function(t, y, *dx)
        if torch.compiler.is_dynamo_compiling():
            here = self._evaluated(name, function, t, y) if dx else self._rough_columns(result)
            # This is written as a function of y, so that the kernel computes it and does not precompute a table.
            there = self._evaluated(name, function, t, torch.where(y.isnan(), y, self._y0))
            return _nan_where(_differ(here.detach(), there.detach()).flatten(1).any(1), result)
        if dx:
            with torch.no_grad(), trial(self._spec, y.device):
                here = self._evaluated(name, function, t, y)
        else:
            here = self._rough_columns(result).detach()
        self._pending.append((name, t, y, here))
        self._pending_values += here.numel() + y.numel()
        if not self._defers or self._pending_values > _MOST_PENDING_VALUES or inside_transform():
            self._compare_pending()
        return result

    def _compare_pending(self) -> None:
        pending, self._pending, self._pending_values = self._pending, [], 0
        # The coefficients are usually constant in time, and then need no second evaluation.
        if not _any_of([_differ(here, self._at_start[name]) for name, _, _, here in pending]):
            return
        functions = self._spec.functions
        moved = [_differ(here, self._at_initial_state(name, functions[name], t, y)) for name, t, y, here in pending]
        if _any_of(moved):
            for (name, t, _, _), each in zip(pending, moved, strict=True):
                self._refuse_any(each, t, name.endswith("_prod"))

    def _at_initial_state(self, name: str, function: UserFunction, t: Tensor, y: Tensor) -> Tensor:
        """Evaluate f and g at y0, then at `y` to restore what they store. f goes first, as g may read its output."""

        def after_drift(state: Tensor) -> Tensor:
            if "f" in self._spec.functions:
                self._spec.functions["f"](t, state)
            return self._evaluated(name, function, t, state).detach().clone()

        with trial(self._spec, y.device):
            return [after_drift(state) for state in (self._y0, y)][0]  # noqa: RUF015

    def _evaluated(self, name: str, function: UserFunction, t: Tensor, y: Tensor) -> Tensor:
        if name.endswith("_prod"):
            return diffusion_in(function(t, y, self._noise))
        return self._rough_columns(function(t, y))

    def _rough_columns(self, result: UserResult) -> Tensor:
        columns = diffusion_in(result).flatten(1) if self._diagonal else diffusion_in(result)
        return torch.stack([columns[..., channel] for channel in self._rough], dim=-1)

    def _refuse_any(self, moved: Tensor, t: Tensor, is_product: bool) -> None:
        if not holds_anywhere(moved):
            return
        channels = [c for k, c in enumerate(self._rough) if is_product or holds_anywhere(moved[..., k])]
        raise ValueError(
            f'With sde_type="ito", only Brownian channels (H = 1/2) may have a coefficient that depends on y, but at '
            f"t={float(t):.6g} it does in channel(s) {channels}, of hurst={[self._hursts[c] for c in channels]}: the "
            'Itô integral has no meaning there. Make that noise additive, or set sde_type="stratonovich".'
        )


def _any_of(conditions: list[Tensor]) -> bool:
    if len(conditions) > 1:
        conditions = [torch.stack([condition.any() for condition in conditions])]
    return any(map(holds_anywhere, conditions))


def _nan_where(moved: Tensor, result: UserResult) -> UserResult:
    """Set these paths to NaN, because a graph cannot raise. The engine then finds the cause in an eager solve."""
    diffusion = diffusion_in(result)
    marked = torch.where(moved.reshape(-1, *[1] * (diffusion.ndim - 1)), torch.nan, diffusion)
    return marked if isinstance(result, Tensor) else (result[0], marked)


def _differ(value: Tensor, reference: Tensor) -> Tensor:
    """Where the values differ by more than rounding error. NaN counts as equal to anything."""
    return (value - reference).abs() > 64 * torch.finfo(value.dtype).eps * reference.abs()
