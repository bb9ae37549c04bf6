"""The tensors that a covariance reads, so that its driver follows one that training starts to change."""

import copy
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..derivatives.interception import TorchFunction, tensors_in
from ..derivatives.transforms import is_tracked
from ..hosting import call_on_host

Covariance = Callable[[Tensor, Tensor], Tensor]


class WatchedCovariance:
    """A covariance, with the tensors that it read in its first call."""

    def __init__(self, function: Covariance) -> None:
        self.function, self._is_learnt = function, False
        self._corner: tuple[Tensor, Tensor] | None = None  # a few of the times of that call
        self._inputs: list[Tensor] = []
        self._frozen: list[tuple[Tensor, Tensor]] = []  # parameters, with their values at that time

    def __call__(self, s: Tensor, t: Tensor) -> Tensor:
        if self._corner is not None:
            return self.function(s, t)
        (matrix, self._inputs), self._corner = self._with_inputs(s, t), (s[-2:], t[:, -2:])
        self._frozen = [(x, x.clone()) for x in self._inputs if isinstance(x, nn.Parameter) and not x.requires_grad]
        return matrix

    @property
    def is_learnt(self) -> bool:
        """Whether its result has required grad, or a frozen parameter has been changed or replaced, at any use."""
        if self._corner is not None and not self._is_learnt and (self._frozen or any(map(is_tracked, self._inputs))):
            try:
                with torch.inference_mode(False), torch.enable_grad():
                    matrix, inputs = self._with_inputs(*self._corner)
            except (RuntimeError, ValueError, IndexError):  # it may take the whole grid alone
                self._is_learnt = True
            else:
                self._is_learnt = is_tracked(matrix) or not all(
                    any(now is x for x in inputs) and torch.equal(now, then.to(now)) for now, then in self._frozen
                )
        return self._is_learnt

    def _with_inputs(self, s: Tensor, t: Tensor) -> tuple[Tensor, list[Tensor]]:
        matrix = call_on_host(partial((operands := _Operands()).call, self.function), s, t)
        alive = (reference() for reference in operands.references.values())  # its temporaries have been freed
        return matrix, [x for x in alive if x is not None and not any(x is own for own in (s, t, matrix))]

    def __deepcopy__(self, memo: dict[int, object]) -> "WatchedCovariance":
        """A copy of a model follows its own parameters. Anything else is shared, since it may not be copyable."""
        other = copy.copy(self)
        if self._frozen:
            with suppress(TypeError, RuntimeError):
                function = copy.deepcopy(self.function, memo)
                if function is not self.function:  # a plain function is never copied, nor what it closes over
                    vars(other).update(copy.deepcopy(vars(self), memo))
        return other


class _Operands(TorchFunctionMode):
    def __init__(self) -> None:
        self.references: dict[int, weakref.ref[Tensor]] = {}

    def call(self, function: Covariance, s: Tensor, t: Tensor) -> Tensor:
        with self:
            return function(s, t)

    def __torch_function__(
        self, func: TorchFunction, types: object, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        self.references |= {id(x): weakref.ref(x) for x in tensors_in((*args, *(kwargs or {}).values()))}
        return func(*args, **(kwargs or {}))
