"""Facts about the user's field that a solve needs to choose its scheme and its steps."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from ..derivatives.linearisation import linearise
from ..times import Times
from ..torch_compat.functorch import inside_vmap
from .contract import Equation
from .field import DriftAlone, UserField
from .probes import differ_beyond_rounding, hides_derivative, spreads_along
from .time_use import TimeUse, time_use_in
from .trials import trial

# Pairs of a fraction of the time span and state shifts, in units of the state's and the noise's size.
# A shift of 0 stands for `Equation.nearby_state`.
_PROBES = (
    (0, (0, 3.1, -3.1, 61, -61)),
    (0.944, (3.1, -61)),
    (0.382, (-3.1, 61)),
    (0.618, (3.1,)),
    (0.146, (-3.1,)),
    (0.787, (-3.1,)),
)
_GOLDEN = (5**0.5 - 1) / 2


@dataclass
class FieldFacts:
    """Facts about a field, each computed on first use.

    A fact derived from operations holds while the field's recording is the same. A fact derived from values may not:
    a layer that is initialised to zero looks additive.
    """

    equation: Equation
    times: Times
    trials: list[str | None] = field(default_factory=list)  # the `of_values` of each
    _moves: dict[tuple[bool, ...], bool] = field(default_factory=dict)

    def trial(self, of_values: str | None) -> AbstractContextManager[None]:
        """A context for a trial evaluation. `of_values` names the fact, unless the operations alone decide it."""
        self.trials.append(of_values)
        return trial(self.equation.spec, self.equation.y.device)

    @property
    def has_evaluated(self) -> bool:
        """Whether any fact has needed more than the recording."""
        return bool(self.trials)

    @property
    def read_from_values(self) -> bool:
        """Whether any fact that was used has been derived from values."""
        return any(self.trials)

    def of_drift(self) -> "FieldFacts":
        equation = replace(self.equation, field=cast(UserField, DriftAlone(self.equation.field)))
        return FieldFacts(equation, self.times, self.trials)

    def time_at(self, share: float) -> Tensor:
        first, last = self.times.values[[0, -1]].tolist()
        return torch.full_like(self.equation.t, first + share * (last - first))

    # Read from operations.

    @cached_property
    def time_use(self) -> TimeUse:
        return time_use_in(self.equation.recording.of("f", "h", *_DIFFUSIONS))

    @property
    def writes_state(self) -> bool:
        return self.equation.recording.writes_into(self.equation.y)

    @cached_property
    def has_additive_operations(self) -> bool:
        """Whether the operations prove that g does not depend on the state. False means that it may."""
        recording = self.equation.recording
        if not recording.is_whole_program or not recording.is_pure:
            return False
        return not any(each.depends_on(argument=1) for each in recording.of(*_DIFFUSIONS))

    # Read from values.

    def moves_with_state(self, channels: Sequence[bool]) -> bool:
        """Whether a probe finds the coefficient of one of these channels to depend on the state."""
        if any(key := tuple(channels)) and key not in self._moves:
            # One probe still runs, to find what no operation shows, such as a number from Python's `random`.
            is_additive = self.has_additive_operations
            with self.trial(None if is_additive else "state dependence"):
                self._moves[key] = any(itertools.islice(self._probe_noise(key), 1 if is_additive else None))
        return self._moves.get(key, False)

    def _probe_noise(self, channels: tuple[bool, ...]) -> Iterator[bool]:
        """Probe many times and states, because a coefficient may be constant only near the start."""
        equation, y = self.equation, self.equation.y.detach()
        dx = equation.generic_increment() * y.new_tensor(channels)
        # Directions lie in (0, 1] and vary over paths. They vary over components too, so that differences change.
        paths, components = (torch.arange(size, dtype=y.dtype, device=y.device) for size in y.shape)
        direction = (1 - paths * _GOLDEN % 1)[:, None] * (1 - components * _GOLDEN % 1 / 2)
        for share, shifts in _PROBES:
            t = self.time_at(share)
            if (here := value_or_none(equation.field.noise, t, y, dx)) is None:
                continue
            for shift in shifts:
                state = y + shift * direction * (1 + y.abs() + here.abs()) if shift else equation.nearby_state()
                there = value_or_none(equation.field.noise, t, state, dx)
                yield there is not None and differ_beyond_rounding(here, there)

    def couples_paths(self, with_drift: bool) -> bool:
        """Whether moving the first path changes the field on the others."""
        equation = self.equation
        if len(equation.y) == 1 or inside_vmap():
            return False
        moved = torch.cat([equation.nearby_state()[:1], equation.y[1:]])
        h, dx = torch.full_like(equation.t, with_drift), equation.generic_increment()
        with self.trial("coupling of paths"):
            before, after = (equation.field(equation.t, y, h, dx)[1:].detach() for y in (equation.y, moved))
        return differ_beyond_rounding(before, after)

    def couples_components(self) -> bool:
        """Whether an entry of a diagonal g reads another component. False if autograd cannot follow g."""
        equation, dx = self.equation, self.equation.generic_increment()
        with suppress(RuntimeError), self.trial("coupling of components"):
            linearisation = linearise(lambda z: (equation.field.noise(equation.t, z, dx),), equation.y.detach())
            return spreads_along(linearisation, axis=1)
        return False

    def hidden_derivative(self, with_drift: bool) -> str | None:
        """The name of a function that depends on the state, but whose derivative autograd misses wholly or in part."""
        if inside_vmap():
            return None
        equation = self.equation
        t, y, dx = equation.t, equation.nearby_state(), equation.generic_increment()
        parts = {"g": lambda z: equation.field.noise(t, z, dx)}
        if with_drift:
            parts["f"] = lambda z: equation.field(t, z, torch.ones_like(t), torch.zeros_like(dx))
        with torch.no_grad(), self.trial("derivatives"):
            return next((name for name, part in parts.items() if hides_derivative(part, y)), None)

    @torch.no_grad()
    def changes_with_time(self) -> bool:
        """Compare the field at two float64 times, because the state's dtype may round them to one value."""
        equation, (first, last) = self.equation, self.times.values[[0, -1]].tolist()
        y, h, dx = equation.nearby_state(), torch.ones_like(equation.t), equation.generic_increment()
        times = (torch.tensor(t, dtype=torch.float64) for t in (first, first + 0.618 * (last - first)))
        try:
            with self.trial("time dependence"):
                return not torch.equal(*(equation.field(t, y, h, dx) for t in times))
        except RuntimeError:  # the field combined the float64 time with float32 weights
            return True

    def is_singular_at(self, end: float, other: float, margin: float) -> bool:
        """Whether the field has no limit at this end of the solve, where the user's code may have a special case."""
        if inside_vmap():
            return False
        equation, span = self.equation, abs(other - end)
        margin, h, dx = min(margin, span / 8), torch.ones_like(equation.t), equation.generic_increment()

        def value_at(distance: float) -> Tensor | None:
            t = torch.full_like(h, end + math.copysign(distance, other - end))
            y = equation.nearby_state() + 0 * equation.y  # which requires grad if the state does
            with self.trial("singularity in time"):
                return value_or_none(equation.field, t, y, h, dx)

        if (near := value_at(margin)) is None or (further := value_at(max(2 * margin, 1e-9 * span))) is None:
            return True
        gap = torch.where(further.isfinite(), near - further, 0).abs().amax()
        return not bool(gap <= 0.02 * further.nan_to_num(0, 0, 0).abs().amax())


_DIFFUSIONS = ("g", "g_prod", "f_and_g", "f_and_g_prod")


def value_or_none(function: Callable[..., Tensor], *args: Tensor) -> Tensor | None:
    """A copy of the field's value at a probe point, or None if it raises, since the solve may never reach there."""
    try:
        return function(*args).detach().clone()
    except Exception:  # whatever the user's code raises
        return None
