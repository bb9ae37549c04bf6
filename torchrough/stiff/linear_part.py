"""The user's `linear=A`, checked against the state."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data import as_tensor
from ..derivatives.transforms import holds_anywhere, largest


@dataclass(frozen=True)
class LinearPart:
    """The term A y dt of an equation, in double precision on the host."""

    values: Tensor  # (n, n) for a matrix; else (n,), or (1,) for one number
    is_matrix: bool
    has_complex_state: bool

    @classmethod
    def checked(cls, given: object, state: tuple[int, ...], has_complex_state: bool) -> "LinearPart":
        if callable(given):
            raise ValueError(f"`linear` must be a number or a tensor, but got {given!r}. Put a function in the drift.")
        if isinstance(given, Tensor) and given.layout is not torch.strided:
            given = given.to_dense()  # as its exponential is
        values = as_tensor("linear", given, torch.float64)
        shapes: dict[tuple[int, ...], str] = {(): "one rate for all entries", state: "a rate for each entry"}
        shapes |= {(*state, *state): "a matrix"} if len(state) == 1 else {}
        if values.shape not in shapes:
            allowed = "; or ".join(f"{shape}, {meaning}" for shape, meaning in shapes.items())
            raise ValueError(
                f"`linear` has shape {tuple(values.shape)}, but for states of shape {state} it must have shape "
                f"{allowed}. Reshape or expand it. All paths share it, so it has no batch axis."
            )
        if values.is_complex() and not has_complex_state:
            raise ValueError(f"`linear` is {values.dtype}, but `y0` is real. Make `y0` complex, or pass `linear.real`.")
        if holds_anywhere(~values.isfinite()):
            raise ValueError("`linear` holds NaN or infinity. Give finite rates, as with `torch.nan_to_num`.")
        values = values.cpu().to(torch.complex128 if values.is_complex() else torch.float64, copy=True)
        is_matrix = values.ndim > len(state)
        return cls(values if is_matrix else values.reshape(-1), is_matrix, has_complex_state)

    @property
    def norm(self) -> float:
        """The largest row sum, which bounds the spectral radius."""
        sizes = self.values.detach().abs()
        return largest(sizes.sum(1) if self.is_matrix else sizes)
