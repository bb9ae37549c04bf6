"""Walks autograd's graph."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch.autograd.graph import Node

from ..torch_compat.autograd import node_number


def nodes_from(starts: Iterable[Node | None], numbers: range | None = None) -> Iterator[Any]:
    """These nodes and all that they depend on, depth first. It stops at a node whose number is not among `numbers`."""
    pending, visited = list(starts), set()
    while pending:
        node = pending.pop()
        if node is not None and node not in visited and (numbers is None or node_number(node) in numbers):
            visited.add(node)
            yield node
            pending += [parent for parent, _ in node.next_functions]
