"""The branched signature of a polygon in plain PyTorch, on any device and with derivatives of any order."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..derivatives.transforms import outside_inference_mode
from ..torch_compat.functorch import outside_transforms
from ..trees.combinatorics import Nested, as_nested, check_tree_count, labelled_trees
from .chen import chen_signature
from .words import count_words, word_index

if TYPE_CHECKING:
    from kauri import Tree

_BLOCK_VALUES = 2**21


def geometric_on_trees(points: Tensor, areas: Tensor | None, depth: int) -> Tensor:
    """From `points` (paths, segments + 1, n) and the segments' `areas` (paths, segments, n, n) to (paths, trees)."""
    return _on_trees(chen_signature(points, areas, depth), points.shape[-1], depth)


def corrected_on_trees(points: Tensor, correction: Tensor, depth: int) -> Tensor:
    """The product over segments of exp(move + correction), for a depth of 2 or more.

    `correction[path, segment, i * n + j]` belongs to the tree with the root i and the leaf j.
    """
    trees = tuple(labelled_trees(channels := points.shape[-1], depth))
    by_leaf = correction.unflatten(2, (channels, channels)).mT.flatten(2)  # as the trees are ordered
    logarithms = torch.cat([points.diff(dim=1), by_leaf], dim=2)
    block = max(1, _BLOCK_VALUES // (len(points) * _coproducts(trees)[2].numel()))
    products = (_product(_exponential(part, trees), trees) for part in logarithms.split(block, 1))
    return reduce(lambda earlier, later: concatenate(earlier, later, trees), products)


def _exponential(logarithms: Tensor, trees: tuple["Tree", ...]) -> Tensor:
    """By Horner's rule. `logarithms` are values on the first trees. On other trees and on forests they are zero."""
    targets, counts, forests, trunks = _coproducts(trees)
    is_one_branch = (forests[:, 0] >= 0) & (forests[:, 0] < logarithms.shape[-1]) & (forests[:, 1:] < 0).all(1)
    tables = (table[is_one_branch].to(logarithms.device) for table in (targets, counts, forests[:, 0], trunks))
    targets, counts, branches, trunks = tables
    factors = counts * logarithms[..., branches]
    total = zeros = logarithms.new_zeros(*logarithms.shape[:-1], len(trees))
    for order in range(trees[-1].nodes(), 0, -1):
        total = zeros.index_add(-1, targets, factors * _with_unit(total)[..., trunks]) / order
    return total


def _product(segments: Tensor, trees: tuple["Tree", ...]) -> Tensor:
    """From (paths, segments, trees) to (paths, trees), by pairwise reduction."""
    while (count := segments.shape[1]) > 1:
        pairs = concatenate(segments[:, : count - 1 : 2], segments[:, 1::2], trees)
        segments = torch.cat([pairs, segments[:, -1:]], dim=1) if count % 2 else pairs
    return segments[:, 0]


def _on_trees(signature: Tensor, channels: int, depth: int) -> Tensor:
    """Convert a geometric lift from the basis of words to the basis of trees."""
    rows, words, counts = (table.to(signature.device) for table in _words_of_trees(channels, depth))
    values = signature.new_zeros(len(signature), check_tree_count(channels, depth))
    return values.index_add(1, rows, counts * signature[:, words])


@lru_cache(maxsize=8)
def _words_of_trees(channels: int, depth: int) -> tuple[Tensor, ...]:
    """Index tensors (tree, word, count), with a row for each word that orders a tree's nodes from leaves to root."""
    count_words(channels, depth)
    rows = [
        (row, word_index(word, channels), count)
        for row, tree in enumerate(labelled_trees(channels, depth))
        for word, count in _linear_extensions((as_nested(tree),)).items()
    ]
    return _as_tables(rows)


def _linear_extensions(forest: tuple[Nested, ...]) -> Counter[tuple[int, ...]]:
    words: Counter[tuple[int, ...]] = Counter() if forest else Counter([()])
    for index, (*children, label) in enumerate(forest):
        for word, count in _linear_extensions((*forest[:index], *children, *forest[index + 1 :])).items():
            words[(*word, label)] += count
    return words


def concatenate(earlier: Tensor, later: Tensor, trees: tuple["Tree", ...]) -> Tensor:
    """Apply Chen's relation, by the product that is dual to the Connes-Kreimer coproduct."""
    targets, counts, forests, trunks = (table.to(earlier.device) for table in _coproducts(trees))
    earlier, later = _with_unit(earlier), _with_unit(later)
    # The gradient of `prod` would look for zeros on the host.
    terms = reduce(torch.mul, earlier[..., forests].unbind(-1), counts * later[..., trunks])
    return torch.zeros_like(later[..., :-1]).index_add(-1, targets, terms)


@lru_cache(maxsize=8)
def _coproducts(trees: tuple["Tree", ...]) -> tuple[Tensor, ...]:
    """Index tensors (tree, count, branches, trunk), with a row for each coproduct term. Index -1 is the unit."""
    from kauri import bck

    index, width = {tree: place for place, tree in enumerate(trees)}, trees[-1].nodes()
    rows = []
    for tree in trees:
        for count, branches, trunk in bck.coproduct(tree):
            forest = ([index[branch] for branch in branches if branch in index] + [-1] * width)[:width]
            rows.append((index[tree], int(count), forest, index.get(trunk[0], -1)))
    return _as_tables(rows)


def _with_unit(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1), value=1)


def _as_tables(rows: Sequence[tuple[object, ...]]) -> tuple[Tensor, ...]:
    with outside_inference_mode(), outside_transforms():  # they are cached, for calls of any kind
        return tuple(torch.tensor(column, device="cpu") for column in zip(*rows, strict=True))
