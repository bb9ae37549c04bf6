"""The tensors that a field closes over, found from the graph that it builds."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..derivatives.linearisation import is_temporary

_Edge = tuple[Any, int]  # a node of the autograd graph, and which of its outputs


class Closure:
    """The tensors from outside a piece of work to which its gradients flow."""

    def __init__(self) -> None:
        self._leaves: dict[int, weakref.ref[Tensor]] = {}  # weak, so that a field's own temporaries drop out
        self._computed: dict[_Edge, Tensor] = {}

    def tensors(self) -> list[Tensor]:
        leaves = (reference() for reference in self._leaves.values())
        return [*(leaf for leaf in leaves if leaf is not None and not is_temporary(leaf)), *self._computed.values()]

    def watch(self, work: Callable[[], list[Tensor]], visibly: Callable[[], Any]) -> list[Tensor]:
        """The detached results of `work`. `visibly` does the same work in plain operations."""
        with torch.enable_grad():
            first = torch.autograd._get_sequence_nr()
            results = work()
            if unknown := self._follow(results, first):
                # A graph gives the node that made an older tensor, but not the tensor.
                with _Arguments() as seen, torch.random.fork_rng(devices=[]):
                    visibly()
                self._computed |= {edge: seen.by_edge[edge] for edge in unknown if edge in seen.by_edge}
                self._follow(results, first=0)  # past any that stayed hidden, to their leaves
        return [result.detach() for result in results]

    def _follow(self, results: list[Tensor], first: int) -> set[_Edge]:
        """Note the leaves, and return the new edges into the graph from before sequence number `first`."""
        pending: list[_Edge] = [(result.grad_fn, result.output_nr) for result in results]
        visited, unknown = set(), set()
        while pending:
            node, _ = edge = pending.pop()
            if node is None or node in visited or edge in self._computed:
                continue
            if node.name() == "torch::autograd::AccumulateGrad":
                self._leaves[id(node.variable)] = weakref.ref(node.variable)
            elif node._sequence_nr() < first:
                unknown.add(edge)
            else:
                visited.add(node)
                pending += node.next_functions
        return unknown


class _Arguments(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.by_edge: dict[_Edge, Tensor] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in tree_leaves((args, kwargs)):
            if isinstance(value, Tensor) and value.grad_fn is not None:
                self.by_edge[value.grad_fn, value.output_nr] = value
        return func(*args, **(kwargs or {}))


@contextmanager
def stopping_at(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Let no gradient pass these tensors: if one was computed from another, it would count twice."""

    def blocker(output: int) -> Callable[[tuple[Any, ...]], tuple[Any, ...]]:
        return lambda grads: (*grads[:output], None, *grads[output + 1 :])

    with ExitStack() as stack:
        for tensor in tensors:
            if tensor.grad_fn is not None:
                stack.enter_context(tensor.grad_fn.register_prehook(blocker(tensor.output_nr)))
        yield


@contextmanager
def without_gradient(leaves: Sequence[Tensor]) -> Iterator[None]:
    """Leave these tensors out of any graph that is built meanwhile."""
    with ExitStack() as stack:
        for leaf in leaves:
            if leaf.requires_grad and leaf.is_leaf:
                stack.callback(leaf.requires_grad_(False).requires_grad_)
        yield


class Attributes:
    """Which tensors some objects hold now, since `functional_call` or a second solve may swap them later."""

    def __init__(self, owners: Sequence[Any]) -> None:
        tables = [vars(owner) for owner in owners if hasattr(owner, "__dict__")]
        for owner in (*owners, *(value for table in tables for value in table.values())):
            if isinstance(owner, torch.nn.Module):
                tables += [t for part in owner.modules() for t in (vars(part), part._parameters, part._buffers)]
        self._slots = [
            (table, name, value)
            for table in tables
            for name, value in table.items()
            if isinstance(value, Tensor) or name == "training"
        ]

    @contextmanager
    def restored(self) -> Iterator[None]:
        swapped = [(t, name, then, t[name]) for t, name, then in self._slots if name in t and t[name] is not then]
        try:
            for table, name, then, _ in swapped:
                table[name] = then
            yield
        finally:
            for table, name, _, now in swapped:
                table[name] = now
