"""The kernel: one C++ function that holds the loops over steps and over paths, and a second one for the gradient."""

import ctypes
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx

from ..derivatives.strong_zeros import use_strong_zeros
from ..native import threads
from ..native.build import build
from ..native.pages import on_huge_pages
from ..schemes.newton import NotConverged
from ..times import Array
from ..torch_compat.autograd import next_node
from .aten import as_aten, backward_step
from .graph import is_custom_function
from .lowering import KNOWN_OPERATIONS, lower
from .plain import run_graph
from .program import Program, UnsupportedByKernel
from .source import Source

# Beyond these, torch's matrix products win: see benchmarks/layer_widths.py. A few paths leave most lanes idle.
_MOST_WEIGHTS_FOR_A_PATH = 2**17
_MOST_WEIGHTS = 3 * 2**18 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 2**17
_has_storage = torch._C._has_storage
_COSTS = {"add": 1, "mul": 1, "dot": 1, "fold": 1, "dense": 0.25, "add_outer": 0.25, "root": 1000}  # others are 8


class Kernel:
    """A step `(y, *rows, *constants)` on the CPU, as a loop. Raises `UnsupportedByKernel` if the step cannot be one.

    If it `stops`, the last column of `y` tells which paths have stopped.
    """

    name, place, steps_at_once = "kernel", "in the kernel", 1

    def __init__(
        self, step: fx.GraphModule, y: Tensor, rows: list[Tensor], constants: list[Tensor], stops: bool
    ) -> None:
        if not y.is_cpu or not all(x.is_cpu for x in constants):
            raise UnsupportedByKernel("it is not on the CPU")
        self._step, self._rows, self._stops, inputs = step, len(rows), stops, [y, *rows, *constants]
        forward = lower(as_aten(step, inputs, KNOWN_OPERATIONS), inputs, 2, range(1, 1 + len(rows)), [])
        if _has_wide_layers(forward, len(y)):
            raise UnsupportedByKernel("its layers are so wide that torch's matrix products are faster")
        self.has_custom_function = any(map(is_custom_function, step.graph.nodes))
        self._backward = None
        if torch.is_grad_enabled():
            wanted = [place for place, x in enumerate(inputs) if x.requires_grad]
            inputs = [torch.zeros_like(y), *inputs]
            graph = as_aten(backward_step(step, wanted, stops), inputs, KNOWN_OPERATIONS)
            program = lower(graph, inputs, 3, range(1, 2 + len(rows)), [place + 1 for place in wanted[1:]])
            self._backward = _Pass(program, backward=True)
        self._forward = _Pass(forward, backward=False)

    def __call__(self, y: Tensor, rows: list[Tensor], constants: list[Tensor], keep: Array) -> Tensor:
        """Raises `NotConverged` if Newton's method fails."""
        if self._backward is None:
            return self.forward(keep, y, [*rows, *constants], None)
        # What gets no gradient stays out of autograd's graph, as it does eagerly.
        inputs = [
            x if i in self._backward.gradients else x.detach() for i, x in enumerate((*rows, *constants), start=2)
        ]
        return _Differentiable.apply(self, keep, y, *inputs)

    def forward(self, keep: Array, y: Tensor, inputs: Sequence[Tensor], trail: Tensor | None) -> Tensor:
        kept = on_huge_pages(y.new_empty(len(keep), *y.shape))
        self._forward.run(inputs, keep, kept, y.contiguous(), trail)
        return kept

    def backward(self, keep: Array, gradient: Tensor, trail: Tensor, inputs: Sequence[Tensor]) -> list[Any]:
        assert self._backward is not None
        in_start = gradient.new_empty(gradient.shape[1:])
        found = self._backward.run([trail.mT, *inputs], keep, gradient.contiguous(), in_start, None)
        return [in_start, *found[1:]]

    def differentiable_backward(self, keep: Array, gradient: Tensor, inputs: Sequence[Tensor]) -> list[Any]:
        """For `create_graph=True`. Views, so that an input that was computed from another is not counted twice."""
        y, *others = inputs = [x.view_as(x) for x in inputs]
        if not y.requires_grad:
            y = y.detach().requires_grad_()
        first_node = next_node()
        states = run_graph(self._step, y, others[: self._rows], others[self._rows :], keep)
        if self._stops:
            use_strong_zeros([states], first_node)
        wanted = [x for x in inputs if x.requires_grad]
        found = iter(torch.autograd.grad(states, wanted, gradient, create_graph=True, allow_unused=True))
        return [next(found) if x.requires_grad else None for x in inputs]


class _Differentiable(torch.autograd.Function):
    """The autograd node of a block of steps. It keeps the state before each, from which the backward step starts."""

    @staticmethod
    def forward(ctx: Any, kernel: Kernel, keep: Array, y: Tensor, *inputs: Tensor) -> Tensor:
        trail = on_huge_pages(y.new_empty(int(keep[-1]), *y.shape[::-1]))
        ctx.kernel, ctx.keep = kernel, keep
        kept = kernel.forward(keep, y, inputs, trail)
        ctx.save_for_backward(trail, y, *inputs)
        return kept

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        trail, *inputs = ctx.saved_tensors
        if torch.is_grad_enabled() and ctx.kernel.has_custom_function:
            raise RuntimeError("A compiled `autograd.Function` has no second derivative. Drop `compile=True`.")
        if torch.is_grad_enabled() or not _has_storage(gradients[0]):  # the latter under `vmap`
            with torch.enable_grad():
                return None, None, *ctx.kernel.differentiable_backward(ctx.keep, gradients[0], inputs)
        return None, None, *ctx.kernel.backward(ctx.keep, gradients[0], trail, inputs[1:])


class _Pass:
    """A program, built."""

    def __init__(self, program: Program, backward: bool) -> None:
        self._inputs, self.gradients, self._dtype = program.inputs, program.gradients, program.dtype
        source, needed = Source(program, backward), program.needed()
        self._offsets, self._sums, self._read = source.offsets, source.sums, source.inputs_read
        self._per_path = [place for place in self.gradients if place not in self._offsets]
        self._work = sum(_COSTS.get(x.name, 8) * x.operations for x in needed)
        self._library = build(source.text, program.dtype, reproducible=True)
        self._library.scratch_bytes.restype = ctypes.c_int64
        self._lanes, self._group = self._library.count_lanes(), self._library.count_group()
        self._scratch = self._library.scratch_bytes()

    def run(
        self, inputs: Sequence[Tensor], keep: Array, kept: Tensor, start: Tensor, trail: Tensor | None
    ) -> list[Tensor | None]:
        """The gradient of each input, or None. The other results are written to the tensors given."""
        batch, steps = start.shape[0], keep.item(-1)
        arrays = {place: self._paths_last(place, inputs[place - 1]) for place in self._read}
        per_path = {place: start.new_zeros(self._moved(place, inputs[place - 1]).shape) for place in self._per_path}
        vectors = -(-batch // self._lanes)
        work = self._work * steps * vectors * self._lanes
        # The tasks, and so the order of each sum, depend on nothing but the sizes and the number of threads.
        team = threads.thread_count(work)
        groups = -(-vectors // self._group)
        paths_in_task = -(-groups // (4 * team if team > 1 else 1)) * self._group * self._lanes
        tasks = -(-batch // paths_in_task)
        sums, failed = self._sums[False] + steps * self._sums[True], array("q", [0])
        totals = np.zeros((tasks, sums)) if sums else None
        tables = self._addresses(arrays), self._addresses(per_path), np.ascontiguousarray(keep, np.int64), len(keep)
        arguments = *tables, kept, start, trail, totals, failed, batch, steps, paths_in_task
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


def _has_wide_layers(program: Program, batch: int) -> bool:
    weights = {x.args[1:]: x.operations for x in program.needed() if x.name == "dense"}
    return sum(weights.values()) > min(_MOST_WEIGHTS, batch * _MOST_WEIGHTS_FOR_A_PATH)
