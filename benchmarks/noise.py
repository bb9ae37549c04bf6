"""The cost of noise: made in the kernel, on long paths, with an H for each path, and against the release."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import torchsde
from models import paper
from release import compare_with_release, serve_if_asked
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio

import torchrough

PATHS, STATES, STEPS, RATE, VOLATILITY = 131_072, 3, 256, 1.5, 0.01


class Geometric(torch.nn.Module):
    """The SDE of DiffEqGPU's benchmark."""

    noise_type, sde_type = "diagonal", "ito"

    def f(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return RATE * y

    def g(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return VOLATILITY * y


def geometric(method: str = "euler", dtype: torch.dtype = torch.float32) -> Callable[[], torch.Tensor]:
    sde, y0 = Geometric(), torch.full((PATHS, STATES), 0.1, dtype=dtype)
    return lambda: torchsde.sdeint(sde, y0, [0, 1], method=method, dt=1 / STEPS, options={"compile": True})[-1]


def whole_job(paths: int, steps: int, dtype: torch.dtype) -> Callable[[], object]:
    sde, y0 = paper(torch), torch.ones(paths, 1, dtype=dtype)

    def job() -> object:
        bm = torchrough.FractionalBrownianInterval(0.0, 0.25, (paths, 2), dtype, hurst=0.4)
        return torchsde.sdeint(sde, y0, [0, 0.25], bm, "heun3", 0.25 / steps, options={"compile": True})

    return job


def sample(paths: int, cells: int, hurst: Any = 0.3, kind: Any = torchrough.FractionalBrownianInterval) -> Any:
    bm = kind(0.0, 1.0, (paths, 1), torch.float64, dt=1 / cells, hurst=hurst)
    return bm.increments(bm.grid)


def refined(paths: int, cells: int, factor: int) -> object:
    return torchrough.FractionalBrownianInterval(size=(paths, 1), dt=1 / cells, hurst=0.3).refine(factor)


def compare_with_jax() -> None:
    import jax  # late, so that the release's process does not need it

    def step(y: Any, key: Any) -> tuple[Any, None]:
        return y + RATE / STEPS * y + VOLATILITY / STEPS**0.5 * y * jax.random.normal(key, y.shape), None

    job = jax.jit(lambda key: jax.lax.scan(step, jax.numpy.full((PATHS, STATES), 0.1), jax.random.split(key, STEPS))[0])
    ours, keys = geometric(), map(jax.random.key, range(99))
    growth = 1 + RATE / STEPS
    mean = 0.1 * growth**STEPS
    deviation = mean * ((1 + VOLATILITY**2 / STEPS / growth**2) ** STEPS - 1) ** 0.5
    for ends in (ours().double().numpy(), np.asarray(job(next(keys)), np.float64)):
        np.testing.assert_allclose([ends.mean(), ends.std()], [mean, deviation], rtol=5e-3)
    times = alternate(ours, lambda: job(next(keys)).block_until_ready(), rounds=7)
    print_ratio("Geometric Brownian motion, 131,072 × 3 × 256 steps", "One JAX function", *times)


def compare_lengths() -> None:
    """Each side draws 2²³ values. The ratio is the cost of a value over that on 4096 cells."""

    def with_new_hurst(paths: int, kind: Any) -> object:
        return sample(paths, 2**23 // paths, 0.25 + 0.1 * float(torch.rand(())), kind)

    for kind in (torchrough.FractionalBrownianInterval, torchrough.VolterraDriver):
        for paths in (64, 8, 1):
            short, same = (partial(sample, n, 2**23 // n, kind=kind) for n in (2048, paths))
            for law, long in (("the same H", same), ("a new H", partial(with_new_hurst, paths, kind))):
                times = alternate(short, long, rounds=7)
                print_ratio(f"{kind.__name__}, 4096 cells", f"{paths} × {2**23 // paths:,}, {law} each time", *times)


def compare_hursts() -> None:
    def each(requires_grad: bool) -> object:
        return sample(4000, 1600, (0.01 + 0.98 * torch.rand(4000, 1)).requires_grad_(requires_grad))

    def shared(requires_grad: bool) -> object:
        return sample(4000, 1600, torch.tensor(0.3, requires_grad=requires_grad))

    for name, requires_grad in (("One H, 4000 × 1600", False), ("The same, with its derivative", True)):
        times = alternate(partial(shared, requires_grad), partial(each, requires_grad), rounds=7)
        print_ratio(name, "An H for each path", *times)


WORK = {
    "Geometric Brownian motion, `euler`, float32": geometric,
    "The same, `srk`": partial(geometric, "srk"),
    "The same, `euler`, float64": partial(geometric, "euler", torch.float64),
    "The whole job on fBm, 4096 × 1024": partial(whole_job, 4096, 1024, torch.float64),
    "The same, float32": partial(whole_job, 4096, 1024, torch.float32),
    "Drawing 8 × 2²⁰ cells": lambda: partial(sample, 8, 2**20),
    "Drawing 8 × 2¹⁷ cells, and refining eightfold": lambda: partial(refined, 8, 2**17, 8),
    "Drawing 2048 × 512 cells, and refining eightfold": lambda: partial(refined, 2048, 512, 8),
}

if __name__ == "__main__":
    serve_if_asked(WORK, calls=1)
    torch.manual_seed(0)
    print_header(*RATIO_COLUMNS)
    compare_with_jax()
    compare_lengths()
    compare_hursts()
    compare_with_release(WORK)
