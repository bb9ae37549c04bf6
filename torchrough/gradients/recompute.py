"""The base of the gradient modes that keep no graph, and solve each segment again in the backward pass."""

import abc
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..derivatives.forward_mode import inside_forward_mode
from ..derivatives.graph import autograd_on_this_thread
from ..derivatives.linearisation import temporary_leaf
from ..derivatives.stopping import stop_gradients_at
from ..equation.buffers import keeping_buffers
from ..loops.eager import Loop
from ..loops.restarts import Restarts
from ..loops.run import Run, integrate
from ..precision import Autocast
from ..times import Array
from ..torch_compat.autograd import backward_keeps_graph
from ..torch_compat.functorch import inside_transform
from ..untraced import untraced
from .base import GradientMode
from .closures import Closure, is_behind
from .field_state import Attributes, FieldState

_BLOCK_VALUES = 2**20  # that the kernel may keep for the gradient of one block
_FIELD_CHANGED = (
    "The field is not what it was during the solve, so its gradient cannot be rebuilt: {}. Call `backward` "
    'before changing what the field reads, or use gradient="backprop".'
)


class Recompute(GradientMode):
    """A gradient mode that works in segments. A subclass says how the backward pass gets the start of each.

    One call of the loop takes a block of segments: in the kernel as many as fit in a fixed memory, and else one.
    """

    @property
    @abc.abstractmethod
    def bounds(self) -> Array:
        """The step indices at which segments begin and end, from 0 to the number of steps."""

    def record(self, y: Tensor) -> None:
        """Called in the forward pass as each block starts."""

    @abc.abstractmethod
    def recover(self, ys: Tensor) -> Iterator[Tensor]:
        """The starts of a block's segments, stacked, for each block from the last to the first."""

    @functools.cached_property
    def steps_in_block(self) -> int:
        run = self.run
        if run.compiled is None:
            return 0
        with torch.enable_grad():
            fitting = run.compiled.steps_within(_BLOCK_VALUES, temporary_leaf(run.start.detach()))
        return int(min(fitting, run.path.block))

    @functools.cached_property
    def blocks(self) -> list[Array]:
        """The bounds of each block's segments."""
        bounds, first, blocks = self.bounds, 0, []
        while first < len(bounds) - 1:
            last = max(first + 1, int(bounds.searchsorted(bounds[first] + self.steps_in_block, "right")) - 1)
            blocks.append(bounds[first : last + 1])
            first = last
        return blocks

    def is_needless(self) -> bool:
        run = self.run
        allowed = _BLOCK_VALUES + 2 * len(run.outputs) * run.start.numel()  # the outputs are kept in any mode
        return run.compiled is not None and run.compiled.steps_within(allowed, run.start) >= run.path.steps

    def loop_with(self, restarts: Restarts) -> Loop:
        compiled = self.run.compiled
        return compiled.restarting(restarts) if compiled is not None and len(restarts.counts) else self.run.loop

    def check_rebuilt(self, found: Tensor, stored: Tensor) -> None:
        """Called in the backward pass with each recomputed state and the stored state that it should equal."""

    def states(self) -> Tensor:
        return self._differentiable(None)

    def _differentiable(self, ys: Tensor | None) -> Tensor:
        """Compute `states`. If another method has computed their values already, `ys` gives them."""
        if inside_transform() or inside_forward_mode():
            raise ValueError('Only gradient="backprop" composes with `torch.func` and forward mode. Use it.')
        run, modules, y = self.run, self.spec.modules, self.run.start.detach()
        closure = Closure(lambda: FieldState(modules, run.start.device).restored())
        first_step, states = FirstStep(run, y, FieldState(modules, y.device)), [y[None]]
        for bounds in self.blocks:
            self.record(y)
            stops, due = _stops(run.outputs, start := bounds.item(0), bounds.item(-1))
            with first_step.autocast():
                reached = _solve_block(closure, run, y, start, stops)
            y = reached[-1]
            states += [reached[:due]] if due else []
        tensors = [tensor for tensor in closure.tensors() if not any(tensor is other for other in self.frozen)]
        values = (torch.cat(states) if ys is None else ys,)  # the tuple hides it from autograd's inputs
        attributes = Attributes(self.spec, closure.reaches)
        return _Recomputed.apply(self, first_step, attributes, values, run.start, run.path.held, *tensors)


def _solve_block(closure: Closure, run: Run, y: Tensor, start: int, stops: Array) -> Tensor:
    path = run.path if run.path.held is None else run.path.holding(run.path.held.detach())
    return closure.collect(
        lambda: integrate(run.loop, path, temporary_leaf(y.detach()), start, stops, run.has_ended),
        lambda: integrate(run.eager, path, temporary_leaf(y.detach()), start, stops, run.has_ended),
    )


def _stops(outputs: Array, start: int, stop: int) -> tuple[Array, int]:
    """Return the outputs in (start, stop] followed by `stop`, and the number of those outputs."""
    due = outputs[np.searchsorted(outputs, start, "right") : np.searchsorted(outputs, stop, "right")]
    return np.union1d(due, [stop]), len(due)


class FirstStep:
    """The result of the first step, which the backward pass recomputes to check that the field has not changed."""

    def __init__(self, run: Run, y0: Tensor, field_state: FieldState) -> None:
        self._run, self._y0, self.field_state = run, y0, field_state
        self.autocast = Autocast.on(y0.device).restored
        self._expected = self._first_step()

    def check(self) -> None:
        found, rounding = self._first_step(), 64 * torch.finfo(self._y0.dtype).eps
        if ((found - self._expected).abs() > rounding * found.abs().amax(1, keepdim=True)).any():
            raise RuntimeError(_FIELD_CHANGED.format("the first step now gives another result"))

    def _first_step(self) -> Tensor:
        with self.field_state.restored(), torch.enable_grad(), self.autocast():
            return self._run.first_step(temporary_leaf(self._y0.detach()))


class _Recomputed(torch.autograd.Function):
    """The autograd node of a whole solve."""

    @staticmethod
    def forward(
        ctx: Any, mode: Recompute, first_step: FirstStep, attributes: Attributes, ys: tuple[Tensor], *inputs: object
    ) -> Tensor:
        ctx.mode, ctx.first_step, ctx.attributes, ctx.inputs = mode, first_step, attributes, inputs
        ctx.save_for_backward(ys[0], *inputs)  # so that autograd notices a change in place
        return ys[0]

    @staticmethod
    @untraced
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        ys, (y0, _, *tensors) = ctx.saved_tensors[0].detach(), ctx.inputs
        with ctx.attributes.restored(), keeping_buffers(ctx.mode.spec.modules), autograd_on_this_thread():
            ctx.first_step.check()
            if torch.is_grad_enabled():
                found = _through_whole_graph(ctx.mode, ctx.first_step, y0, ys[-1], tensors, grads[0])
            else:
                found = _by_blocks(ctx.mode, ctx.first_step, ys, tensors, grads[0])
        for tensor, grad in zip(tensors, found[2:], strict=True):
            # A parametrization that was cached during the solve now stands in for its own inputs.
            if grad is None and not is_behind(tensor, list(ctx.attributes.parametrized.values())):
                raise RuntimeError(_FIELD_CHANGED.format(f"it no longer uses a tensor of shape {tuple(tensor.shape)}"))
        if not backward_keeps_graph():
            vars(ctx).clear()  # free what was saved, as autograd does, because the output may live long
        return None, None, None, None, *found


def _by_blocks(
    mode: Recompute, first_step: FirstStep, ys: Tensor, tensors: list[Tensor], grad_ys: Tensor
) -> list[Tensor | None]:
    run, held = mode.run, mode.run.path.held
    grad_controls = torch.zeros_like(held) if held is not None and held.requires_grad else None
    totals: list[Tensor | None] = [None] * len(tensors)
    grad_y, remaining, end = torch.zeros_like(ys[0]), len(ys), ys[-1]
    recovered = _each_under(first_step.autocast, mode.recover(ys))
    for starts, bounds in zip(recovered, reversed(mode.blocks), strict=True):
        start, stop = bounds.item(0), bounds.item(-1)
        y, loop = starts[0], mode.loop_with(Restarts(bounds[1:-1] - start, starts[1:]))
        stops, due = _stops(run.outputs, start, stop)
        with torch.enable_grad(), first_step.autocast():
            y, path = y.detach().requires_grad_(), run.path.section(start, stop)
            controls = []
            if path.held is not None and grad_controls is not None:
                controls.append(path.held.detach().requires_grad_())
                path = path.holding(controls[0])
            states = integrate(loop, path, y, 0, stops - start, run.has_ended)
        mode.check_rebuilt(states[-1].detach(), end)
        end = y.detach()
        seeds = torch.cat([grad_ys[remaining - due : remaining], grad_y[None][: len(states) - due]])
        if due == len(states):
            seeds[-1] += grad_y
        with stop_gradients_at(tensors):
            grad_start, *found = _pulled_back(states, seeds, [y, *controls, *tensors])
        grad_y = torch.zeros_like(y) if grad_start is None else grad_start
        del states
        remaining -= due
        if grad_controls is not None and (grad_section := found.pop(0)) is not None:  # None if the solve ended earlier
            grad_controls[start:stop] = grad_section
        totals = [
            new if old is None else old if new is None else old + new for old, new in zip(totals, found, strict=True)
        ]
    return [grad_y + grad_ys[0], grad_controls, *totals]


def _pulled_back(states: Tensor, seeds: Tensor, inputs: list[Tensor]) -> tuple[Tensor | None, ...]:
    if not states.requires_grad:  # `project` may have detached them
        return (None,) * len(inputs)
    return torch.autograd.grad(states, inputs, seeds, retain_graph=True, allow_unused=True)


def _each_under(autocast: Callable[[], AbstractContextManager[None]], states: Iterator[Tensor]) -> Iterator[Tensor]:
    """Yield `states`, each computed under autocast. Autocast is off in between, where gradients are computed."""
    while True:
        with autocast():
            state = next(states, None)
        if state is None:
            return
        yield state


def _through_whole_graph(
    mode: Recompute, first_step: FirstStep, y0: Tensor, end: Tensor, tensors: list[Tensor], grad_ys: Tensor
) -> list[Tensor | None]:
    """Backpropagate through the whole solve at once, as `create_graph=True` requires."""
    y = y0.clone() if y0.requires_grad else y0.detach().requires_grad_()
    run, held = mode.run, mode.run.path.held
    controls = [held.clone()] if held is not None and held.requires_grad else []
    path = run.path.holding(controls[0]) if controls else run.path
    with first_step.field_state.restored(), first_step.autocast():
        # The kernel must draw a random field's numbers again. No other compiled loop has second derivatives.
        ys = integrate(run.loop if mode.steps_in_block else run.eager, path, y, 0, run.outputs, run.has_ended)
    mode.check_rebuilt(ys[-1].detach(), end)
    with stop_gradients_at(inputs := [y, *controls, *tensors]):
        grad_y, *found = torch.autograd.grad(ys, inputs, grad_ys, create_graph=True, allow_unused=True)
    return [grad_y, *([] if controls else [None]), *found]
