"""The tensors that a field closes over, found from the graph that it builds."""

import threading
import weakref
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ..derivatives.graph import autograd_on_this_thread
from ..derivatives.interception import tensors_in
from ..derivatives.linearisation import is_temporary
from ..torch_compat.autograd import next_node, node_number
from ..torch_compat.dispatch import DispatchMode, Operator
from ..torch_compat.stance import eager_stance

_Edge = tuple[Node | None, int]  # a node of the autograd graph, and which of its outputs


class Closure:
    """The external tensors that a computation's gradients flow to."""

    def __init__(self, undoing_effects: Callable[[], AbstractContextManager[None]]) -> None:
        """`undoing_effects` undoes the side effects of repeating the computation."""
        self._undoing_effects = undoing_effects
        self._leaves: dict[int, weakref.ref[Tensor]] = {}  # weak, so that a field's own temporaries drop out
        self._computed: dict[_Edge, Tensor] = {}
        self._hidden: set[Node] = set()  # external nodes whose tensors were not found

    def tensors(self) -> list[Tensor]:
        leaves = (reference() for reference in self._leaves.values())
        return [*(leaf for leaf in leaves if leaf is not None and not is_temporary(leaf)), *self._computed.values()]

    def reaches(self, computed: Tensor) -> bool:
        return (computed.grad_fn, computed.output_nr) in self._computed or computed.grad_fn in self._hidden

    def collect(self, work: Callable[[], Tensor], eager_work: Callable[[], object]) -> Tensor:
        """Add the tensors that `work` reads, and return its result detached. `eager_work` is `work` uncompiled."""
        with torch.enable_grad(), autograd_on_this_thread():
            first = next_node()
            results = [work()]
            own = range(first, next_node())
            graph = _Graph(results, self._computed)
            if not self._has_only_own_nodes(graph, own):
                # The graph gives nodes but not their tensors. A tensor that both evaluations read is external.
                seen = _Arguments()
                with self._undoing_effects(), eager_stance, seen:
                    eager_work()
                graph = _Graph(results, known := seen.by_edge | self._computed)
                self._computed |= {edge: known[edge] for edge in graph.stops}
                # Where a node's tensor was not found, the gradient continues to that node's leaves.
                self._hidden |= {node for node in graph.nodes if node_number(node) not in own}
            self._leaves |= {id(leaf): weakref.ref(leaf) for leaf in graph.leaves}
        return results[0].detach()

    def _has_only_own_nodes(self, graph: "_Graph", own: range) -> bool:
        """Each thread numbers its nodes from 0, so a node from another thread may have a number in `own` too."""
        numbers = {node_number(node) for node in graph.nodes}
        if len(numbers) < len(graph.nodes) or (numbers and (min(numbers) < own.start or max(numbers) >= own.stop)):
            return False
        # Such a node could reuse the number of a discarded node, but it would then add new leaves.
        if len(numbers) == len(own) or threading.current_thread() is threading.main_thread():
            return True
        return all(id(leaf) in self._leaves or is_temporary(leaf) for leaf in graph.leaves)


def is_behind(leaf: Tensor, tensors: list[Tensor]) -> bool:
    """Whether one of `tensors` was computed from it."""
    return any(leaf is other for other in _Graph(tensors, ()).leaves)


class _Graph:
    """The autograd graph behind some results, as far as its leaves and the `known` edges at which it stops."""

    def __init__(self, results: list[Tensor], known: Container[_Edge]) -> None:
        self.leaves: list[Tensor] = []
        self.nodes: list[Node] = []
        self.stops: list[_Edge] = []
        pending: list[_Edge] = [(result.grad_fn, result.output_nr) for result in results]
        visited = set()
        while pending:
            node, _ = edge = pending.pop()
            if edge in known:
                self.stops.append(edge)
            elif node is not None and node not in visited:
                visited.add(node)
                if hasattr(node, "variable") and "AccumulateGrad" in node.name():
                    self.leaves.append(node.variable)
                else:
                    self.nodes.append(node)
                    pending += node.next_functions


class _Arguments(DispatchMode):
    def __init__(self) -> None:
        self.by_edge: dict[_Edge, Tensor] = {}

    def __torch_dispatch__(self, func: Operator, types: object, args: tuple = (), kwargs: dict | None = None) -> object:
        for value in tensors_in((*args, *(kwargs or {}).values())):
            if value.grad_fn is not None:
                self.by_edge[value.grad_fn, value.output_nr] = value
        return func(*args, **(kwargs or {}))


@contextmanager
def without_gradient(leaves: Sequence[Tensor]) -> Iterator[None]:
    """Leave these tensors out of any graph that is built meanwhile."""
    with ExitStack() as stack:
        for leaf in leaves:
            if leaf.requires_grad and leaf.is_leaf:
                stack.callback(leaf.requires_grad_(False).requires_grad_)
        yield
