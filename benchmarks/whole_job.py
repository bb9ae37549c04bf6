"""Sampling and solving together, against one jitted JAX function; and the first result in a new process."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
import torchsde
from models import paper
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, seconds

import torchrough

jax.config.update("jax_enable_x64", True)
HURST, END = 0.4, 0.25


def jax_job(paths: int, steps: int) -> Callable[[Any], Any]:
    """Circulant embedding, whose real and imaginary parts are the two channels, and then a bare scan of heun3."""

    def slope(y: Any, dx: Any) -> Any:
        return jnp.cos(y) * dx[0] + jnp.sin(y) * dx[1]

    def step(y: Any, dx: Any) -> tuple[Any, None]:
        first = slope(y, dx)
        second = slope(y + first / 3, dx)
        return y + first / 4 + 3 / 4 * slope(y + 2 / 3 * second, dx), None

    def job(key: Any) -> Any:
        lags = jnp.arange(steps + 1.0)
        powers = [jnp.abs(lags + shift) ** (2 * HURST) for shift in (-1, 0, 1)]
        covariance = (END / steps) ** (2 * HURST) * (powers[0] - 2 * powers[1] + powers[2]) / 2
        spectrum = jnp.fft.fft(jnp.concatenate([covariance, covariance[-2:0:-1]])).real
        real, imaginary = jax.random.normal(key, (2, paths, 2 * steps))
        noise = jnp.fft.fft(jnp.sqrt(spectrum / (2 * steps)) * (real + 1j * imaginary))[:, :steps].T
        return jax.lax.scan(step, jnp.ones(paths), jnp.stack([noise.real, noise.imag], 1))[0]

    return jax.jit(job)


def compare(paths: int, steps: int) -> None:
    sde, y0, job = paper(torch), torch.ones(paths, 1, dtype=torch.float64), jax_job(paths, steps)
    keys = map(jax.random.key, range(200))

    def ours() -> torch.Tensor:
        bm = torchrough.FractionalBrownianInterval(0.0, END, (paths, 2), torch.float64, hurst=HURST)
        return torchsde.sdeint(sde, y0, [0, END], bm, "heun3", END / steps, options={"compile": True})[-1]

    def theirs() -> Any:
        return job(next(keys)).block_until_ready()

    # Each draws its own paths, so the two agree in law.
    for statistic in (np.mean, np.std):
        np.testing.assert_allclose(statistic(ours().numpy()), statistic(np.asarray(theirs())), atol=3 / paths**0.5)
    times = alternate(ours, theirs, rounds=7 if paths > 100 else 101)
    print_ratio(f"Sample and solve, {paths:,} paths × {steps:,} steps", "One JAX function", *times)


def first_result(library: str, cache: str) -> float:
    folders = dict.fromkeys(("TORCHROUGH_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR"), cache)
    command = [sys.executable, Path(__file__).with_name("first_result.py"), library]
    return seconds(lambda: subprocess.run(command, env=os.environ | folders, check=True))


def compare_first_results() -> None:
    rounds = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([first_result(library, cache) for library in ("torchrough", "torchrough", "diffrax")])
    empty, filled, peer = map(statistics.median, zip(*rounds, strict=True))
    print_ratio("A new process, with imports and empty caches", "diffrax", empty, peer)
    print_ratio("The same, with our cache filled", "diffrax", filled, peer)


if __name__ == "__main__":
    torch.manual_seed(0)
    print_header(*RATIO_COLUMNS)
    for size in ((4096, 1024), (3001, 1500), (10_000, 365), (777, 5003), (64, 256), (16, 256), (1, 1024)):
        compare(*size)
    compare_first_results()
