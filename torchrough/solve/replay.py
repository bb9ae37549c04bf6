"""Gradients in little memory: keep no graph, and solve each segment again in the backward pass."""

import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..derivatives.transforms import inside_forward_mode, inside_transform
from ..times import Array
from .captured import Attributes, Captured, stopping_at
from .course import Course
from .plain import Loop, PlainLoop, walk
from .random_state import RandomState

_CHANGED = (
    "The field is not what it was during the solve, so its gradient cannot be rebuilt: {}. Call `backward` "
    'before changing what the field reads, or use gradient="backprop".'
)


@dataclass(frozen=True)
class Leg:
    """A course, with the counts of steps at which outputs are due (the first is 0) and the loop that runs it."""

    loop: Loop
    plain: PlainLoop  # the same steps, not compiled
    course: Course
    outputs: Array
    start: Tensor  # the scheme's state before the first step


class Starts(abc.ABC):
    """How the backward pass gets the state at the start of each segment."""

    bounds: Array  # the counts of steps between segments, from 0 to all

    @abc.abstractmethod
    def record(self, segment: int, y: Tensor) -> None:
        """Called in the forward pass as each segment starts."""

    @abc.abstractmethod
    def recover(self, ys: Tensor) -> Iterator[Tensor]:
        """The start of each segment, from the last to the first."""


def replayed(
    leg: Leg, starts: Starts, owners: Sequence[Any], frozen: Sequence[Tensor], ys: Tensor | None = None
) -> Tensor:
    """The outputs (len(leg.outputs), batch, state), differentiable in all they depend on but `frozen`.

    `ys` replaces their values, if another method has computed them.
    """
    if inside_transform() or inside_forward_mode():
        raise ValueError('Only gradient="backprop" composes with `torch.func` and forward mode. Use it.')
    y0 = leg.start
    captured, y, states = Captured(), y0.detach(), [y0.detach()]
    probe = Probe(leg, y)
    for segment, start in enumerate(starts.bounds[:-1].tolist()):
        starts.record(segment, y)
        stops, due = _stops(leg.outputs, start, starts.bounds[segment + 1])
        reached = _watched(captured, leg, y, start, stops)
        y = reached[-1]
        states += reached[:due]
    tensors = [tensor for tensor in captured.tensors() if not any(tensor is other for other in frozen)]
    values = (torch.stack(states) if ys is None else ys,)  # in a tuple, so that it is no input of the node
    return _Replay.apply(leg, starts, probe, Attributes(owners), values, y0, leg.course.held, *tensors)


def _watched(captured: Captured, leg: Leg, y: Tensor, start: int, stops: Array) -> list[Tensor]:
    course = leg.course if leg.course.held is None else leg.course.holding(leg.course.held.detach())
    return captured.watch(
        lambda: walk(leg.loop, course, y.detach().requires_grad_(), start, stops),
        lambda: walk(leg.plain, course, y.detach(), start, stops),
    )


def _stops(outputs: Array, start: int, stop: int) -> tuple[Array, int]:
    """The outputs in (start, stop], then `stop`; and how many of them are outputs."""
    due = outputs[np.searchsorted(outputs, start, "right") : np.searchsorted(outputs, stop, "right")]
    return np.union1d(due, [stop]), len(due)


class Probe:
    """The first step's result, by which the backward pass knows that it still has the same field."""

    def __init__(self, leg: Leg, y0: Tensor) -> None:
        self._leg, self._y0, self.random_state = leg, y0, RandomState(y0.device)
        self._autocast = torch.is_autocast_enabled(y0.device.type), torch.get_autocast_dtype(y0.device.type)
        self._expected = self._first_step()

    def autocast(self) -> torch.autocast:
        return torch.autocast(self._y0.device.type, self._autocast[1], self._autocast[0])

    def check(self) -> None:
        found, rounding = self._first_step(), 64 * torch.finfo(self._y0.dtype).eps
        if ((found - self._expected).abs() > rounding * found.abs().amax(1, keepdim=True)).any():
            raise RuntimeError(_CHANGED.format("the first step now gives another result"))

    def _first_step(self) -> Tensor:
        with self.random_state.restored(), torch.enable_grad(), self.autocast():
            return walk(self._leg.plain, self._leg.course, self._y0, 0, np.array([1]))[0].detach()


class _Replay(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, leg: Leg, starts: Starts, probe: Probe, attributes: Attributes, ys: tuple[Tensor], *inputs: Any
    ) -> Tensor:
        ctx.leg, ctx.starts, ctx.probe, ctx.attributes, ctx.inputs = leg, starts, probe, attributes, inputs
        ctx.save_for_backward(ys[0], *inputs)  # so that autograd notices a change in place
        return ys[0]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        ys, (y0, _, *tensors) = ctx.saved_tensors[0].detach(), ctx.inputs
        with ctx.attributes.restored():
            ctx.probe.check()
            if torch.is_grad_enabled():
                found = _through_whole_graph(ctx.leg, ctx.probe, y0, tensors, grads[0])
            else:
                found = _by_segments(ctx.leg, ctx.starts, ctx.probe, ys, tensors, grads[0])
        for tensor, grad in zip(tensors, found[2:], strict=True):
            if grad is None:
                raise RuntimeError(_CHANGED.format(f"it no longer uses a tensor of shape {tuple(tensor.shape)}"))
        return None, None, None, None, None, *found


def _by_segments(
    leg: Leg, starts: Starts, probe: Probe, ys: Tensor, tensors: list[Tensor], grad_ys: Tensor
) -> list[Tensor | None]:
    held = leg.course.held
    grad_moves = torch.zeros_like(held) if held is not None and held.requires_grad else None
    totals: list[Tensor | None] = [None] * len(tensors)
    grad_y, remaining = torch.zeros_like(ys[0]), len(ys)
    bounds = starts.bounds.tolist()
    for y, start, stop in zip(starts.recover(ys), bounds[-2::-1], bounds[:0:-1], strict=True):
        stops, due = _stops(leg.outputs, start, stop)
        with torch.enable_grad(), probe.autocast():
            y, course = y.detach().requires_grad_(), leg.course.section(start, stop)
            moves = []
            if course.held is not None and grad_moves is not None:
                moves.append(course.held.detach().requires_grad_())
                course = course.holding(moves[0])
            states = walk(leg.loop, course, y, 0, stops - start)
        seeds = [grad_y, *grad_ys[remaining - due : remaining]]
        with stopping_at(tensors):
            grad_y, *found = torch.autograd.grad(
                [states[-1], *states[:due]], [y, *moves, *tensors], seeds, retain_graph=True, allow_unused=True
            )
        del states
        remaining -= due
        if grad_moves is not None:
            grad_moves[start:stop] = found.pop(0)
        totals = [
            new if old is None else old if new is None else old + new for old, new in zip(totals, found, strict=True)
        ]
    return [grad_y + grad_ys[0], grad_moves, *totals]


def _through_whole_graph(
    leg: Leg, probe: Probe, y0: Tensor, tensors: list[Tensor], grad_ys: Tensor
) -> list[Tensor | None]:
    """For `create_graph=True`, which needs the whole graph anyway."""
    y = y0.clone() if y0.requires_grad else y0.detach().requires_grad_()
    held = leg.course.held
    moves = [held.clone()] if held is not None and held.requires_grad else []
    course = leg.course.holding(moves[0]) if moves else leg.course
    with probe.random_state.restored(), probe.autocast():
        ys = torch.stack([y, *walk(leg.plain, course, y, 0, leg.outputs[1:])])
    with stopping_at([y, *moves, *tensors]):
        grad_y, *found = torch.autograd.grad(ys, [y, *moves, *tensors], grad_ys, create_graph=True, allow_unused=True)
    return [grad_y, *([] if moves else [None]), *found]
