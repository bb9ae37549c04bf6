"""The tensors that a field closes over, found from the graph that it builds."""

import threading
import weakref
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from ..derivatives.interception import tensors_in
from ..derivatives.linearisation import is_temporary
from ..torch_compat.autograd import next_node, node_number
from ..torch_compat.dispatch import DispatchMode
from ..torch_compat.stance import eager_stance

_Edge = tuple[Any, int]  # a node of the autograd graph, and which of its outputs


class Closure:
    """The tensors from outside a piece of work to which its gradients flow."""

    def __init__(self, without_trace: Callable[[], AbstractContextManager[None]]) -> None:
        """`without_trace` undoes the side effects of doing the work once more."""
        self._without_trace = without_trace
        self._leaves: dict[int, weakref.ref[Tensor]] = {}  # weak, so that a field's own temporaries drop out
        self._computed: dict[_Edge, Tensor] = {}
        self._hidden: set[Any] = set()  # nodes

    def tensors(self) -> list[Tensor]:
        leaves = (reference() for reference in self._leaves.values())
        return [*(leaf for leaf in leaves if leaf is not None and not is_temporary(leaf)), *self._computed.values()]

    def reaches(self, computed: Tensor) -> bool:
        return (computed.grad_fn, computed.output_nr) in self._computed or computed.grad_fn in self._hidden

    def collect(self, work: Callable[[], Tensor], visibly: Callable[[], object]) -> Tensor:
        """Adds the tensors that `work` reads, and returns its result detached. `visibly` does it without the kernel."""
        with torch.enable_grad():
            first = next_node()
            results = [work()]
            own = range(first, next_node())
            graph = _Graph(results, self._computed)
            if not self._is_all_its_own(graph, own):
                # A graph gives the node that made a tensor, but not the tensor. What both runs read is from outside.
                seen = _Arguments()
                with self._without_trace(), eager_stance, seen:
                    visibly()
                graph = _Graph(results, known := seen.by_edge | self._computed)
                self._computed |= {edge: known[edge] for edge in graph.stops}
                # Past any that stayed hidden, the gradient goes on to their leaves.
                self._hidden |= {node for node in graph.nodes if node_number(node) not in own}
            self._leaves |= {id(leaf): weakref.ref(leaf) for leaf in graph.leaves}
        return results[0].detach()

    def _is_all_its_own(self, graph: "_Graph", own: range) -> bool:
        """Each thread numbers its nodes from 0, so another's may have a number in `own` too."""
        numbers = {node_number(node) for node in graph.nodes}
        if len(numbers) < len(graph.nodes) or (numbers and (min(numbers) < own.start or max(numbers) >= own.stop)):
            return False
        # It could even have the number of a node that was dropped, but it would bring leaves of its own.
        if len(numbers) == len(own) or threading.current_thread() is threading.main_thread():
            return True
        return all(id(leaf) in self._leaves or is_temporary(leaf) for leaf in graph.leaves)


class _Graph:
    """The autograd graph behind some results, as far as its leaves and the `known` edges at which it stops."""

    def __init__(self, results: list[Tensor], known: Container[_Edge]) -> None:
        self.leaves: list[Tensor] = []
        self.nodes: list[Any] = []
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

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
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
