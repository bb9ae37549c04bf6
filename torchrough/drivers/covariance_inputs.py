"""The tensors that a covariance reads, so that its driver follows one that training starts to change."""

import copy
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..derivatives.interception import TorchFunction, tensors_in
from ..derivatives.transforms import is_tracked

Covariance = Callable[[Tensor, Tensor], Tensor]


class WatchedCovariance:
    """A covariance, with the tensors that it read in its first call."""

    def __init__(self, function: Covariance) -> None:
        self.function = function
        self._inputs: list[Tensor] | None = None
        self._parameters: list[tuple[Tensor, Tensor]] = []  # with their values at that time

    def __call__(self, s: Tensor, t: Tensor) -> Tensor:
        if self._inputs is not None:
            return self.function(s, t)
        with _Operands() as operands:
            matrix = self.function(s, t)
        # Its temporaries have been freed by now.
        alive = (reference() for reference in operands.references.values())
        self._inputs = [x for x in alive if x is not None and not any(x is own for own in (s, t, matrix))]
        self._parameters = [(x, x.detach().clone()) for x in self._inputs if isinstance(x, nn.Parameter)]
        return matrix

    @property
    def is_learnt(self) -> bool:
        """Whether an input requires grad now, or a frozen parameter has new values, as after `load_state_dict`."""
        return any(map(is_tracked, self._inputs or ())) or any(
            not torch.equal(now, then.to(now)) for now, then in self._parameters
        )

    def __deepcopy__(self, memo: dict[int, object]) -> "WatchedCovariance":
        """A copy of a model follows its own parameters. Anything else is shared, since it may not be copyable."""
        other = copy.copy(self)
        if self._parameters:
            with suppress(TypeError, RuntimeError):
                function = copy.deepcopy(self.function, memo)
                if function is not self.function:  # a plain function is never copied, nor what it closes over
                    vars(other).update(copy.deepcopy(vars(self), memo))
        return other


class _Operands(TorchFunctionMode):
    def __init__(self) -> None:
        self.references: dict[int, weakref.ref[Tensor]] = {}

    def __torch_function__(
        self, func: TorchFunction, types: object, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        self.references |= {id(x): weakref.ref(x) for x in tensors_in((*args, *(kwargs or {}).values()))}
        return func(*args, **(kwargs or {}))
