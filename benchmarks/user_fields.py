"""A training step of the models in user_models.py: the call that torchsde's users make, and the same with compile=True.

Any arguments choose the programs whose description holds one of them.
"""

import functools
import itertools
import statistics
import sys
import warnings
from dataclasses import dataclass

import torch
import torchsde
import user_models as models
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, seconds
from torch import Tensor

import torchrough  # noqa: F401


@dataclass
class Program:
    """A model, and how it is trained."""

    make: type[models.Model]
    batch: int = 64
    width: int = 32
    steps: int = 128
    outputs: int = 8
    adjoint: bool = False
    adaptive: bool = False
    piecewise: bool = False  # a solve from each output to the next

    def __str__(self) -> str:
        flags = [name for name in ("adjoint", "adaptive", "piecewise") if getattr(self, name)]
        sizes = f"batch {self.batch}, width {self.width}, {self.steps} steps, {self.outputs} outputs"
        return ", ".join([self.make.__name__, *flags, sizes])

    @functools.cached_property
    def model(self) -> models.Model:
        return self.make(self.batch, self.width)

    def brownian(self) -> torchsde.BrownianInterval:
        dt = None if self.adaptive else 1 / self.steps
        return torchsde.BrownianInterval(0.0, 1.0, (self.batch, self.model.channels), dt=dt)

    def gradient(self, bm: torchsde.BaseBrownian | None, adjoint: bool, **options: bool) -> tuple[Tensor, ...]:
        model, ts = self.model, torch.linspace(0, 1, self.outputs + 1)
        solve = torchsde.sdeint_adjoint if adjoint else torchsde.sdeint
        settings = {"dt": 1 / self.steps, "logqp": model.logqp, "adaptive": self.adaptive, "rtol": 1e-3, "atol": 1e-3}
        y, loss = 1 * model.start, torch.zeros(())
        for times in map(torch.stack, itertools.pairwise(ts)) if self.piecewise else [ts]:
            results = solve(model, y, times, bm, model.own_method, options=options, **settings)
            ys, *costs = results if model.logqp else [results]
            y, loss = ys[-1], loss + sum(result.square().mean() for result in (ys, *costs))
        learnt = [p for p in model.parameters() if p.requires_grad]
        return torch.autograd.grad(loss, learnt, retain_graph=True, materialize_grads=True)


PROGRAMS = (
    *map(Program, models.MODELS),
    Program(models.Generator, batch=128, steps=64, outputs=64),
    Program(models.Generator, batch=128, steps=64, outputs=64, adjoint=True),
    Program(models.Generator, batch=1024, steps=64, outputs=64, adjoint=True),
    Program(models.LatentWithContext, batch=256, width=64, adjoint=True),
    Program(models.CountingFlow, adjoint=True),
    Program(models.Perceptron, width=64, steps=16, outputs=4, adjoint=True),
    Program(models.Filter, batch=16, steps=32, outputs=16, adjoint=True, piecewise=True),
    Program(models.CountingFlow, adaptive=True),
    Program(models.TwoNetworks, batch=256, width=128, steps=32),
    Program(models.Perceptron, batch=256, width=128, steps=32),
    Program(models.Perceptron, batch=256, width=256, steps=32),
    Program(models.WithDropout, width=64, steps=32),
    Program(models.WithDropout, batch=200, width=512, steps=16),
    Program(models.DeepPotential, batch=200, width=512, steps=16),
)


def compare(program: Program) -> float:
    ours = functools.partial(program.gradient, adjoint=program.adjoint, compile=True)
    note = f"first call {seconds(lambda: ours(None)):.1f} s"
    times = alternate(lambda: ours(None), lambda: program.gradient(program.brownian(), program.adjoint))
    if not program.adaptive:  # whose steps differ
        program.model.eval()  # and so do dropout's masks
        torch.testing.assert_close(
            ours(path := program.brownian()), program.gradient(path, False), atol=1e-3, rtol=1e-3
        )
    print_ratio(str(program), f"`{program.model.own_method}`", *times, note)
    return times[1] / times[0]


if __name__ == "__main__":
    warnings.filterwarnings("error", "The solve runs eagerly")
    warnings.filterwarnings("ignore", module="torchsde")
    torch.manual_seed(0)
    print_header(*RATIO_COLUMNS)
    chosen = [program for program in PROGRAMS if any(word in str(program) for word in sys.argv[1:] or [""])]
    print(f"\nThe median is {statistics.median(map(compare, chosen)):.1f}×.")
