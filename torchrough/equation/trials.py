"""Trial evaluations of a field, which are outside any step and so must have no side effects."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch

from ..random_state import keeping_random_state
from .buffers import keeping_buffers
from .spec import SDESpec


@contextmanager
def trial(spec: SDESpec, device: torch.device) -> Iterator[None]:
    """Undoes the block's random draws, and its changes to the field's buffers, counters and other variables."""
    with (
        keeping_random_state(device),
        keeping_buffers(spec.modules),
        _keeping_variables(spec),
        np.errstate(all="ignore"),
    ):
        yield


@contextmanager
def _keeping_variables(spec: SDESpec) -> Iterator[None]:
    """Undo the block's assignments to the attributes of the field's owners and modules, and to its closures."""
    tables = [vars(owner) for owner in (*spec.owners, *spec.modules) if isinstance(getattr(owner, "__dict__", 0), dict)]
    attributes, variables = [(table, dict(table)) for table in tables], []
    for function in spec.functions.values():
        for cell in getattr(function, "__closure__", None) or ():
            with suppress(ValueError):  # not assigned yet
                variables.append((cell, cell.cell_contents))
    try:
        yield
    finally:
        for table, before in attributes:
            for name in table.keys() - before.keys():
                del table[name]
            table.update({name: value for name, value in before.items() if table.get(name, table) is not value})
        for cell, value in variables:
            if cell.cell_contents is not value:
                cell.cell_contents = value
