"""The paper's γ, β and σ, and the lists of trees that they apply to."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

from ..checks import as_integer
from ..limits import MAX_TREE_ORDER, MAX_TREES, check_limit
from ..untraced import untraced

if TYPE_CHECKING:
    from kauri import Tree

Nested = tuple[Any, ...]  # (*subtrees, label), sorted, so that equal trees are equal tuples
TreeLike: TypeAlias = "Tree | list[Any] | Nested | None"


def as_tree(tree: object) -> "Tree":
    import kauri  # slow to import, and most solves need no tree

    if isinstance(tree, kauri.Tree):
        return tree
    if isinstance(tree, list | tuple | None):
        with suppress(ValueError):
            return kauri.Tree(tree)
    raise ValueError(
        f"A tree is a kauri.Tree or a nested list such as [[1], [2], 0], with each node's label last and at "
        f"least 0, but got {tree!r}."
    )


def as_nested(tree: TreeLike) -> Nested:
    """The tree as sorted nested tuples. The empty tree is ()."""
    return as_tree(tree).sorted_list_repr() or ()


@untraced
def labelled_trees(channels: int, order: int) -> list["Tree"]:
    """All trees of 1 to `order` nodes with labels 0 to `channels - 1`, in the order of `branched_signature`."""
    channels, order = as_integer("channels", channels), as_integer("order", order)
    check_tree_count(channels, order)
    trees: list[Nested] = []
    sizes: list[int] = []

    def forests(nodes: int, first: int) -> Iterator[Nested]:
        """Of the trees from the index `first` on, in lexicographic order of their indices."""
        if not nodes:
            yield ()
        for index in range(first, bisect_right(sizes, nodes)):
            yield from ((trees[index], *rest) for rest in forests(nodes - sizes[index], index))

    for size in range(1, order + 1):
        trees += [(*forest, label) for forest in forests(size - 1, 0) for label in range(channels)]
        sizes += [size] * (len(trees) - len(sizes))
    return list(map(as_tree, trees))


def check_tree_count(channels: int, order: int) -> int:
    """The number of labelled trees up to `order`, by Otter's recurrence. Raises a ValueError above the limits."""
    check_limit("nodes in a tree", order, MAX_TREE_ORDER, "Use a lower order or depth.")
    counts = [0, channels]
    for n in range(1, order):
        weights = [sum(d * counts[d] for d in range(1, k + 1) if k % d == 0) for k in range(n + 1)]
        counts.append(sum(weights[k] * counts[n + 1 - k] for k in range(1, n + 1)) // n)
    fix = "Use a lower order or depth, or fewer channels."
    check_limit(f"trees for {channels} channel(s) and order {order}", sum(counts), MAX_TREES, fix)
    return sum(counts)


@untraced
def gamma(tree: TreeLike) -> int:
    """The tree factorial γ: the product of the sizes of all subtrees. It is 1 for the empty tree."""
    return int(as_tree(tree).factorial())


@untraced
def sigma(tree: TreeLike) -> int:
    """The symmetry factor σ: the number of label-preserving automorphisms. kauri's own σ ignores the labels."""
    return _sigma(as_nested(tree))


@untraced
def beta(tree: TreeLike) -> int:
    """The paper's β = |τ|! / (γ σ): the number of orders in which the tree can be grown from its root."""
    return math.factorial(as_tree(tree).nodes()) // (gamma(tree) * sigma(tree))


def _sigma(nested: Nested) -> int:
    return math.prod(math.factorial(n) * _sigma(child) ** n for child, n in Counter(nested[:-1]).items())
