"""The Itô-Stratonovich drift correction, which is applied while the diffusion is known to be smooth."""

import dataclasses
import enum
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ..derivatives.linearisation import Linearisation, linearise, map_derivatives
from ..drivers.law import Law
from ..torch_compat.functorch import count_transforms
from .contract import Equation
from .dependence import MIXED, NOT_SMOOTH, RANDOM, STATE, SWITCHED, DependenceTracker
from .field import Field
from .intervals import Interval
from .probes import diffusion_is_repeatable, spreads_along
from .ranges import Ranges, RememberedRanges
from .step_checks import DrawTest, on_operations, with_check
from .trials import trial

_PATHS, _COMPONENTS = 0, 1


class NeedsLeftPoint(Exception):
    """The diffusion may not be smooth, so only its value at the start of a step can be trusted."""


class Structure(enum.Enum):
    """How a smooth diffusion reads the state, which decides the cost of its correction."""

    ADDITIVE = enum.auto()  # g does not read the state
    ELEMENTWISE = enum.auto()  # each component has one channel, whose coefficient reads that component alone
    COUPLED = enum.auto()


@dataclass
class FormFacts:
    """What the operations of a smooth g show at the start of a solve."""

    has_matrix: bool  # whether g itself is available, and not only g dx
    structure: Structure = Structure.COUPLED
    by_outline: dict[Hashable, Structure] = dataclasses.field(default_factory=dict)


class StratonovichForm:
    """The field with the drift f - ½ Σ Dv[v], over the fields v of the independent Brownian channels.

    `examine` and each step track the operations of g, and raise `NeedsLeftPoint` unless all are smooth. g must have
    passed `diffusion_is_repeatable`. A compiled step has no branches, so what was seen at the start holds throughout.

    Args:
        span: The times of the solve.
        most_coupled: The largest diagonal noise for which a derivative for each component is worth its cost.
        known: The result of `examine`, or None if it has not been called yet.
    """

    def __init__(
        self, equation: Equation, law: Law, span: Interval, most_coupled: float, known: FormFacts | None
    ) -> None:
        self.draws, self.read_values = DrawTest(), False
        self._field, self._spec, self._span, self._channels = equation.field, equation.spec, span, equation.channels
        self._diagonal, like = equation.noise_type == "diagonal", equation.y
        self._mixing = None if law.mixing is None else law.mixing.to(like.dtype).to(like.device)
        self._ranges = Ranges() if like.is_cpu else RememberedRanges()
        self._may_couple = law.is_correlation_known and (not self._diagonal or equation.channels <= most_coupled)
        self._transforms = count_transforms()
        self._sources: dict[tuple[int, object], Tensor] | None = None
        known = known or FormFacts(has_matrix=not self._field.by_product)
        self._has_matrix, self._at_start, self._structures = known.has_matrix, known.structure, dict(known.by_outline)

    def examine(self, t: Tensor, y: Tensor, dx: Tensor) -> FormFacts:
        try:
            # A `g_prod` that is an entrywise product gives g too, with ones in place of dx.
            if not self._has_matrix and (self._diagonal or self._channels == 1):
                self._has_matrix = not self._tracked(t, y, dx)[2] & MIXED
            linearisation, structure, _ = self._linearised(t, y, dx)
            self._correction(linearisation, structure, t, y)  # fails here if torch lacks a needed derivative
        except RuntimeError as error:
            self._fall_back(error)
        return FormFacts(self._has_matrix, structure, self._structures)

    def for_one_step(self) -> Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]:
        """The field F(t, y, h, dx). Noise that is additive at the first stage needs no tracking at the others."""
        found: list[Structure] = [self._at_start] if is_dynamo_compiling() else []

        def field(t: Tensor, y: Tensor, h: Tensor, dx: Tensor) -> Tensor:
            if found and found[0] is Structure.ADDITIVE:
                return self._field(t, y, h, dx)
            try:
                linearisation, structure, inputs = self._linearised(t, y, dx)
                correction = self._correction(linearisation, structure, t, y)
            except RuntimeError as error:
                self._fall_back(error)
            found.append(structure)
            value = self._corrected(linearisation, correction, t, y, h, dx)
            if not is_dynamo_compiling():
                g = linearisation.values[0]
                self.draws.run(inputs, g, lambda: self._field.diffusion(t, y, self._noise_for(y, dx))[0])
            return value

        return field

    def _noise_for(self, y: Tensor, dx: Tensor) -> Tensor:
        return y.new_ones(dx.shape) if self._has_matrix and self._field.by_product else dx

    def _fall_back(self, error: RuntimeError) -> NoReturn:
        """Ask for a left-point step, as after `y.numpy()` or a missing derivative. That step repeats a real error."""
        if count_transforms() > self._transforms:  # our own `vmap` may be the cause, and the caller then uses a loop
            raise error
        raise NeedsLeftPoint from error

    def _corrected(
        self, linearisation: Linearisation, correction: Tensor | None, t: Tensor, y: Tensor, h: Tensor, dx: Tensor
    ) -> Tensor:
        g, *joint_drift = linearisation.values
        drift = joint_drift[0] if joint_drift else self._field.drift(t, y, dx)
        if correction is not None:
            drift = -0.5 * correction if drift is None else drift.sub(correction, alpha=0.5)
        noise = self._field.product(g, dx) if self._has_matrix else g
        return noise if drift is None else torch.addcmul(noise, drift, h)

    def _linearised(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Linearisation, Structure, list[object]]:
        """g at this point, how it reads the state, and its `DependenceTracker.python_inputs`."""
        dx = self._noise_for(y, dx)
        if is_dynamo_compiling():
            return linearise(lambda z: self._field.diffusion(t, z, dx), y), self._at_start, []
        linearisation, tracker, marks = self._tracked(t, y, dx)
        if marks & (NOT_SMOOTH | RANDOM) or (marks & MIXED and self._has_matrix and self._field.by_product):
            raise NeedsLeftPoint
        self._check_sources(tracker, t, y, dx)
        return linearisation, self._structure(linearisation, tracker, marks), tracker.python_inputs

    def _structure(self, linearisation: Linearisation, tracker: DependenceTracker, marks: int) -> Structure:
        if not marks & STATE:
            return Structure.ADDITIVE
        if self._has_matrix and not marks & MIXED:
            return Structure.ELEMENTWISE
        if marks & SWITCHED and marks & MIXED:
            raise NeedsLeftPoint
        if (outline := tracker.outline()) not in self._structures:
            self._structures[outline] = self._coupling(linearisation)
        return self._structures[outline]

    def _tracked(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Linearisation, DependenceTracker, int]:
        tracker, results = DependenceTracker(y.numel(), self._span, self._ranges), []

        def diffusion(z: Tensor) -> tuple[Tensor, ...]:
            tracker.start(t, z, dx)
            results.append(self._field.diffusion(t, z, dx))
            return results[0]

        linearisation = linearise(diffusion, y, interception=tracker)
        self.read_values |= tracker.read_values
        return linearisation, tracker, tracker.marks_of_result(results[0][0])

    def _check_sources(self, tracker: DependenceTracker, t: Tensor, y: Tensor, dx: Tensor) -> None:
        """A tensor that g has not read before may have been stored by f. Those read at the start were checked."""
        if self._sources is None:
            self._sources = dict(tracker.sources)
        elif not tracker.sources.keys() <= self._sources.keys():
            # A recomputed step skips this test, so the test must not advance the random generators.
            with trial(self._spec, y.device):
                if not diffusion_is_repeatable(self._field, t, y.detach(), dx):
                    raise NeedsLeftPoint
            self._sources |= tracker.sources

    def _coupling(self, linearisation: Linearisation) -> Structure:
        if spreads_along(linearisation, _PATHS):
            raise NeedsLeftPoint
        one_channel_each = self._has_matrix and (self._diagonal or self._channels == 1)
        if one_channel_each and not spreads_along(linearisation, _COMPONENTS):
            return Structure.ELEMENTWISE
        if not self._may_couple:
            raise NeedsLeftPoint
        return Structure.COUPLED

    def _correction(self, linearisation: Linearisation, structure: Structure, t: Tensor, y: Tensor) -> Tensor | None:
        """The Itô correction Σ Dv[v], or None for additive noise."""
        field, g = self._field, linearisation.values[0]
        if structure is Structure.ADDITIVE:
            return None
        if structure is Structure.ELEMENTWISE:  # the Jacobian is diagonal, and so its own transpose
            return linearisation.pull_back(g)[0]
        if self._mixing is None:
            channels = torch.eye(self._channels, dtype=y.dtype, device=y.device)
        else:
            blocks = [self._mixing.T] * (self._channels // len(self._mixing))
            channels = blocks[0] if len(blocks) == 1 else torch.block_diag(*blocks)
        directions = channels[:, None].expand(-1, y.shape[0], -1)
        if self._has_matrix:
            push = linearisation.push_forward()
            terms = map_derivatives(lambda dx: field.product(push(field.product(g, dx).to(y.dtype)), dx), directions)
            return terms.sum(0)

        def self_derivative(dx: Tensor) -> Tensor:
            along = linearise(lambda z: (field.noise(t, z, dx),), y)
            return along.push_forward()(along.values[0].to(y.dtype))

        return map_derivatives(self_derivative, directions).sum(0)


def without_random_diffusion(equation: Equation, draws: DrawTest) -> Field:
    """The equation's field, whose diffusion raises `NeedsLeftPoint` or fails `draws` if it is random."""

    def check(tracker: DependenceTracker, diffusion: Tensor, again: Callable[[], Tensor]) -> None:
        if tracker.marks_of_result(diffusion) & RANDOM:
            raise NeedsLeftPoint
        draws.run(tracker.python_inputs, diffusion, again)

    return equation.field.with_functions(with_check(equation.spec, on_operations(check)))
