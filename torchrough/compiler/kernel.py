"""The kernel: one C++ function that holds the loops over steps and over paths, and a second one for the gradient."""

import ctypes
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, fx

from ..derivatives.strong_zeros import use_strong_zeros
from ..loops.restarts import Restarts, restarting
from ..native import threads
from ..native.build import build
from ..native.pages import on_huge_pages
from ..schemes.newton import NotConverged
from ..times import Array
from ..torch_compat.autograd import next_node
from .activations import Activations, saved_activations
from .aten import as_aten, backward_step
from .draws import new_keys, with_keyed_draws
from .graph import is_custom_function
from .lowering import KNOWN_OPERATIONS, lower
from .plain import run_graph
from .program import Program, UnsupportedByKernel
from .source import Source

# Beyond these, torch's matrix products win: see benchmarks/layer_widths.py. A few paths leave most lanes idle.
_MOST_WEIGHTS_FOR_A_PATH = 2**19
_MOST_WEIGHTS = 3 * 2**19
_MOST_ACTIVATIONS = 2**24  # that one call saves. Later steps compute theirs again
_NO_RESTARTS = array("q", [-1])
_has_storage = torch._C._has_storage
_COST_OF_A_TOTAL = 1000  # several tasks even out a thread's load, but each has its own totals to clear and add up
_COSTS = {"add": 1, "mul": 1, "dot": 1, "fold": 1, "dense": 0.25, "add_outer": 0.25, "root": 1000}  # others are 8


class _Trail(NamedTuple):
    """What the forward pass saves for the backward one."""

    states: Tensor  # before each step, of shape (steps, state, batch)
    activations: Tensor  # of the first steps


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
        self._step, self._stops, self._draws = with_keyed_draws(graph, len(rows)) if draws else graph, stops, draws
        rows = [*rows, y.new_zeros(4)] if draws else rows
        self._rows, inputs = len(rows), [y, *rows, *constants]
        forward = lower(as_aten(self._step, inputs, KNOWN_OPERATIONS), inputs, 2, range(1, 1 + len(rows)), [])
        if _count_weights(forward) > _most_weights(len(y)):
            raise UnsupportedByKernel("its layers are so wide that torch's matrix products are faster")
        self.has_custom_function = any(map(is_custom_function, graph.graph.nodes))
        self._backward, saved = None, Activations({}, 0)
        if torch.is_grad_enabled():
            wanted = [place for place, x in enumerate(inputs) if x.requires_grad]
            inputs = [torch.zeros_like(y), *inputs]
            gradient = as_aten(backward_step(self._step, wanted, stops), inputs, KNOWN_OPERATIONS)
            backward = lower(gradient, inputs, 3, range(1, 2 + len(rows)), [place + 1 for place in wanted[1:]])
            saved = saved_activations(forward, backward)
            self._backward = _Pass(backward, True, saved)
        self._forward = _Pass(forward, False, saved)
        self.activations_in_step = saved.size * -(-len(y) // self._forward.lanes) * self._forward.lanes

    def __call__(
        self, y: Tensor, rows: list[Tensor], constants: list[Tensor], keep: Array, restarts: Restarts | None = None
    ) -> Tensor:
        """Raises `NotConverged` if Newton's method fails."""
        inputs = [*self._with_keys(rows), *constants]
        if self._backward is None:
            return self.forward(keep, restarts, y, inputs, None)
        # What gets no gradient stays out of autograd's graph, as it does eagerly.
        inputs = [x if i in self._backward.gradients else x.detach() for i, x in enumerate(inputs, start=2)]
        return _Differentiable.apply(self, keep, restarts, y, *inputs)

    def plain(self, y: Tensor, rows: list[Tensor], constants: list[Tensor], keep: Array) -> Tensor:
        """The same steps in PyTorch, with the same random numbers."""
        return run_graph(self._step, y, self._with_keys(rows), constants, keep)

    def _with_keys(self, rows: list[Tensor]) -> list[Tensor]:
        return [*rows, new_keys(len(rows[0]), rows[0].dtype)] if self._draws else rows

    def new_trail(self, steps: int, y: Tensor) -> _Trail:
        saved_steps = min(steps, _MOST_ACTIVATIONS // self.activations_in_step) if self.activations_in_step else 0
        shapes = (steps, *y.shape[::-1]), (saved_steps, self.activations_in_step)
        return _Trail(*(on_huge_pages(y.new_empty(shape)) for shape in shapes))

    def forward(
        self, keep: Array, restarts: Restarts | None, y: Tensor, inputs: Sequence[Tensor], trail: _Trail | None
    ) -> Tensor:
        kept = on_huge_pages(y.new_empty(len(keep), *y.shape))
        self._forward.run(inputs, keep, kept, y.contiguous(), trail, restarts)
        return kept

    def backward(self, keep: Array, gradient: Tensor, trail: _Trail, inputs: Sequence[Tensor]) -> list[Any]:
        assert self._backward is not None
        in_start = gradient.new_empty(gradient.shape[1:])
        found = self._backward.run([trail.states.mT, *inputs], keep, gradient.contiguous(), in_start, trail, None)
        return [in_start, *found[1:]]

    def differentiable_backward(
        self, keep: Array, restarts: Restarts | None, gradient: Tensor, inputs: Sequence[Tensor]
    ) -> list[Any]:
        """For `create_graph=True`. Views, so that an input that was computed from another is not counted twice."""
        y, *others = inputs = [x.view_as(x) for x in inputs]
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
    def forward(ctx: Any, kernel: Kernel, keep: Array, restarts: Restarts | None, y: Tensor, *inputs: Tensor) -> Tensor:
        ctx.kernel, ctx.keep, ctx.restarts, trail = kernel, keep, restarts, kernel.new_trail(keep.item(-1), y)
        kept = kernel.forward(keep, restarts, y, inputs, trail)
        ctx.save_for_backward(*trail, y, *inputs)
        return kept

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        states, activations, *inputs = ctx.saved_tensors
        if torch.is_grad_enabled() and ctx.kernel.has_custom_function:
            raise RuntimeError("A compiled `autograd.Function` has no second derivative. Drop `compile=True`.")
        if torch.is_grad_enabled() or not _has_storage(gradients[0]):  # the latter under `vmap`
            with torch.enable_grad():
                found = ctx.kernel.differentiable_backward(ctx.keep, ctx.restarts, gradients[0], inputs)
        else:
            # A saved-tensor hook may have given back another dtype or layout.
            trail = _Trail(states, activations.to(gradients[0].dtype).contiguous())
            found = ctx.kernel.backward(ctx.keep, gradients[0], trail, inputs[1:])
        return None, None, None, *found


class _Pass:
    """A program, built."""

    def __init__(self, program: Program, backward: bool, saved: Activations) -> None:
        self._inputs, self.gradients, self._dtype = program.inputs, program.gradients, program.dtype
        source, needed = Source(program, backward, saved), program.needed()
        self._offsets, self._sums, self._read = source.offsets, source.sums, source.inputs_read
        self._per_path = [place for place in self.gradients if place not in self._offsets]
        self._work = sum(_COSTS.get(x.name, 8) * x.operations for x in needed)
        self._library = build(source.text, program.dtype, reproducible=True)
        self._library.scratch_bytes.restype = self._library.weights_bytes.restype = ctypes.c_int64
        self._library.pack.argtypes = ctypes.c_void_p, ctypes.c_void_p
        self.lanes, self._group = self._library.count_lanes(), self._library.count_group()
        self._scratch, self._weights_bytes = self._library.scratch_bytes(), self._library.weights_bytes()

    def run(
        self,
        inputs: Sequence[Tensor],
        keep: Array,
        kept: Tensor,
        start: Tensor,
        trail: _Trail | None,
        restarts: Restarts | None,
    ) -> list[Tensor | None]:
        """The gradient of each input, or None. The other results are written to the tensors given."""
        batch, steps = start.shape[0], keep.item(-1)
        arrays = {place: self._paths_last(place, inputs[place - 1]) for place in self._read}
        per_path = {place: start.new_zeros(self._moved(place, inputs[place - 1]).shape) for place in self._per_path}
        vectors = -(-batch // self.lanes)
        work = self._work * steps * vectors * self.lanes
        # The tasks, and so the order of each sum, depend on nothing but the sizes and the number of threads.
        team, sums, failed = threads.thread_count(work), self._sums[False] + steps * self._sums[True], array("q", [0])
        tasks_in_thread = max(1, min(4, int(work / team / max(1, sums * _COST_OF_A_TOTAL)))) if team > 1 else 1
        groups = -(-vectors // self._group)
        paths_in_task = -(-groups // (tasks_in_thread * team)) * self._group * self.lanes
        tasks = -(-batch // paths_in_task)
        totals = np.empty((tasks, sums)) if sums else None
        addresses, weights = self._addresses(arrays), np.empty(self._weights_bytes, np.uint8)
        if self._weights_bytes:
            self._library.pack(addresses.buffer_info()[0], threads.address_of(weights))
        tables = (
            addresses,
            self._addresses(per_path),
            weights if self._weights_bytes else None,
            np.ascontiguousarray(keep, np.int64),
            len(keep),
        )
        saved = (None, None, 0) if trail is None else (*trail, len(trail.activations))
        again = (np.append(restarts.counts, -1), restarts.states.contiguous()) if restarts else (_NO_RESTARTS, None)
        arguments = *tables, kept, start, *saved, *again, totals, failed, batch, steps, paths_in_task
        threads.run(self._library.solve, tasks, *arguments, work=work, scratch=self._scratch)
        if failed[0]:
            raise NotConverged("Newton's method did not converge in the kernel.")
        found: list[Tensor | None] = [None] * len(inputs)
        total = np.empty(0) if totals is None else totals.sum(0) if tasks > 1 else totals[0]
        for place in self.gradients:
            given, like = self._inputs[place], inputs[place - 1]
            if given.batch_axis is not None:
                gradient = per_path[place].movedim(-1, given.batch_axis + given.per_step)
            else:
                table, first = (
                    total[self._sums[False] :].reshape(steps, -1) if given.per_step else total,
                    self._offsets[place],
                )
                gradient = torch.from_numpy(table[..., first : first + given.entries].reshape(like.shape))
            found[place - 1] = gradient if gradient.dtype is like.dtype else gradient.to(like.dtype)
        return found

    def _moved(self, place: int, tensor: Tensor) -> Tensor:
        _, axis, per_step = self._inputs[place]
        if axis is None:
            return tensor
        return tensor.mT if axis + per_step == tensor.ndim - 2 else tensor.movedim(axis + per_step, -1)

    def _paths_last(self, place: int, tensor: Tensor) -> Tensor:
        moved = self._moved(place, tensor)
        return (
            moved if moved.dtype is self._dtype and not moved.is_neg() else moved.to(self._dtype).resolve_neg()
        ).contiguous()

    def _addresses(self, tensors: dict[int, Tensor]) -> "array[int]":
        addresses = array("q", [0] * len(self._inputs))
        for place, tensor in tensors.items():
            addresses[place] = tensor.data_ptr()
        return addresses


def _count_weights(program: Program) -> int:
    """A matrix counts once, even if the step also multiplies by its transpose."""
    return sum({x.args[1:3]: x.operations for x in program.needed() if x.name == "dense"}.values())


def _most_weights(batch: int) -> int:
    return min(_MOST_WEIGHTS, batch * _MOST_WEIGHTS_FOR_A_PATH)
