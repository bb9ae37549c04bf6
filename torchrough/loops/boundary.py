"""The user's `stop` and `project`, called on a scheme's state and checked at each call."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..equation.field import Field
from ..equation.spec import unbound

StateFunction = Callable[[Tensor, Tensor], Tensor]


class Boundary:
    """`stop` and `project`, either of which may be None. They get states of the user's `shape` and dtype.

    The user's state fills the first columns of a scheme's. Any others, such as the log-ratio of `logqp`, are hidden.
    """

    def __init__(
        self, stop: StateFunction | None, project: StateFunction | None, shape: tuple[int, ...], field: Field
    ) -> None:
        self._stop, self._project = (None if f is None else unbound(f) for f in (stop, project))
        self._shape, self._field = shape, field
        self._columns = torch.Size(shape[1:]).numel() * (2 if field.is_complex else 1)
        self.stops, self.projects = stop is not None, project is not None

    def stop(self, t: Tensor, state: Tensor) -> Tensor:
        """Which paths should stop, as a mask of shape (batch, 1)."""
        assert self._stop is not None
        found = self._stop(t, self._shaped(state.detach().clone()))  # clone, because it may write in place
        _check("stop", found, self._shape[:1], torch.bool, state.device)
        return found[:, None]

    def project(self, t: Tensor, state: Tensor) -> Tensor:
        assert self._project is not None
        y = self._shaped(state)
        found = self._project(t, y)
        _check("project", found, self._shape, y.dtype, y.device)
        found = self._field.packed(found.reshape(self._shape[0], -1))
        if state.shape[1] == self._columns:
            return found.clone(memory_format=torch.contiguous_format)  # copy, because `project` may reuse one buffer
        return torch.cat([found, state[:, self._columns :]], dim=1)

    def _shaped(self, state: Tensor) -> Tensor:
        y = self._field.unpacked(state if state.shape[1] == self._columns else state[:, : self._columns]).contiguous()
        return y if len(self._shape) == 2 else y.reshape(self._shape)


def _check(name: str, value: object, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> None:
    if not isinstance(value, Tensor):
        fix = "Compare tensors, as in `y[:, 0] >= 1`" if name == "stop" else "Return the new state, as `y.abs()` does"
        raise ValueError(f"`{name}` must return a tensor, but returned {value!r}. {fix}.")
    if value.dtype != dtype or value.device != device:
        is_number = name == "stop" and value.dtype != dtype
        fix = "Return a comparison, such as `y[:, 0] >= 1`" if is_number else "Convert it with `.to`"
        raise ValueError(
            f"`{name}` must return {dtype} on {device}, but returned {value.dtype} on {value.device}. {fix}."
        )
    if value.shape != shape:
        if name == "project":
            fix = "Return the whole state"
        elif value.ndim > 1:
            fix = "Reduce it to one value for each path, as with `.any(1)`"
        else:
            fix = "Give one value for each path, as with `.expand(len(y))`"
        raise ValueError(
            f"`{name}` must return shape {shape}, but returned shape {tuple(value.shape)}. {fix}: nothing is broadcast."
        )
