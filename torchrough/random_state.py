"""Snapshots of the random generators, to repeat or undo the draws that a field makes."""

import os
import random
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch

# Generators are shared by all threads, so restoring one also undoes the draws that other threads have made meanwhile.
_rewinding: list[int] = []  # the threads that will do so
_last_rewind = object()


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
        with keeping_random_state(self._device):
            self.restore()
            yield


@contextmanager
def keeping_random_state(device: torch.device) -> Iterator[None]:
    """Undo the block's draws from the host's generator and from that of `device`."""
    with undoable_draws(device) as before:
        try:
            yield
        finally:
            before.restore()


@contextmanager
def undoable_draws(device: torch.device) -> Iterator[RandomState]:
    """The state of the generators before a block that may choose to restore it."""
    global _last_rewind
    _rewinding.append(threading.get_ident())
    try:
        yield RandomState(device)
    finally:
        _last_rewind = object()
        with suppress(ValueError):  # after a fork
            _rewinding.remove(threading.get_ident())


@contextmanager
def on_stream(index: int, device: torch.device) -> Iterator[None]:
    """Give the global generators of torch, NumPy and Python a stream for each `index`, from one draw of torch's."""
    seeds = np.random.SeedSequence(draw_integer(2**62), spawn_key=(index,)).generate_state(4).tolist()
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    with keeping_random_state(device):
        try:
            torch.default_generator.manual_seed(seeds[0])
            if device.type != "cpu":
                own_state = torch.Generator(device).manual_seed(seeds[1]).get_state()
                torch.get_device_module(device).set_rng_state(own_state, device)
            np.random.seed(seeds[2])
            random.seed(seeds[3])
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def draw_integer(bound: int) -> int:
    """From torch's generator; but from the system's if another thread may undo the draw, which would then repeat."""
    thread, rewind = threading.get_ident(), _last_rewind
    drawn = int(torch.randint(bound, (), device="cpu"))
    is_kept = _rewinding.count(thread) == len(_rewinding) and rewind is _last_rewind
    return drawn if is_kept else secrets.randbelow(bound)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_rewinding.clear)  # the other threads are not in the child
