"""Products with the drift's Jacobian: by autograd, or by finite differences if that misses a part."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..derivatives.linearisation import linearise
from ..derivatives.transforms import holds_anywhere
from ..equation.contract import nearby
from ..random_state import keeping_random_state

Drift = Callable[[Tensor], Tensor]
_ALIGNED = 0.99  # a cosine


class Jacobian:
    """h times the transpose of the drift's Jacobian at `y`. Paths that are not `running` or not finite give zeros.

    If `is_coupled`, paths read each other, so that the whole batch is one vector. Else each path is one.
    """

    def __init__(self, drift: Drift, y: Tensor, h: Tensor, running: Tensor | None, is_coupled: bool) -> None:
        self._running, self._axes, self._h = running, (0, 1) if is_coupled else (1,), h
        self.drift = self.counted(self._linearised(drift, y) * h)

    def _linearised(self, drift: Drift, y: Tensor) -> Tensor:
        self._linearisation = linearise(lambda z: (drift(z.clone()),), y)
        return self._linearisation.values[0].detach()

    def __call__(self, unit: Tensor) -> Tensor:
        """The largest entry of `unit` is 1."""
        return self.counted(self._linearisation.pull_back(unit)[0].detach() * self._h)

    def counted(self, x: Tensor) -> Tensor:
        is_counted = x.abs() < torch.inf
        return torch.where(is_counted if self._running is None else is_counted & self._running, x, 0)

    def largest(self, x: Tensor) -> Tensor:
        return x.abs().amax(self._axes, keepdim=True)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(self._axes, keepdim=True)

    def normalised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`x` over its largest entry, and that entry."""
        size = self.largest(x)
        return x * (1 / size.clamp(min=torch.finfo(x.dtype).tiny)), size

    def iterated(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """Two iterations of the power method, and their mean factor, as single ones alternate on a wave equation.

        The factor is negative along a mode that grows.
        """
        first, _ = self.normalised(start)
        second, factor = self.normalised(self(first))
        third, later_factor = self.normalised(self(second))
        squares = [self.dot(x, x).clamp(min=1) for x in (first, second, third)]
        radius = factor.sqrt() * later_factor.sqrt() * (squares[2] / squares[0]).sqrt().sqrt()
        grows = self.dot(second, third) > _ALIGNED * (squares[1] * squares[2]).sqrt()
        return third, torch.where(grows, -radius, radius)


class DifferencedJacobian(Jacobian):
    """The same by finite differences, and not transposed. It misreads entries far smaller than the state's largest."""

    def _linearised(self, drift: Drift, y: Tensor) -> Tensor:
        self._drift, self._y, self._here, info = drift, y, _value(drift, y.clone()), torch.finfo(y.dtype)
        # The cube root leaves room for a field that rounds more coarsely than its state.
        size = self.largest(self.counted(y))
        size = info.eps ** (1 / 3) * torch.where(size > info.tiny / info.eps, size, 1)
        self._distance = size + 64 * info.eps * self.largest(self.counted(self._here * self._h))
        return self._here

    def __call__(self, unit: Tensor) -> Tensor:
        moved = _value(self._drift, torch.addcmul(self._y, unit, self._distance))
        return self.counted((moved - self._here) * (self._h / self._distance))


def autograd_follows(drift: Drift, y: Tensor, direction: Tensor) -> bool:
    """Whether it finds at least half of a finite difference near `y`, as it does not through NumPy or `detach`."""
    y = torch.where(y == 0, nearby(y), y)
    nudge = torch.finfo(y.dtype).eps ** (1 / 3) * y * direction
    try:
        after, before = _value(drift, y + nudge), _value(drift, y - nudge)
        rounding = 16 * torch.finfo(y.dtype).eps * after.abs()
        change = torch.where((after - before).abs() > rounding, (after - before) / 2, 0).nan_to_num(0, 0, 0)
        with keeping_random_state(y.device):
            (slope,) = linearise(lambda z: (drift(z.clone()),), y).pull_back(change)
    except Exception:  # whatever the user's code raises, at a point that the solve may never reach
        return False
    return not holds_anywhere((slope * nudge).nan_to_num(0).sum() < change.square().sum() / 2)


def _value(drift: Drift, y: Tensor) -> Tensor:
    with keeping_random_state(y.device):  # a difference must see the same dropout twice
        return drift(y).detach().clone()
