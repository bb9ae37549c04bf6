"""The paper's full Runge-Kutta method, whose coefficients are functions of the step's lift."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..checks import as_integer
from ..derivatives.linearisation import map_directions
from ..equation.facts import FieldFacts
from ..hosting import call_on_host
from ..signatures.backends import branched_lift, pysiglib_lift
from ..signatures.words import count_words, split_levels
from ..torch_compat.functorch import outside_transforms
from ..trees import elementary_weight, gamma, labelled_trees
from .base import FieldFunction, StepInterval, Traits, require_independent_paths
from .lifted import Lifted, along, channel_basis
from .newton import find_fixed_point

if TYPE_CHECKING:
    from kauri import Tree


@dataclass(frozen=True)
class FullTableau:
    """The method Y_i = y + Σ Z[k, i, j] V_k(Y_j), y_next = y + Σ z[k, i] V_k(Y_i), explicit or implicit.

    There are n = channels + 1 fields V_k: the columns of g, and last the drift, whose channel is time.

    Args:
        coefficients: Maps the levels of the step's signature, of shapes (batch, n), (batch, n, n), ..., as
            separate arguments, to Z of shape (batch, n, s, s) and z of shape (batch, n, s).
        depth: The number of levels that it takes.
    """

    coefficients: Callable[..., tuple[Tensor, Tensor]]
    depth: int = 2

    def __post_init__(self) -> None:
        if not callable(self.coefficients):
            raise ValueError(f"`coefficients` must be a function of a lift, but got {self.coefficients!r}.")
        as_integer("depth", self.depth)

    def order_conditions(self, order: int, channels: int) -> dict["Tree", float]:
        """The largest |a(τ) - ⟨X, τ⟩| over fixed random polygons of size 1, for each tree up to `order` nodes.

        `channels` counts the noise; the label `channels` is time.
        """
        trees = labelled_trees(as_integer("channels", channels) + 1, order)
        points = _generic_polygons(channels)
        on_host = replace(self, coefficients=partial(call_on_host, self.coefficients))
        stages, weights = (part.detach() for part in _evaluate(on_host, points, points))
        exact = branched_lift(points, None, None, order).unbind(1)
        misfits = (elementary_weight(tree, stages, weights) - x for tree, x in zip(trees, exact, strict=True))
        return {tree: float(misfit.abs().max()) for tree, misfit in zip(trees, misfits, strict=True)}

    def failing_trees(self, order: int, channels: int) -> list["Tree"]:
        """The trees whose `order_conditions` fail by more than 1e-9."""
        return [tree for tree, misfit in self.order_conditions(order, channels).items() if not misfit <= 1e-9]


class Full(Lifted):
    """The full Runge-Kutta step for a `FullTableau`. Each stage evaluates the field once for each channel."""

    traits = Traits(allows_autocast=False)  # it may be implicit, and its coefficients must not be rounded to 16 bits

    def __init__(self, tableau: FullTableau) -> None:
        self.tableau = tableau
        self.depth = max(tableau.depth, 2)  # controls of depth 1 carry no time
        self.order = 1  # `fitted_to` sets the true order, which depends on the number of channels

    def fitted_to(self, facts: FieldFacts) -> Lifted:
        equation = facts.equation
        fitted = super().fitted_to(facts)
        coefficients = partial(equation.recording.evaluate, "coefficients", self.tableau.coefficients)
        with outside_transforms(), torch.no_grad():
            points = _generic_polygons(equation.channels)
            stages, weights = _evaluate(replace(self.tableau, coefficients=coefficients), points, equation.y)
            misfit = float((weights.sum(2).cpu() - points[:, -1]).abs().max())
            delays, fitted.traits = stages[:, -1].sum(2), self.traits._replace(iterates=bool(stages.triu().any()))
            delay_varies = float((delays - delays[0]).abs().max()) > 1e-4
            fitted.order = _classical_order(stages, weights)
        if not misfit < 1e-4:
            raise ValueError(
                "Each z[k] must add up to the increment of channel k, time included, or the method solves "
                f"another equation, but it misses by {misfit:.3g}. See `FullTableau.failing_trees`."
            )
        if delay_varies:
            raise ValueError(
                "The row sums of Z for the last channel are the stages' times, which all paths share, but here "
                "they depend on the noise. Let them depend on the time increment alone."
            )
        if fitted.traits.iterates:
            require_independent_paths(facts, "An implicit method", with_drift=True)
        return fitted

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        stages, weights = self.tableau.coefficients(*self._levels(control)[: self.tableau.depth])
        fractions, basis = stages[0, -1].sum(1).detach() / interval.h, channel_basis(weights)
        times = (interval.start + fractions * (interval.end - interval.start)).unbind()

        def columns(stage: int, state: Tensor) -> Tensor:
            return map_directions(lambda channel: along(field, times[stage], state, channel), basis)

        def all_columns(states: Tensor) -> list[Tensor]:
            return [columns(i, state.contiguous()) for i, state in enumerate(states.chunk(len(times), dim=1))]

        def advanced(row: Tensor, known: list[Tensor]) -> Tensor:
            return y + torch.einsum("bkj,jkbd->bd", row[..., : len(known)], torch.stack(known)) if known else y

        def mapping(states: Tensor) -> Tensor:
            known = all_columns(states)
            return torch.cat([advanced(row, known) for row in stages.unbind(2)], dim=1)

        if self.traits.iterates:
            return advanced(weights, all_columns(find_fixed_point(mapping, y.repeat(1, len(times)), interval.start)))
        known: list[Tensor] = []
        for stage, row in enumerate(stages.unbind(2)):
            known.append(columns(stage, advanced(row, known)))
        return advanced(weights, known)


def _classical_order(stages: Tensor, weights: Tensor) -> int:
    """The classical order, up to 4, when all fields are equal. It sets the lowest Hurst index that converges."""
    scale = weights.sum((1, 2)).abs().max()
    a, b = stages.sum(1, keepdim=True) / scale, weights.sum(1, keepdim=True) / scale
    increment, rounding = b.sum((1, 2)), torch.finfo(b.dtype).eps ** 0.5
    for tree in labelled_trees(1, 4)[1:]:
        exact = increment ** tree.nodes() / gamma(tree)
        if not (elementary_weight(tree, a, b) - exact).abs().max() <= rounding:
            return int(tree.nodes()) - 1
    return 4


def _generic_polygons(channels: int) -> Tensor:
    """Fixed random polygons (paths, points, channels + 1) that start at 0. The last channel is time."""
    increments = np.random.default_rng(0).normal(size=(16, 6, channels + 1)) / 2
    increments[..., -1], increments[:, 0] = 1 / 8, 0
    return torch.from_numpy(increments.cumsum(1))


def _evaluate(tableau: FullTableau, points: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    batch, _, n = points.shape
    count_words(n, tableau.depth)
    lift = pysiglib_lift(points, tableau.depth, log=False).to(like.dtype).to(like.device)
    result = tableau.coefficients(*split_levels(lift, n, tableau.depth))
    shapes = [tuple(getattr(part, "shape", ())) for part in result] if isinstance(result, tuple | list) else []
    s = shapes[-1][-1] if shapes and shapes[-1] else "s"
    if shapes != [(batch, n, s, s), (batch, n, s)]:
        raise ValueError(
            f"For a batch of {batch} and {n} channels, time included, `coefficients` must return Z of shape "
            f"{(batch, n, s, s)} and z of shape {(batch, n, s)}, but returned {shapes or type(result).__name__}."
        )
    return result[0], result[1]
