"""Autocast support: the user's layers may run in low precision, but the state and the solver's arithmetic never do."""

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
        """Apply this setting with the cache off. Cached casts of weights would look like tensors a field captures."""
        # On exit, this also undoes the two calls below.
        with torch.autocast(self.device_type, enabled=False, cache_enabled=False):
            torch.set_autocast_enabled(self.device_type, self.enabled)
            torch.set_autocast_dtype(self.device_type, self.dtype)  # the constructor accepts only 16-bit types
            yield


def in_full_precision(device: torch.device) -> AbstractContextManager[None]:
    """Make an active autocast cast to float32. If it were disabled, operations would reject its 16-bit tensors."""
    autocast = Autocast.on(device)
    return autocast._replace(dtype=torch.float32).restored() if autocast.enabled else nullcontext()


def is_autocast_output(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.bfloat16, torch.float16) and Autocast.on(tensor.device).enabled


def undo_autocast(tensor: Tensor) -> Tensor:
    """Convert a 16-bit tensor to float32 if autocast is on."""
    return tensor.float() if is_autocast_output(tensor) else tensor
