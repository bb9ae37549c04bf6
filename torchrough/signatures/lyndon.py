"""The Lyndon basis of the free Lie algebra, in which a log-signature has its coordinates."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache

import torch
from torch import Tensor

from .words import count_words, logarithm, split_levels, word_index

Word = tuple[int, ...]
_Sum = dict[Word, int]  # of words, with their coefficients
_Entries = tuple[tuple[int, ...], ...]  # the rows, the columns and the values of a sparse matrix


def count_lyndon_words(channels: int, depth: int) -> int:
    """By Witt's formula: channels^n is the sum of d * count(d) over the divisors d of n."""
    counts: dict[int, int] = {}
    for n in range(1, depth + 1):
        counts[n] = (channels**n - sum(d * count for d, count in counts.items() if n % d == 0)) // n
    return sum(counts.values())


def log_signature_of(signature: Tensor, channels: int, depth: int) -> Tensor:
    """From (paths, words) to (paths, Lyndon words)."""
    words = torch.cat([level.flatten(1) for level in logarithm(split_levels(signature, channels, depth))], dim=1)
    return _times(_coordinates(channels, depth), words, count_lyndon_words(channels, depth))


def as_words(log_signature: Tensor, channels: int, depth: int) -> Tensor:
    """Expand the brackets on the last axis."""
    return _times(_brackets(channels, depth), log_signature, count_words(channels, depth))


def _times(matrix: _Entries, vectors: Tensor, length: int) -> Tensor:
    rows, columns, values = (torch.tensor(part, device=vectors.device) for part in matrix)
    return vectors.new_zeros(*vectors.shape[:-1], length).index_add(-1, rows, vectors[..., columns] * values)


@lru_cache(maxsize=4)
def _brackets(channels: int, depth: int) -> _Entries:
    columns, rows, values = _entries(_expansions(channels, depth).values(), channels)
    return rows, columns, values


@lru_cache(maxsize=4)
def _coordinates(channels: int, depth: int) -> _Entries:
    """A left inverse of `_brackets`, by forward substitution: a bracket is its own word plus later ones."""
    expansions = _expansions(channels, depth)
    coordinates = {word: defaultdict(int, {word: 1}) for word in expansions}
    for word, expansion in expansions.items():
        for later in [other for other in expansion if other in coordinates and other != word]:
            for source, weight in coordinates[word].items():
                coordinates[later][source] -= expansion[later] * weight
    return _entries(coordinates.values(), channels)


def _entries(rows: Iterable[_Sum], channels: int) -> _Entries:
    found = ((row, word_index(word, channels), c) for row, terms in enumerate(rows) for word, c in terms.items() if c)
    return tuple(zip(*found, strict=True))


def _expansions(channels: int, depth: int) -> dict[Word, _Sum]:
    """The bracket of each Lyndon word, by length and then lexicographically."""
    expansions: dict[Word, _Sum] = {}
    for word in sorted(_lyndon_words(channels, depth), key=len):
        if len(word) == 1:
            expansions[word] = {word: 1}
            continue
        cut = next(i for i in range(1, len(word)) if word[i:] in expansions)  # the longest Lyndon suffix
        terms = expansions[word] = defaultdict[Word, int](int)
        for u, a in expansions[word[:cut]].items():
            for v, b in expansions[word[cut:]].items():
                terms[u + v] += a * b
                terms[v + u] -= a * b
    return expansions


def _lyndon_words(channels: int, depth: int) -> Iterator[Word]:
    """In lexicographic order, by Duval's algorithm."""
    word = [0]
    while word:
        yield tuple(word)
        word = (word * depth)[:depth]
        while word and word[-1] == channels - 1:
            word.pop()
        word[-1:] = [letter + 1 for letter in word[-1:]]
