"""The kernel: one C++ function that holds the loops over steps and over paths, and a second one for the gradient."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, fx

from ..derivatives.strong_zeros import use_strong_zeros
from ..drivers.undrawn import Controls, Undrawn, as_drawn
from ..loops.restarts import Restarts, restarting
from ..native.pages import on_huge_pages
from ..times import Array
from ..torch_compat.autograd import next_node
from .activations import Activations, saved_activations
from .aten import as_aten, backward_step
from .draws import Step, new_keys, with_keyed_draws
from .graph import is_custom_function
from .launch import Pass, Trail
from .lowering import KNOWN_OPERATIONS, lower
from .masks import WithoutSelections
from .plain import run_graph
from .program import Program, UnsupportedByKernel
from .refusals import NoGain

# Beyond these, torch's matrix products win: see benchmarks/layer_widths.py. A few paths leave most lanes idle.
_MOST_WEIGHTS_FOR_A_PATH = 2**19
_MOST_WEIGHTS = 3 * 2**19
_MOST_ACTIVATIONS = 2**24  # that one call saves. Later steps compute theirs again
_has_storage = torch._C._has_storage


class Kernel:
    """A step `(y, *rows, *constants)` on the CPU, as a loop. Raises `UnsupportedByKernel` if the step cannot be one.

    If it `stops`, the last column of `y` tells which paths have stopped. `draws` says whether it is random.
    """

    name, place, steps_at_once = "kernel", "in the kernel", 1

    def __init__(
        self, graph: fx.GraphModule, y: Tensor, rows: list[Tensor], constants: list[Tensor], stops: bool, draws: bool
    ) -> None:
        if not y.is_cpu or not all(x.is_cpu for x in constants):
            raise UnsupportedByKernel("it is not on the CPU")
        self._step: Step = graph
        self._stops, self._draws, step = stops, draws, cast(Step, WithoutSelections(graph))
        if draws:
            self._step, step = with_keyed_draws(graph, len(rows)), with_keyed_draws(step, len(rows))
        rows = [*rows, y.new_zeros(4)] if draws else rows
        self._rows, inputs = len(rows), [y, *rows, *constants]
        forward = lower(as_aten(step, inputs, KNOWN_OPERATIONS), inputs, 2, range(1, 1 + len(rows)), [])
        if _count_weights(forward) > _most_weights(len(y)):
            raise NoGain("its layers are so wide that torch's matrix products are faster.")
        self.has_custom_function = any(map(is_custom_function, graph.graph.nodes))
        self._backward, saved = None, Activations({}, 0)
        if torch.is_grad_enabled():
            wanted = [place for place, x in enumerate(inputs) if x.requires_grad]
            inputs = [torch.zeros_like(y), *inputs]
            gradient = as_aten(backward_step(step, wanted, stops), inputs, KNOWN_OPERATIONS)
            backward = lower(gradient, inputs, 3, range(1, 2 + len(rows)), [place + 1 for place in wanted[1:]])
            saved = saved_activations(forward, backward)
            self._backward = Pass(backward, True, saved)
        self._forward = Pass(forward, False, saved)
        self.activations_in_step = saved.size * -(-len(y) // self._forward.lanes) * self._forward.lanes

    def __call__(
        self, y: Tensor, rows: list[Any], constants: list[Tensor], keep: Array, restarts: Restarts | None = None
    ) -> Tensor:
        """The first of the `rows` may be undrawn. Raises `NotConverged` if Newton's method fails."""
        inputs = [*self._with_keys(rows, y), *constants]
        if self._backward is None:
            return self.forward(keep, restarts, y, inputs, None)
        wanted = self._backward.gradients  # the rest stays out of autograd's graph, as it does eagerly
        inputs = [x.detach() if x.requires_grad and i not in wanted else x for i, x in enumerate(inputs, start=2)]
        return _Differentiable.apply(self, keep, restarts, y, *inputs)

    def plain(self, y: Tensor, rows: list[Tensor], constants: list[Tensor], keep: Array) -> Tensor:
        """The same steps in PyTorch, with the same random numbers."""
        return run_graph(self._step, y, self._with_keys(rows, y), constants, keep)

    def _with_keys(self, rows: list[Tensor], y: Tensor) -> list[Tensor]:
        return [*rows, new_keys(len(rows[0]), y.dtype)] if self._draws else rows

    def new_trail(self, steps: int, y: Tensor) -> Trail:
        saved_steps = min(steps, _MOST_ACTIVATIONS // self.activations_in_step) if self.activations_in_step else 0
        shapes = (steps, *y.shape[::-1]), (saved_steps, self.activations_in_step)
        return Trail(*(on_huge_pages(y.new_empty(shape)) for shape in shapes))

    def forward(
        self, keep: Array, restarts: Restarts | None, y: Tensor, inputs: Sequence[Controls], trail: Trail | None
    ) -> Tensor:
        kept = on_huge_pages(y.new_empty(len(keep), *y.shape))
        self._forward.run(inputs, keep, kept, y.contiguous(), trail, restarts)
        return kept

    def backward(self, keep: Array, gradient: Tensor, trail: Trail, inputs: Sequence[Controls]) -> list[Any]:
        assert self._backward is not None
        in_start = gradient.new_empty(gradient.shape[1:])
        found = self._backward.run([trail.states.mT, *inputs], keep, gradient.contiguous(), in_start, trail, None)
        return [in_start, *found[1:]]

    def differentiable_backward(
        self, keep: Array, restarts: Restarts | None, gradient: Tensor, given: Sequence[Controls]
    ) -> list[Any]:
        """For `create_graph=True`. Views, so that an input that was computed from another is not counted twice."""
        y, *others = inputs = [x.view_as(x) for x in map(as_drawn, given)]
        if not y.requires_grad:
            y = y.detach().requires_grad_()

        def loop(y: Tensor, steps: Tensor, _: Tensor, keep: Array) -> Tensor:
            return run_graph(self._step, y, [row[steps] for row in others[: self._rows]], others[self._rows :], keep)

        first_node, steps = next_node(), torch.arange(keep.item(-1), device="cpu")
        states = (loop if restarts is None else restarting(loop, restarts))(y, steps, steps, keep)
        if self._stops:
            use_strong_zeros([states], first_node)
        wanted = [x for x in inputs if x.requires_grad]
        found = iter(torch.autograd.grad(states, wanted, gradient, create_graph=True, allow_unused=True))
        return [next(found) if x.requires_grad else None for x in inputs]


class _Differentiable(torch.autograd.Function):
    """The autograd node of a block of steps. It keeps the state before each, from which the backward step starts."""

    @staticmethod
    def forward(ctx: Any, kernel: Kernel, keep: Array, restarts: Restarts | None, y: Tensor, *inputs: Any) -> Tensor:
        ctx.kernel, ctx.keep, ctx.restarts, trail = kernel, keep, restarts, kernel.new_trail(keep.item(-1), y)
        kept = kernel.forward(keep, restarts, y, inputs, trail)
        ctx.undrawn = inputs[:1] if isinstance(inputs[0], Undrawn) else ()
        ctx.save_for_backward(*trail, y, *inputs[len(ctx.undrawn) :])
        return kept

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        states, activations, y, *others = ctx.saved_tensors
        inputs = [y, *ctx.undrawn, *others]
        if torch.is_grad_enabled() and ctx.kernel.has_custom_function:
            raise RuntimeError("A compiled `autograd.Function` has no second derivative. Drop `compile=True`.")
        if torch.is_grad_enabled() or not _has_storage(gradients[0]):  # the latter under `vmap`
            with torch.enable_grad():
                found = ctx.kernel.differentiable_backward(ctx.keep, ctx.restarts, gradients[0], inputs)
        else:
            # A saved-tensor hook may have given back another dtype or layout.
            trail = Trail(states, activations.to(gradients[0].dtype).contiguous())
            found = ctx.kernel.backward(ctx.keep, gradients[0], trail, inputs[1:])
        return None, None, None, *found


def _count_weights(program: Program) -> int:
    """A matrix counts once, even if the step also multiplies by its transpose."""
    return sum({x.args[1:3]: x.operations for x in program.needed() if x.name == "dense"}.values())


def _most_weights(batch: int) -> int:
    return min(_MOST_WEIGHTS, batch * _MOST_WEIGHTS_FOR_A_PATH)
