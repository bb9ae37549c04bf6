"""The eager loop over a block of steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..schemes.base import FieldFunction, Scheme, StepInterval
from ..times import Array

# loop(y, intervals, controls, keep) steps through a block. It returns the states, stacked, after each count of steps
# in `keep`, which rises and ends with len(controls). A count of 0 stands for `y` itself.
Loop = Callable[[Tensor, Tensor, Tensor, Array], Tensor]


@dataclass(frozen=True)
class EagerLoop:
    """A `Loop` in plain PyTorch, against which the compiled ones are tested."""

    scheme: Scheme
    field: FieldFunction

    @property
    def stops(self) -> bool:
        """Whether the state's last column is each path's status."""
        return False

    def step(self, times: tuple[Tensor, ...], y: Tensor, control: Tensor) -> Tensor:
        """One step, which is also what the compiler traces. `times` is a row of the intervals."""
        return self.scheme.step(self.field, StepInterval(*times), y, control)

    def __call__(self, y: Tensor, intervals: Tensor, controls: Tensor, keep: Array) -> Tensor:
        step, wanted, states = self.step, set(keep.tolist()), [y] if keep[0] == 0 else []
        rows, y = zip(*intervals.unbind(1), strict=True), y.contiguous()
        is_kept = True
        for count, (times, control) in enumerate(zip(rows, own_rows(controls), strict=True), start=1):
            y = step(times, y.clone() if is_kept else y, control)
            if is_kept := count in wanted:
                states.append(y)
        return torch.stack(states)


def own_rows(controls: Tensor) -> Sequence[Tensor]:
    """Unlike views, they have a version counter each, so a write into one does not spoil another's gradient."""
    return own_copy(controls).flatten(0, 1).unsafe_split(controls.shape[1])


def own_copy(tensor: Tensor) -> Tensor:
    """For a field, which may write into its arguments, and call `view` on them."""
    return tensor.clone(memory_format=torch.contiguous_format)
