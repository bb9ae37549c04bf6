"""A step's random draws as functions of a key, so that the kernel can make them, and make them again for the gradient.

Each step gets a new key from torch's generator. `uniform` is the PyTorch twin of native/threefry.h.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..torch_compat.dispatch import DispatchMode, Operator, is_mutating, named_arguments
from .program import UnsupportedByKernel

Step = Callable[..., Sequence[Tensor]]
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_WORD = 2**32 - 1
_RESOLUTION = 2.0**-24  # of a uniform number, as of torch's in float32


def new_keys(steps: int, dtype: torch.dtype) -> Tensor:
    """64 bits for each step, in four parts that `dtype` holds exactly."""
    return torch.randint(2**16, (steps, 4), device="cpu").to(dtype)


def with_keyed_draws(step: Step, rows: int) -> Step:
    """`step(y, *rows, *constants)` with one more row, which is the key of its draws."""

    def keyed(y: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
        with _KeyedDraws(inputs[rows], len(y)):
            return step(y, *inputs[:rows], *inputs[rows + 1 :])

    return keyed


def threefry(a: Tensor, b: Tensor, key0: Tensor, key1: Tensor) -> tuple[Tensor, Tensor]:
    """Threefry-2x32 with 20 rounds, on words of 32 bits that are held in int64."""
    keys = key0, key1, key0 ^ key1 ^ 0x1BD11BDA
    a, b = a + key0 & _WORD, b + key1 & _WORD
    for block in range(1, 6):
        for rotation in _ROTATIONS[:4] if block % 2 else _ROTATIONS[4:]:
            a = a + b & _WORD
            b = (b << rotation & _WORD | b >> 32 - rotation) ^ a
        a, b = a + keys[block % 3] & _WORD, b + keys[(block + 1) % 3] + block & _WORD
    return a, b


def uniform(key: Tensor, first_counter: int, paths: int, entries: int) -> Tensor:
    """Numbers in [0, 1) of shape (paths, entries). Each pair of entries takes one counter."""
    parts = key.long()
    counters = torch.arange(first_counter, first_counter + (entries + 1) // 2, device=key.device)
    path = torch.arange(paths, device=key.device)[:, None]
    words = threefry(path, counters, parts[0] << 16 | parts[1], parts[2] << 16 | parts[3])
    return (torch.stack(words, dim=2).flatten(1)[:, :entries] >> 8).to(key.dtype) * _RESOLUTION


if not hasattr(torch.ops.torchrough, "uniform"):
    torch.library.define("torchrough::uniform", "(Tensor key, int first_counter, int paths, int entries) -> Tensor")
    torch.library.impl("torchrough::uniform", "CPU", uniform)
    torch.library.impl("torchrough::uniform", "Meta", lambda key, _, *shape: key.new_empty(shape))


class _KeyedDraws(DispatchMode):
    def __init__(self, key: Tensor, batch: int) -> None:
        self._key, self._batch, self._counter = key, batch, 0

    def __torch_dispatch__(self, func: Operator, types: object, args: tuple = (), kwargs: dict | None = None) -> object:
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **(kwargs or {}))
        given = named_arguments(func, args, kwargs or {})
        drawn = self._drawn(func.overloadpacket.__name__.removesuffix("_like").rstrip("_"), given)
        return args[0].copy_(drawn) if is_mutating(func) else drawn

    def _drawn(self, name: str, given: dict[str, Any]) -> Tensor | tuple[Tensor, Tensor]:
        tensors = [x for x in given.values() if isinstance(x, Tensor)]
        shape = given["size"] if "size" in given else torch.broadcast_shapes(*(x.shape for x in tensors))
        dtype = given.get("dtype") or (tensors[0].dtype if tensors else torch.get_default_dtype())
        if dtype.is_complex or given.get("generator") is not None or "out" in given:
            raise UnsupportedByKernel(f"it draws by `{name}` with options that the kernel lacks")
        if name == "bernoulli":
            return (self._uniform(shape, dtype) < given.get("p", tensors[0])).to(dtype)
        if name == "native_dropout" and given["train"] is not False:
            mask = self._uniform(shape, dtype) < 1 - given["p"]
            return tensors[0] * mask * (1 / (1 - given["p"]) if given["p"] < 1 else 0.0), mask
        if name in ("rand", "uniform"):
            low, high = given.get("from", 0.0), given.get("to", 1.0)
            return (low + (high - low) * self._uniform(shape, dtype)).to(dtype)
        if name == "exponential":
            # Never 0, whose logarithm Gumbel noise takes.
            away_from_zero = self._uniform(shape, dtype).clamp(min=torch.finfo(dtype).eps / 4)
            return (torch.log1p(-away_from_zero) / -given.get("lambd", 1.0)).to(dtype)
        if name in ("randn", "normal"):  # by Box and Muller's transform, as in torch
            radius = (-2 * torch.log1p(-self._uniform(shape, dtype))).sqrt()
            normal = (radius * (2 * math.pi * self._uniform(shape, dtype)).cos()).to(dtype)
            return given.get("mean", 0.0) + given.get("std", 1.0) * normal
        raise UnsupportedByKernel(f"it draws by `{name}`")

    def _uniform(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        coarse = self._coarse_uniform(list(shape))
        if dtype == self._key.dtype == torch.float64:
            return coarse + _RESOLUTION * self._coarse_uniform(list(shape))
        return coarse

    def _coarse_uniform(self, shape: list[int]) -> Tensor:
        """The first axis that is as long as the batch is taken to hold the paths. Any choice gives the right law."""
        axis = shape.index(self._batch) if self._batch in shape else None
        paths = 1 if axis is None else shape.pop(axis)
        drawn = torch.ops.torchrough.uniform(self._key, self._counter, paths, math.prod(shape))
        self._counter += (math.prod(shape) + 1) // 2
        return drawn.view(shape) if axis is None else drawn.view(paths, *shape).movedim(0, axis).contiguous()
