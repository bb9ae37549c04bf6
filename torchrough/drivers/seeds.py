"""Seeds from torch's generator, which differ between forked workers that set none of their own."""

import os
from dataclasses import dataclass

import numpy as np
import torch

from ..random_state import draw_integer
from ..torch_compat.misc import pending_seeds


@dataclass
class _Process:
    """This process's position in the tree of forks."""

    lineage: tuple[int, ...] = ()  # the child's index at each fork since a seed was last set
    forks: int = 0
    inherited: tuple[int, list[object]] | None = None  # `_seed_state` at the latest fork

    def before_fork(self) -> None:
        self.lineage, self.forks, self.inherited = self.unseeded_lineage(), self.forks + 1, _seed_state()

    def in_child(self) -> None:
        self.lineage, self.forks = (*self.lineage, self.forks), 0

    def unseeded_lineage(self) -> tuple[int, ...]:
        return self.lineage if self.lineage and _seed_state() == self.inherited else ()


def _seed_state() -> tuple[int, list[object]]:
    """A value that each `torch.manual_seed` changes, even if the seed is the same."""
    return torch.initial_seed(), pending_seeds()


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_process.before_fork, after_in_child=_process.in_child)


def new_seed(bound: int) -> int:
    """A random integer below `bound`. Forked workers copy their parent's generator, so their lineage is mixed in."""
    drawn = draw_integer(bound)
    if not (lineage := _process.unseeded_lineage()):
        return drawn
    return int(np.random.SeedSequence(drawn, spawn_key=lineage).generate_state(1, np.uint64)[0]) % bound
