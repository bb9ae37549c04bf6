"""Holds a compiled step against the eager one, in its values and its gradients, on states that are not special."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..derivatives.graph import nodes_from
from ..derivatives.stopping import stop_gradients_at
from ..loops.eager import Loop
from ..loops.state import BEFORE_STATUS, STATUS, with_status

_WEIGHTED_PATHS = 16  # in the gradient. Among many more, some path would lie within rounding of a ReLU's kink.
_PAST_A_JUMP = 1e-3  # a relative change of the inputs
_RARE = 0.002  # a share of the paths that may meet a corner of rounding, as where a sigmoid reaches 1
_MARGIN = 16  # over the rounding error, and over the change that the inputs' rounding makes


class Point(NamedTuple):
    """The arguments of one step."""

    y: Tensor
    interval: Tensor
    control: Tensor


@dataclass
class Comparison:
    """Two loops that should agree to rounding.

    Args:
        steps: How many steps each takes, so that the compiled one runs its own code.
        learnt: The tensors that they read and whose gradients count, or None if there is no gradient.
        eps: The machine epsilon of the step's least precise value.
        restoring: Undoes what a run does to the generators and to the field.
    """

    eager: Loop
    compiled: Loop
    steps: int
    learnt: Sequence[Tensor] | None
    wants_control: bool  # whether its gradient counts too
    eps: float
    restoring: Callable[[], AbstractContextManager[None]]
    stops: bool  # whether the state's last column is a status
    iterates: bool  # by Newton's method

    def difference(self, start: Point, intervals: Sequence[Tensor]) -> str | None:
        """How the two differ, if they do, near `start` and in the steps `intervals`."""
        self._generator, is_compared = torch.Generator().manual_seed(0), False
        self._sources = _without_ancestors(self.learnt or ())
        for point in self._generic_points(start, intervals):
            try:
                if found := self._difference_at(point):
                    return found
            except _OutsideDomain:
                continue
            is_compared = True
        try:
            return None if is_compared else self._difference_at(start)
        except _OutsideDomain:  # the solve itself fails, and says why
            return None

    def _generic_points(self, start: Point, intervals: Sequence[Tensor]) -> Iterator[Point]:
        """With the signs of the start, since the field may need them; then near it; and then anywhere."""
        y, control = start.y.nan_to_num(1, 1, 1), start.control
        for trial, interval in enumerate(intervals):
            size = torch.where(y == 0, 1 / 8, y.abs())
            if trial == 0:
                state = torch.where(y < 0, -size, size) * (1 - self._noise(y).abs().clamp(max=2) / 8)
            elif trial == 1 or self.iterates:  # from far away Newton's method may find another root
                state = y + size / 4 * self._noise(y)
            else:
                state = y + (1 + size) * self._noise(y).clamp(-2, 2)
            scale = torch.where(control == 0, interval[2].abs().sqrt() / 4, control.abs() / 4)
            inside = interval.clone()  # off the grid, where the knots of a table are
            inside[0], inside[1] = (torch.lerp(interval[0], interval[1], share) for share in (0.137, 0.911))
            inside[3:5] = inside[: len(inside[3:5])]  # the times for `stop` and `project`
            yield Point(self._with_status(state, y), inside, control + scale * self._noise(control))

    def _difference_at(self, point: Point) -> str | None:
        """A difference counts only if it is no jump that rounding has crossed, and no ill-conditioning."""
        weights = self._noise(point.y) * (self._noise(point.y[:, :1]).argsort(0) < _WEIGHTED_PATHS)
        weights = self._with_status(weights, torch.zeros_like(weights))
        suspect: list[Tensor] | None = None
        for at in (point, self._nudged(point, _PAST_A_JUMP * self._signs(point))):
            expected, found = (self._results(loop, at, weights) for loop in (self.eager, self.compiled))
            gaps = list(map(_gap, found, expected))
            beyond = [gap > allowed for gap, allowed in zip(gaps, self._tolerances(expected, at, weights), strict=True)]
            if any(x.any() for x in beyond):
                spreads = self._spreads(at, weights, expected)
                beyond = [x & (gap > _MARGIN * spread) for x, gap, spread in zip(beyond, gaps, spreads, strict=True)]
            suspect = beyond if suspect is None else [old & new for old, new in zip(suspect, beyond, strict=True)]
            if suspect[0].any(1).sum() <= _RARE * len(point.y):
                suspect[0] = torch.zeros_like(suspect[0])
            if not any(x.any() for x in suspect):
                return None
        place, entries = next((place, x) for place, x in enumerate(suspect or ()) if x.any())
        ours, right = (results[place][entries][0].item() for results in (found, expected))
        return f"its {'gradient' if place else 'result'} holds {ours:.9g} where the eager step's holds {right:.9g}"

    def _results(self, loop: Loop, point: Point, weights: Tensor) -> list[Tensor]:
        """The last state, and any gradients."""
        tracked = self.learnt is not None
        y = point.y.clone().requires_grad_(tracked)
        control = point.control.clone().requires_grad_(self.wants_control)
        inputs = [y, *([control] if control.requires_grad else []), *self._sources]
        try:
            with self.restoring(), torch.set_grad_enabled(tracked):
                intervals, controls = (torch.stack([row] * self.steps) for row in (point.interval, control))
                (end,) = loop(y, intervals, controls, np.array([self.steps]))
                with stop_gradients_at(inputs):
                    found = _gradients(end, inputs, weights) if tracked else []
        except Exception as error:
            if loop is self.eager or self.iterates:
                raise _OutsideDomain from error
            raise
        if loop is self.eager and not end.isfinite().any():
            raise _OutsideDomain
        return [end.detach(), *found]

    def _tolerances(self, expected: list[Tensor], point: Point, weights: Tensor) -> list[Tensor]:
        """Half the digits of what the steps change, beside the rounding of what they keep."""
        sizes = [x.abs().nan_to_num(0, 0, 0) for x in expected]
        largest = max(float(size.max()) for size in sizes[1:] if size.numel()) if sizes[1:] else 0.0
        rounding = self.eps ** (2 / 3) if self.iterates else _MARGIN * self.steps * torch.finfo(point.y.dtype).eps
        tolerances = []
        for place, (value, size) in enumerate(zip(expected, sizes, strict=True)):
            change = (value - (point.y, weights)[place]).abs().nan_to_num(0, 0, 0) if place < 2 else size
            floor = rounding * (largest if place else size)
            tolerances.append(self.eps**0.5 * (_peak(change) if place else change + _peak(change) / 64) + floor)
        return tolerances

    def _spreads(self, point: Point, weights: Tensor, expected: list[Tensor]) -> list[Tensor]:
        """How far the eager results move if the inputs change by a few rounding errors."""
        shift = 4 * self.eps * self._signs(point)
        moved = [self._results(self.eager, self._nudged(point, sign * shift), weights) for sign in (1, -1)]
        return [
            _peak(torch.maximum((up - value).abs(), (down - value).abs()).nan_to_num(0, 0, 0))
            for value, up, down in zip(expected, *moved, strict=True)
        ]

    def _signs(self, point: Point) -> Tensor:
        return self._noise(point.y).sign()

    def _nudged(self, point: Point, shares: Tensor) -> Point:
        share, interval = shares[0, 0], point.interval
        later = (share * interval[:1].abs()).clamp(-interval[2].abs() / 16, interval[2].abs() / 16)
        interval = torch.cat([interval[:2] + later, interval[2:3], interval[3:5] + later, interval[5:]])
        return Point(self._with_status(point.y * (1 + shares), point.y), interval, point.control * (1 + share))

    def _with_status(self, state: Tensor, source: Tensor) -> Tensor:
        return with_status(state[:, BEFORE_STATUS], source[:, STATUS]) if self.stops else state

    def _noise(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, dtype=like.dtype, device="cpu", generator=self._generator).to(like.device)


class _OutsideDomain(Exception):
    """The field cannot be evaluated at a point that was made up."""


def _gap(found: Tensor, expected: Tensor) -> Tensor:
    return torch.where(expected.isfinite(), (found - expected).abs().nan_to_num(torch.inf), 0)


def _peak(values: Tensor) -> Tensor:
    """The largest in each row, such as a path's."""
    return values.amax(-1, keepdim=True) if values.ndim and values.numel() else values


def _gradients(end: Tensor, inputs: list[Tensor], weights: Tensor) -> list[Tensor]:
    if not end.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    found = torch.autograd.grad(end, inputs, weights, retain_graph=True, materialize_grads=True)
    return [gradient.detach().to_dense() for gradient in found]


def _without_ancestors(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Those from which no other was computed, so that their gradients run no part of the user's own graph."""
    behind = set(nodes_from(node for x in tensors if x.grad_fn is not None for node, _ in x.grad_fn.next_functions))
    leaves = {id(getattr(node, "variable", None)) for node in behind}
    return [x for x in tensors if x.grad_fn not in behind and id(x) not in leaves]
