"""A program, built: its library, and the memory layout and the tasks with which that is called."""

import ctypes
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..drivers.undrawn import Undrawn
from ..loops.restarts import Restarts
from ..native import threads
from ..native.build import build
from ..native.pages import on_huge_pages
from ..native.tiles import MEMORY_BYTES
from ..schemes.newton import NotConverged
from ..times import Array
from .activations import Activations
from .program import Program
from .source import Source

_NO_RESTARTS = array("q", [-1])
_COST_OF_A_TOTAL = 1000  # several tasks even out a thread's load, but each has its own totals to clear and add up
_COSTS = {"add": 1, "mul": 1, "dot": 1, "fold": 1, "dense": 0.25, "add_outer": 0.25, "root": 1000}  # others are 8


class Trail(NamedTuple):
    """What the forward pass saves for the backward one."""

    states: Tensor  # before each step, of shape (steps, state, batch)
    activations: Tensor  # of the first steps


class Pass:
    """The forward or the backward pass of the kernel."""

    def __init__(self, program: Program, backward: bool, saved: Activations) -> None:
        self._inputs, self.gradients, self._dtype = program.inputs, program.gradients, program.dtype
        source, needed = Source(program, backward, saved), program.needed()
        self._offsets, self._sums, self._read = source.offsets, source.sums, source.inputs_read
        self._strided, self._writes_rows, self._control = source.strided, source.writes_rows, source.control
        self._per_path = [place for place in self.gradients if place not in self._offsets]
        self._work = sum(_COSTS.get(x.name, 8) * x.operations for x in needed)
        self._library = build(source.text, program.dtype, reproducible=True)
        self._library.scratch_bytes.restype = self._library.weights_bytes.restype = ctypes.c_int64
        self._library.pack.argtypes = ctypes.c_void_p, ctypes.c_void_p
        self.lanes, self._group = self._library.count_lanes(), self._library.count_group()
        self._scratch, self._weights_bytes = self._library.scratch_bytes(), self._library.weights_bytes()

    def run(
        self,
        inputs: Sequence[Any],
        keep: Array,
        kept: Tensor,
        start: Tensor,
        trail: Trail | None,
        restarts: Restarts | None,
    ) -> list[Tensor | None]:
        """The gradient of each input, or None. The other results are written to the tensors given."""
        batch, steps = start.shape[0], keep.item(-1)
        read = [place for place in self._read if not isinstance(inputs[place - 1], Undrawn)]
        arrays = {place: self._readable(place, inputs[place - 1]) for place in read}
        sampler = inputs[self._control - 1].sampler() if len(read) < len(self._read) else None
        strides = array("q", [0] * 3 * len(self._inputs))
        for place in self._strided & arrays.keys():
            strides[3 * place : 3 * place + 3] = array("q", (0, *arrays[place].stride())[-3:])
        shapes = (self._moved(place, inputs[place - 1], place in self._writes_rows).shape for place in self._per_path)
        per_path = dict(zip(self._per_path, (on_huge_pages(start.new_empty(x)).zero_() for x in shapes), strict=True))
        vectors = -(-batch // self.lanes)
        work = self._work * steps * vectors * self.lanes + (sampler.work if sampler else 0)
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
        tables = addresses, strides, self._addresses(per_path), weights if self._weights_bytes else None
        outputs = np.ascontiguousarray(keep, np.int64), len(keep), kept
        saved = (None, None, 0) if trail is None else (*trail, len(trail.activations))
        again = (np.append(restarts.counts, -1), restarts.states.contiguous()) if restarts else (_NO_RESTARTS, None)
        drawing, memory = sampler.for_kernel(self._group * self.lanes) if sampler else ((None, None, batch), 0)
        arguments = *tables, *drawing, *outputs, start, *saved, *again, totals, failed, batch, steps, paths_in_task
        threads.run(self._library.solve, tasks, *arguments, work=work, scratch=self._scratch + MEMORY_BYTES + memory)
        if failed[0]:
            raise NotConverged("Newton's method did not converge in the kernel.")
        found: list[Tensor | None] = [None] * len(inputs)
        total = np.empty(0) if totals is None else totals.sum(0) if tasks > 1 else totals[0]
        for place in self.gradients:
            given, like = self._inputs[place], inputs[place - 1]
            if given.batch_axis is not None:
                axis = int(given.per_step) if place in self._writes_rows else -1
                gradient = per_path[place].movedim(axis, given.batch_axis + given.per_step)
            else:
                table, first = (
                    total[self._sums[False] :].reshape(steps, -1) if given.per_step else total,
                    self._offsets[place],
                )
                gradient = torch.from_numpy(table[..., first : first + given.entries].reshape(like.shape))
            found[place - 1] = gradient if gradient.dtype is like.dtype else gradient.to(like.dtype)
        return found

    def _moved(self, place: int, tensor: Tensor, by_rows: bool) -> Tensor:
        """With any paths last, or else after any steps."""
        _, axis, per_step = self._inputs[place]
        if axis is None:
            return tensor
        if by_rows:
            return tensor.movedim(axis + per_step, int(per_step)) if axis else tensor
        return tensor.mT if axis + per_step == tensor.ndim - 2 else tensor.movedim(axis + per_step, -1)

    def _readable(self, place: int, tensor: Tensor) -> Tensor:
        """In the kernel's dtype and in a layout that it can read, which needs a copy only if it has neither."""
        moved = self._moved(place, tensor, is_strided := place in self._strided)
        moved = moved if moved.dtype is self._dtype and not moved.is_neg() else moved.to(self._dtype).resolve_neg()
        if not is_strided:
            return moved.contiguous()
        rows = moved.flatten(1 + self._inputs[place].per_step)
        return rows if 1 in rows.stride()[-2:] else rows.contiguous()

    def _addresses(self, tensors: dict[int, Tensor]) -> "array[int]":
        addresses = array("q", [0] * len(self._inputs))
        for place, tensor in tensors.items():
            addresses[place] = tensor.data_ptr()
        return addresses
