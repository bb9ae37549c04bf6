"""Whether tracing can be trusted on a version of torch that we have not tested.

Wrong numbers show when a step is first used, on any version. This tests what they cannot show: that side effects are
still kept up or refused.
"""

import random
from collections.abc import Callable

import torch
from torch import Tensor

from ..derivatives.linearisation import derivative_along
from ..derivatives.transforms import outside_inference_mode
from ..loops.eager import EagerLoop
from ..schemes.euler import EulerMaruyama
from .graph import effects_in
from .refusals import explain
from .tracing import Trace, Tracer


class _Fields:
    """Functions of the state. Each has one habit."""

    def __init__(self) -> None:
        self.calls, self.seen, self.coin = 0, list[int](), random.Random(0)
        self.memory, self.weight, self.count = _ones(2, 1), _ones(1).requires_grad_(), _ones()

    def counts(self, y: Tensor) -> Tensor:
        self.calls += 1
        return self.memory.add_(torch.rand_like(y))

    def appends_to_a_list(self, y: Tensor) -> Tensor:
        self.seen.append(1)
        return y

    def reads_its_counter(self, y: Tensor) -> Tensor:
        self.calls += 1
        return y / self.calls

    def stores_a_tensor(self, y: Tensor) -> Tensor:
        self.memory = y.sin()
        return y

    def assigns_data(self, y: Tensor) -> Tensor:
        self.memory.data = self.memory + y
        return self.memory

    def draws_from_python(self, y: Tensor) -> Tensor:
        return y * self.coin.random()

    def branches_on_its_counter(self, y: Tensor) -> Tensor:
        sign = 1 if self.count.item() < 5 else -1
        self.count.add_(1)
        return sign * y

    def hooks_a_weight(self, y: Tensor) -> Tensor:
        self.weight.register_hook(torch.neg)
        return y * self.weight

    def differentiates_under_no_grad(self, y: Tensor) -> Tensor:
        return derivative_along(_frozen_sine, (y,), (y,))


_REFUSED = [name for name in vars(_Fields) if not name.startswith("_") and name != "counts"]


def first_failure() -> str | None:
    with outside_inference_mode(), torch.enable_grad():
        fields = _Fields()
        try:
            trace = _trace(fields.counts, steps=5)
        except Exception as error:
            return f"a plain step fails: {explain(error)}"
        if fields.calls != 5 or len(trace.written) != 1 or not any(each.draws for each in effects_in(trace.graph)):
            return "it misses a count, a write or a random draw"
        return next((f"it accepts a field that {name.replace('_', ' ')}" for name in _REFUSED if _traces(name)), None)


def _traces(name: str) -> bool:
    try:
        _trace(getattr(_Fields(), name), steps=0)
    except Exception:
        return False
    return True


def _trace(function: Callable[[Tensor], Tensor], steps: int) -> Trace:
    tracer, loop = Tracer(), EagerLoop(EulerMaruyama(), lambda t, y, h, dx: function(y) * dx)
    try:
        return tracer.trace((loop, (_ones(), _ones(), _ones()), _ones(2, 1), _ones(2, 1)), steps)[0]
    finally:
        tracer.forget()


def _ones(*shape: int) -> Tensor:
    return torch.ones(shape, dtype=torch.float64, device="cpu")


def _frozen_sine(y: Tensor) -> Tensor:
    with torch.no_grad():
        frozen = y.sin()
    return y + frozen
