"""Support for saved-tensor hooks around a solve, such as those of `torch.utils.checkpoint`.

A solve takes derivatives of its own. Under a checkpoint's hooks each would repeat the whole forward pass, and
`torch.func` refuses any hook. So a solve runs without them, and then gives them what its steps have saved.
"""

from collections.abc import Callable
from dataclasses import replace
from types import TracebackType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ..loops.run import Run
from ..times import Array
from ..torch_compat.autograd import next_node, node_number, saved_tensor_hooks, saved_tensors_of

_EAGER_STEPS = 16  # whose tensors are kept at once, since the hooks are there to save memory


class SuspendedHooks:
    """A context in which the caller's saved-tensor hooks are off."""

    def __enter__(self) -> "SuspendedHooks":
        self._suspended: list[saved_tensors_hooks] = []  # the innermost first
        while (hooks := saved_tensor_hooks()) is not None:
            self._suspended.append(saved_tensors_hooks(*hooks))
            self._suspended[-1].__exit__()
        self._first_node = next_node() if self._suspended else 0
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        for hooks in reversed(self._suspended):
            hooks.__enter__()

    def applied_to(self, run: Run) -> Run:
        """The same run, which gives the hooks the tensors that it has saved after each block of steps."""
        if not self._suspended or not torch.is_grad_enabled():
            return run

        def loop(y: Tensor, intervals: Tensor, controls: Tensor, keep: Array) -> Tensor:
            self.pack_behind(states := run.loop(y, intervals, controls, keep))
            return states

        block = min(run.path.block, _EAGER_STEPS) if run.loop is run.eager else run.path.block
        return replace(run, loop=loop, path=replace(run.path, block=block))

    def pack_behind(self, *results: Tensor) -> None:
        """Give the hooks what has been saved for these results since the last call.

        The order follows from the graph alone, so a checkpoint's second pass packs the same tensors in turn.
        """
        if not self._suspended:
            return
        new, pending, visited = range(self._first_node, next_node()), [x.grad_fn for x in results], set()
        self._first_node = new.stop
        while pending:
            if (node := pending.pop()) is not None and node not in visited and node_number(node) in new:
                visited.add(node)
                pending += [parent for parent, _ in node.next_functions]
                for saved in saved_tensors_of(node):
                    _register(saved, self._suspended[0].pack_hook, self._suspended[0].unpack_hook)


def _register(saved: Any, pack: Callable[[Tensor], object], unpack: Callable[[Any], Tensor]) -> None:
    was_offered = False

    def noting_pack(tensor: Tensor) -> object:
        nonlocal was_offered
        was_offered = True
        return pack(tensor)

    try:
        saved.register_hooks(noting_pack, unpack)
    except RuntimeError:
        if was_offered:  # otherwise it is None, or the field has given it hooks of its own
            raise
