"""Walks autograd's graph."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch.autograd.graph import Node

from ..torch_compat.autograd import next_node, node_number


def autograd_on_this_thread() -> AbstractContextManager[None]:
    """Run backward passes on the calling thread, and not on a device's, so that this thread numbers the new nodes."""
    return torch.autograd.set_multithreading_enabled(False)


def nodes_from(starts: Iterable[Node | None], stops_at: Callable[[Node], bool] | None = None) -> Iterator[Any]:
    """These nodes and all that they depend on, depth first, without those that it `stops_at`."""
    pending, visited = list(starts), set()
    while pending:
        node = pending.pop()
        if node is not None and node not in visited and not (stops_at and stops_at(node)):
            visited.add(node)
            yield node
            pending += [parent for parent, _ in node.next_functions]


def recent_nodes(starts: Iterable[Node | None], first_number: int) -> Iterator[Any]:
    """Those of `nodes_from` that this thread has made since `next_node` gave `first_number`.

    Each thread numbers its nodes from 0, so older nodes of another thread may be among them too.
    """
    numbers = range(first_number, next_node())
    return nodes_from(starts, lambda node: node_number(node) not in numbers)


def descendants(ancestor: Node | None, nodes: Iterable[Node]) -> list[Any]:
    """Those of `nodes` that depend on `ancestor`, and so are surely newer than it. They keep their order."""
    nodes, children = list(nodes), defaultdict(list)
    for node in nodes:
        for parent, _ in node.next_functions:
            children[parent].append(node)
    pending, found = [] if ancestor is None else [ancestor], set()
    while pending:
        found.update(new := children.pop(pending.pop(), []))
        pending += new
    return [node for node in nodes if node in found]
