"""Private names in modules, serialisation and export."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .names import optional, required

EXTENSION_FILE = optional("torch._C:__file__")
fused_weight_norm = optional("torch:_weight_norm")
assert_in_graph = required("torch:_assert_async")
_loading = optional("torch.serialization:_serialization_tls")
_restore_location = required("torch.serialization:_get_restore_location")
_seed_trackers = [optional(f"torch.{kind}:_lazy_seed_tracker") for kind in ("cuda", "xpu")]


def pending_seeds() -> list[object]:
    """The calls that `torch.manual_seed` has queued for backends that have not started. No process starts both."""
    return [getattr(tracker, "manual_seed_all_cb", None) for tracker in _seed_trackers]


def buffers_of(module: nn.Module) -> dict[str, Tensor | None]:
    """The module's own table, if torch has one, so that writing to it runs no hook."""
    table = getattr(module, "_buffers", None)
    return dict(module.named_buffers(recurse=False)) if table is None else table


def parameters_of(module: nn.Module) -> dict[str, nn.Parameter | None]:
    return module._parameters


def cached_parametrizations() -> dict[object, Tensor]:
    """A copy of the tensors that `parametrize.cached()` holds now."""
    return dict(getattr(parametrize, "_cache", {}))


@contextmanager
def with_cached_parametrizations(tensors: dict[object, Tensor]) -> Iterator[None]:
    """Enter `parametrize.cached()` with the result of an earlier `cached_parametrizations`, unless that is empty."""
    if not tensors:
        yield
        return
    with parametrize.cached():
        before, parametrize._cache = parametrize._cache, dict(tensors)  # type: ignore[arg-type]
        try:
            yield
        finally:
            parametrize._cache = before


def device_when_loaded(stored: str) -> torch.device:
    """Where the `map_location` of a running `torch.load` would put a tensor from that device."""
    if (mapping := getattr(_loading, "map_location", None)) is None:
        return torch.device(stored)
    return _restore_location(mapping)(torch.UntypedStorage(0, device="cpu"), stored).device
