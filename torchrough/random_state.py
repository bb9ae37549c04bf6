"""Snapshots of the random generators, to repeat or undo the draws that a field makes."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch


class RandomState:
    """The state of the generators that a field with dropout would use."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._module = device, None if device.type == "cpu" else torch.get_device_module(device)
        self._host = torch.get_rng_state()
        self._own = None if self._module is None else self._module.get_rng_state(device)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RandomState) or not torch.equal(self._host, other._host):
            return False
        return self._own is None or other._own is None or torch.equal(self._own, other._own)

    def restore(self) -> None:
        torch.set_rng_state(self._host)
        if self._module is not None:
            self._module.set_rng_state(self._own, self._device)

    @contextmanager
    def restored(self) -> Iterator[None]:
        now = RandomState(self._device)
        self.restore()
        try:
            yield
        finally:
            now.restore()


def keeping_random_state(device: torch.device) -> AbstractContextManager[None]:
    """Undo the block's draws from the host's generator and from that of `device`."""
    return RandomState(device).restored()
