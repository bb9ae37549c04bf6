"""Seeds from torch's generator, which differ between forked workers that set none of their own."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch


@dataclass
class _Process:
    """This process's place among its forked relatives."""

    lineage: tuple[int, ...] = ()  # which child of which child, since the last to set a seed
    forks: int = 0
    inherited: tuple[int, Any] = (0, None)  # `_seeding` at the latest fork

    def before_fork(self) -> None:
        self.lineage, self.forks, self.inherited = self.unseeded_lineage(), self.forks + 1, _seeding()

    def in_child(self) -> None:
        self.lineage, self.forks = (*self.lineage, self.forks), 0

    def unseeded_lineage(self) -> tuple[int, ...]:
        if not self.lineage:
            return ()
        seed, call = _seeding()
        return self.lineage if seed == self.inherited[0] and call is self.inherited[1] else ()


def _seeding() -> tuple[int, Any]:
    """The generator's seed, and a note that each `torch.manual_seed` leaves, even if it sets the same one again."""
    return torch.initial_seed(), getattr(getattr(torch.cuda, "_lazy_seed_tracker", None), "manual_seed_all_cb", None)


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_process.before_fork, after_in_child=_process.in_child)


def new_seed(bound: int) -> int:
    """An integer below `bound`. A forked worker has a copy of its parent's generator, and so would repeat it."""
    drawn = int(torch.randint(bound, (), device="cpu"))
    if not (lineage := _process.unseeded_lineage()):
        return drawn
    return int(np.random.SeedSequence(drawn, spawn_key=lineage).generate_state(1, np.uint64)[0]) % bound
