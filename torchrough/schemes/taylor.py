"""The truncated B-series as a scheme (Davie; Friz and Victoir)."""

import itertools

import torch
from torch import Tensor

from ..derivatives.linearisation import derivative_along, map_directions
from ..lifts.branched import BranchedSignature
from ..signatures.words import count_words, word_index
from ..trees.combinatorics import as_tree
from .base import FieldFunction, StepInterval
from .lifted import Differentiating, along, channel_basis, word_series


class Taylor(Differentiating):
    """The step-N Euler (Taylor) method, with N = `depth`. For a geometric lift, the B-series is a sum over words."""

    def __init__(self, depth: int) -> None:
        self.order = self.depth = depth

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        levels = self._levels(control)
        y_next = y + word_series(field, interval.start, y, levels)
        # A branched lift appends, for each tree [i, j]_k, its value minus those of the words ijk and jik.
        excess = control[:, sum(self._channels**level for level in range(1, self.depth + 1)) :]
        if excess.shape[1]:
            y_next = y_next + _forks(field, interval.start, y, excess.unflatten(1, (self._channels,) * 3))
        return y_next


def _forks(field: FieldFunction, t: Tensor, y: Tensor, excess: Tensor) -> Tensor:
    """½ Σ excess[i, j, k] D²V_k[V_i, V_j]."""
    basis = channel_basis(excess)
    columns = map_directions(lambda channel: along(field, t, y, channel), basis)

    def fork(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
        def once(z: Tensor) -> Tensor:
            return derivative_along(lambda x: along(field, t, x, weights), (z,), (first,))

        return derivative_along(once, (y,), (second,))

    def forks_from(first: Tensor, weights: Tensor) -> Tensor:
        return map_directions(lambda second, row: fork(first, second, row), columns, weights).sum(0)

    return map_directions(forks_from, columns, excess.permute(1, 2, 0, 3)).sum(0) / 2


def branched_controls(signatures: Tensor, lift: BranchedSignature, channels: int, depth: int) -> Tensor:
    """The controls of `Taylor` for a branched lift of the noise. Words that contain time keep the driver's values."""
    column = {tree: index for index, tree in enumerate(lift.trees)}
    n, letters = channels + 1, range(channels)

    def ladder(word: tuple[int, ...]) -> list[object]:
        return [ladder(word[:-1]), word[-1]] if len(word) > 1 else [word[0]]

    def values(trees: list[list[object]]) -> Tensor:
        return lift.values[..., [column[as_tree(tree)] for tree in trees]]

    words = [word for length in range(1, depth + 1) for word in itertools.product(letters, repeat=length)]
    controls = signatures.clone()
    controls[..., [word_index(word, n) for word in words]] = values([ladder(word) for word in words])
    if depth < 3:
        return controls
    ladders = controls[..., count_words(n, 2) :].unflatten(-1, (n, n, n))[..., :-1, :-1, :-1]
    forks = values([[[i], [j], k] for i, j, k in itertools.product(letters, repeat=3)]).reshape(ladders.shape)
    excess = torch.nn.functional.pad(forks - ladders - ladders.transpose(-3, -2), (0, 1) * 3)
    return torch.cat([controls, excess.flatten(-3)], dim=-1)
