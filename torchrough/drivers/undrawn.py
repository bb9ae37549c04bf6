"""Controls that have not been drawn, so that the kernel can have them drawn a tile of paths at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ..native.tiles import TileSampler

LEAST_PATHS = 16  # with fewer, a sampler fills its vectors better along the steps
LEAST_VALUES = 2**17  # fewer stay in the cache in any case


@dataclass(frozen=True)
class Undrawn:
    """Stands for the controls of `steps`, and is sliced like their tensor. Both ways of drawing give the same bits."""

    steps: range
    step_shape: tuple[int, int]
    read: Callable[[int, int], Tensor]
    example: Callable[[], Tensor]  # one step's control with the right law, at the cost of one step
    in_tiles: Callable[[int, int], TileSampler]
    # Whether so many steps are better drawn in tiles, given whether a backward pass will draw them again.
    suits_tiles: Callable[[int, bool], bool]
    requires_grad = False

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, steps: slice) -> "Undrawn":
        return replace(self, steps=self.steps[steps])

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.steps), *self.step_shape

    def sampler(self) -> TileSampler:
        return self.in_tiles(self.steps.start, self.steps.stop)


Controls = Tensor | Undrawn


def as_drawn(controls: Controls) -> Tensor:
    return controls.read(controls.steps.start, controls.steps.stop) if isinstance(controls, Undrawn) else controls
