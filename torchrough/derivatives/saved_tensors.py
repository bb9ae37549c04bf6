"""Support for saved-tensor hooks around a solve, such as those of `torch.utils.checkpoint`.

A solve takes derivatives of its own. Under a checkpoint's hooks each would repeat the whole forward pass, and
`torch.func` refuses any hook. So a solve runs without them, and then gives them what its steps have saved.
"""

from collections.abc import Callable
from types import TracebackType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node, saved_tensors_hooks

from ..torch_compat.autograd import saved_tensor_hooks, saved_tensors_of
from .graph import descendants, nodes_from
from .linearisation import temporary_leaf


class SuspendedHooks:
    """A context in which the caller's saved-tensor hooks are off."""

    def __enter__(self) -> "SuspendedHooks":
        self._suspended: list[saved_tensors_hooks] = []  # the innermost first
        while (hooks := saved_tensor_hooks()) is not None:
            self._suspended.append(saved_tensors_hooks(*hooks))
            self._suspended[-1].__exit__()
        self._visited: set[Node | None] = set()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        for hooks in reversed(self._suspended):
            hooks.__enter__()

    @property
    def has_any(self) -> bool:
        return bool(self._suspended)

    def start_from(self, y: Tensor, needs_gradient: bool) -> Tensor:
        """`y` with a node of its own. `needs_gradient` says whether the steps from it read something that does."""
        if not self._suspended or not torch.is_grad_enabled():
            return y
        return (temporary_leaf(y.detach()) if needs_gradient and not y.requires_grad else y).view_as(y)

    def pack_between(self, start: Tensor, *results: Tensor) -> None:
        """Give the hooks what has been saved on the way from a result of `start_from` to these results.

        The order follows from the graph alone, so a checkpoint's second pass packs the same tensors in turn.
        """
        if not self._suspended:
            return
        self._visited.add(start.grad_fn)
        self._visited.update(new := list(nodes_from([x.grad_fn for x in results], self._visited.__contains__)))
        innermost = self._suspended[0]
        for node in descendants(start.grad_fn, new):
            for saved in saved_tensors_of(node):
                _register(saved, innermost.pack_hook, innermost.unpack_hook)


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
