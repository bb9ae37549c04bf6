"""The truncated tensor algebra. An element is a list of levels; level k is (batch, n, ..., n) with k axes of n."""

import torch
from torch import Tensor

from ..limits import MAX_SIGNATURE_DEPTH, MAX_SIGNATURE_TERMS, check_limit


def count_words(channels: int, depth: int) -> int:
    """The number of terms in a signature. Raises a ValueError if it or the depth exceeds its limit."""
    count = sum(channels**level for level in range(1, min(depth, 64) + 1))
    fix = "Use a lower depth or fewer channels."
    check_limit(f"signature terms for {channels} channel(s) at depth {depth}", count, MAX_SIGNATURE_TERMS, fix)
    check_limit("signature levels", depth, MAX_SIGNATURE_DEPTH, fix)
    return count


def split_levels(flat: Tensor, channels: int, depth: int) -> list[Tensor]:
    levels, start = [], 0
    for level in range(1, depth + 1):
        levels.append(flat[..., start : start + channels**level].unflatten(-1, (channels,) * level))
        start += channels**level
    return levels


def logarithm(levels: list[Tensor]) -> list[Tensor]:
    """The truncated tensor logarithm log(1 + x), by its power series."""
    total, power = list(levels), list(levels)
    for exponent in range(2, len(levels) + 1):
        # power[i] is level i + exponent of x^exponent, whose lower levels vanish.
        power = [
            sum((_outer(power[j], levels[i - j]) for j in range(1, i + 1)), _outer(power[0], levels[i]))
            for i in range(len(power) - 1)
        ]
        for i, level in enumerate(power):
            total[i + exponent - 1] = total[i + exponent - 1] - (-1) ** exponent / exponent * level
    return total


def reverse_path(flat: Tensor, channels: int, depth: int) -> Tensor:
    """The antipode: maps signatures (windows, batch, terms) to those of the same windows traversed backwards."""
    levels = enumerate(split_levels(flat, channels, depth), start=1)
    return torch.cat([(-1) ** k * x.permute(0, 1, *range(k + 1, 1, -1)).flatten(2) for k, x in levels], dim=2)


def word_index(word: tuple[int, ...], channels: int) -> int:
    """The index of a word in a flattened signature."""
    return sum((letter + 1) * channels**place for place, letter in enumerate(reversed(word))) - 1


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return (a.flatten(1).unsqueeze(2) * b.flatten(1).unsqueeze(1)).reshape(*a.shape, *b.shape[1:])
