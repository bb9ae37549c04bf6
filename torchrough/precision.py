"""Autocast may lower the user's layers, but never the state or our own arithmetic."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor


class Autocast(NamedTuple):
    """The setting of autocast for one type of device."""

    device_type: str
    enabled: bool
    dtype: torch.dtype

    @classmethod
    def on(cls, device: torch.device) -> "Autocast":
        if not torch.amp.is_autocast_available(device.type):
            return cls("cpu", False, torch.bfloat16)
        return cls(device.type, torch.is_autocast_enabled(device.type), torch.get_autocast_dtype(device.type))

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Without autocast's cache, whose casts of the weights would pass for tensors that a field closes over."""
        with torch.autocast(self.device_type, enabled=False, cache_enabled=False):  # which undoes the rest
            torch.set_autocast_enabled(self.device_type, self.enabled)
            torch.set_autocast_dtype(self.device_type, self.dtype)  # the constructor takes 16-bit types alone
            yield


def in_full_precision(device: torch.device) -> AbstractContextManager[None]:
    """Make autocast, if it is on, cast to float32. Turned off, it would refuse what it has already lowered."""
    autocast = Autocast.on(device)
    return autocast._replace(dtype=torch.float32).restored() if autocast.enabled else nullcontext()


def is_lowered(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.bfloat16, torch.float16) and Autocast.on(tensor.device).enabled


def unlowered(tensor: Tensor) -> Tensor:
    """In float32, if it comes from a layer under autocast."""
    return tensor.float() if is_lowered(tensor) else tensor
