"""The field that every scheme steps with."""

from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any

import torch
from torch import Tensor

from .spelling import Spelling


class Field:
    """F(t, y, h, dx), linear in (h, dx). `y` is (batch, state), `dx` is (batch, channels), `t` is 0-d."""

    def __init__(self, spelling: Spelling, state: tuple[int, ...], diagonal: bool) -> None:
        functions = {key: _unbound(function) for key, function in spelling.functions.items()}
        self._f, self._g, self._g_prod = (functions.get(key) for key in ("f", "g", "g_prod"))
        self._f_and_g, self._f_and_g_prod = functions.get("f_and_g"), functions.get("f_and_g_prod")
        self._state, self._diagonal = state, diagonal

    def __call__(self, t: Tensor, y: Tensor, h: Tensor, dx: Tensor) -> Tensor:
        drift, noise = self.terms(t, y, dx)
        return noise if drift is None else torch.addcmul(noise, drift, h)

    def terms(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor | None, Tensor]:
        """f and g dx, from the spelling that torchsde would pick."""
        y, dx = self._shaped(y, dx)
        if self._f_and_g_prod is not None:
            drift, noise = self._f_and_g_prod(t, y, dx)
        elif self._f_and_g is not None and (self._f is None or self._g_prod is None):
            drift, matrix = self._f_and_g(t, y)
            noise = self._product(matrix, dx)
        else:
            drift, noise = None if self._f is None else self._f(t, y), self._noise_alone(t, y, dx)
        return None if drift is None else self._flat(drift), self._flat(noise)

    def noise(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        """g dx, without the cost of f where the spelling allows."""
        if self._g is None and self._g_prod is None:
            return self.terms(t, y, dx)[1]
        return self._flat(self._noise_alone(t, *self._shaped(y, dx)))

    def _noise_alone(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        if self._g_prod is not None:
            return self._g_prod(t, y, dx)
        assert self._g is not None
        return self._product(self._g(t, y), dx)

    def _product(self, g: Tensor, dx: Tensor) -> Tensor:
        if self._diagonal:
            return g * dx
        if g.ndim != 3:
            g = g.reshape(g.shape[0], -1, g.shape[-1])
        # ATen sums over a short last axis slowly, so each number of channels has its own fastest form.
        if g.shape[2] <= (8 if torch.compiler.is_compiling() else 2):
            columns, weights = g.unbind(2), dx.unsqueeze(1).unbind(2)
            total = columns[0] * weights[0]
            for channel in range(1, len(columns)):
                total = torch.addcmul(total, columns[channel], weights[channel])
            return total
        if g.shape[2] < 16:
            return torch.bmm(g, dx.unsqueeze(2)).squeeze(2)
        return (g * dx.unsqueeze(1)).sum(2)

    def _shaped(self, y: Tensor, dx: Tensor) -> tuple[Tensor, Tensor]:
        if len(self._state) == 1:
            return y, dx
        y = y.reshape(-1, *self._state)
        return y, dx.reshape(y.shape) if self._diagonal else dx

    def _flat(self, value: Tensor) -> Tensor:
        return value if len(self._state) == 1 else value.reshape(value.shape[0], -1)


def _unbound(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each lookup makes a new bound method, for which torch 2.9 would compile again."""
    return partial(function.__func__, function.__self__) if isinstance(function, MethodType) else function
