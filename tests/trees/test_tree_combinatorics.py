import itertools
import math
from collections import Counter

import kauri
import pytest

from torchrough.trees import beta, gamma, labelled_trees, sigma
from torchrough.trees.combinatorics import check_tree_count


@pytest.mark.parametrize(
    ("tree", "expected"),
    [
        (None, (1, 1, 1)),
        ([0], (1, 1, 1)),
        ([[[0], 0], 0], (6, 1, 1)),
        ([[1], [1], 0], (3, 1, 2)),
        ([[1], [2], 0], (3, 2, 1)),
        ([[[], []]], (12, 1, 2)),
        ([[], [[]]], (8, 3, 1)),
        ([[[1], [1], 0], [[1], [1], 0], 2], (63, 10, 8)),
        ([[[1], [2], 0], [[2], [1], 0], 2], (63, 40, 2)),
    ],
)
def test_gamma_beta_sigma(tree, expected):
    assert (gamma(tree), beta(tree), sigma(tree)) == expected


@pytest.mark.parametrize(("channels", "nodes"), [(1, 6), (2, 4), (3, 3)])
def test_beta_counts_the_ways_to_grow_each_tree(channels, nodes):
    def grown(node, parents, labels):
        children = (grown(child, parents, labels) for child, parent in enumerate(parents, 1) if parent == node)
        return [*children, labels[node]]

    ways = Counter(
        kauri.Tree(grown(0, parents, labels))
        for parents in itertools.product(*map(range, range(1, nodes)))
        for labels in itertools.product(range(channels), repeat=nodes)
    )
    assert ways == {tree: beta(tree) for tree in labelled_trees(channels, nodes) if tree.nodes() == nodes}
    assert all(count * gamma(tree) * sigma(tree) == math.factorial(nodes) for tree, count in ways.items())


@pytest.mark.parametrize(("channels", "counts"), [(1, [1, 1, 2, 4, 9, 20, 48]), (2, [2, 4, 14, 52, 214])])
def test_the_list_is_complete_and_sorted_by_size(channels, counts):
    trees = labelled_trees(channels, len(counts))
    assert [tree.nodes() for tree in trees] == [n for n, count in enumerate(counts, 1) for _ in range(count)]
    assert len(set(trees)) == check_tree_count(channels, len(counts))


def test_kauri_compares_labels_but_its_sigma_ignores_them():
    assert kauri.Tree([[1], [2], 0]) == kauri.Tree([[2], [1], 0]) != kauri.Tree([[1], [0], 2])
    assert kauri.Tree([[1], [2], 0]).sigma() == 2


@pytest.mark.parametrize("tree", ["[[]]", 3, [[-1], 0], [0, [1]], [[0.5], 0]])
def test_malformed_trees(tree):
    with pytest.raises(ValueError, match="nested list"):
        sigma(tree)


@pytest.mark.parametrize(("channels", "order"), [(1, 30), (10, 8)])
def test_too_many_trees(channels, order):
    with pytest.raises(ValueError, match="the limit is"):
        labelled_trees(channels, order)
