"""The signature of a polygon in plain PyTorch: by Chen's relation, the product of exp(move + area) over its segments.

Unlike pysiglib's, it runs on any device, and has derivatives of any order, also in the areas that segments carry.
Here a level has the shape (segments, channels^k, paths), since products along a short last axis are slow.
"""

import torch
from torch import Tensor

_BLOCK_VALUES = 2**21


def chen_signature(points: Tensor, areas: Tensor | None, depth: int) -> Tensor:
    """From `points` (paths, segments + 1, n) and antisymmetric `areas` (paths, segments, n, n) to (paths, terms)."""
    paths, _, channels = points.shape
    block = max(1, _BLOCK_VALUES // (paths * channels**depth))
    total: list[Tensor] = []
    parts = [points.diff(dim=1), *([] if areas is None else [areas.flatten(2)])]
    for blocks in zip(*(part.split(block, 1) for part in parts), strict=True):
        moves, *segment_areas = (part.permute(1, 2, 0).contiguous() for part in blocks)
        joined = _product_of_segments(exponential(moves, segment_areas[0] if segment_areas else None, depth))
        total = _chen(total, joined) if total else joined
    return torch.cat(total, dim=1)[0].T


def exponential(moves: Tensor, areas: Tensor | None, depth: int) -> list[Tensor]:
    """The levels of exp(move + area), by Horner's rule."""
    levels: list[Tensor] = []
    for order in range(depth, 0, -1):
        first = moves if order == 1 else moves / order
        higher = [_outer(first, level) for level in levels]
        if areas is not None:
            for k, level in enumerate(higher):
                level.add_(_outer(areas, levels[k - 1]) if k else areas, alpha=1 / order)
        levels = [first, *higher]
    return levels


def _product_of_segments(levels: list[Tensor]) -> list[Tensor]:
    """The Chen product of all segments, by pairwise reduction."""
    while (count := len(levels[0])) > 1:
        pairs = _chen([level[: count - 1 : 2] for level in levels], [level[1::2] for level in levels])
        odd = zip(pairs, levels, strict=True)
        levels = [torch.cat([pair, level[-1:]]) for pair, level in odd] if count % 2 else pairs
    return levels


def _chen(earlier: list[Tensor], later: list[Tensor]) -> list[Tensor]:
    return [
        sum((_outer(earlier[j], later[k - j - 1]) for j in range(k)), earlier[k] + later[k])
        for k in range(len(earlier))
    ]


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return (a[:, :, None] * b[:, None]).flatten(1, 2)
