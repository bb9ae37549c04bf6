"""Compiled heun3 through `torchsde.sdeint`, against diffrax with the same tableau and increments."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import torch
import torchsde
from diffrax_peer import diffrax_solver
from models import OTHERS, Model, paper
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, seconds

import torchrough

STEPS, END = 1024, 0.25
DT = END / STEPS


def compare(
    work: str,
    make: Callable[[Any], Model],
    paths: int,
    dtype: torch.dtype = torch.float64,
    dense: bool = False,
    interpolated: bool = False,
) -> None:
    model = make(torch)
    bm = torchrough.FractionalBrownianInterval(0, END, (paths, model.channels), dtype, entropy=0, dt=DT, hurst=0.4)
    y0, ts = torch.tensor(model.start, dtype=dtype).repeat(paths, 1), bm.grid if dense else [0.0, END]
    arrays = jnp.asarray(y0.numpy()), jnp.asarray(bm.increments(bm.grid).contiguous().numpy())
    peer = make(jnp)
    g = (lambda t, y: lineax.DiagonalLinearOperator(peer.g(t, y))) if peer.noise_type == "diagonal" else peer.g
    solver = jax.jit(diffrax_solver(None if make is paper else peer.f, g, END, STEPS, dense, interpolated))

    def ours() -> torch.Tensor:
        return torchsde.sdeint(model, y0, ts, bm=bm, method="heun3", dt=DT, options={"compile": True})

    def theirs() -> Any:
        return solver(*arrays).block_until_ready()

    with jax.enable_x64(dtype == torch.float64):
        first_calls = f"first call {seconds(ours):.1f} s, peer's {seconds(theirs):.1f} s"
        np.testing.assert_allclose(ours()[-1], theirs()[:, -1], atol=1e-9 if dtype == torch.float64 else 1e-3)
        print_ratio(work, "diffrax", *alternate(ours, theirs, rounds=31 if paths == 1 else 5), first_calls)


def fitted(xp: Any, a: Any, b: Any, c: Any) -> Model:
    return Model(lambda t, y: -c * y, lambda t, y: xp.stack([a * xp.cos(y), b * xp.sin(y)], -1), "general", [1.0], 2)


def compare_gradients(paths: int, steps: int = 256) -> None:
    parameters = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (1.0, 0.8, 0.5)]
    model, y0 = fitted(torch, *parameters), torch.ones(paths, 1, dtype=torch.float64)
    bm = torchrough.FractionalBrownianInterval(0, END, (paths, 2), torch.float64, entropy=0, dt=END / steps, hurst=0.4)
    arrays = jnp.array([1.0, 0.8, 0.5]), jnp.asarray(bm.increments(bm.grid).contiguous().numpy())

    @jax.jit
    @jax.grad
    def peer_gradient(values: Any, increments: Any) -> Any:
        peer, adjoint = fitted(jnp, *values), diffrax.RecursiveCheckpointAdjoint(checkpoints=steps)
        return (
            diffrax_solver(peer.f, peer.g, END, steps, adjoint=adjoint)(jnp.ones((paths, 1)), increments) ** 2
        ).mean()

    def ours() -> torch.Tensor:
        ys = torchsde.sdeint(model, y0, [0, END], bm, "heun3", END / steps, options={"compile": True})
        return torch.stack(torch.autograd.grad(ys[-1].square().mean(), parameters))

    def theirs() -> Any:
        return peer_gradient(*arrays).block_until_ready()

    first_calls = f"first call {seconds(ours):.1f} s, peer's {seconds(theirs):.1f} s"
    np.testing.assert_allclose(ours(), theirs(), atol=1e-9)
    times = alternate(ours, theirs, rounds=31 if paths < 1000 else 5)
    print_ratio(f"Gradient in three parameters, {paths} paths × {steps} steps", "diffrax", *times, first_calls)


def main() -> None:
    compare("Paper's equation, 4096 paths", paper, 4096)
    compare("The same, one path", paper, 1)
    compare("The same, with the peer's path as its `LinearInterpolation`", paper, 1, interpolated=True)
    compare("The same, 4096 paths, output at every step", paper, 4096, dense=True)
    compare("The same, 4096 paths, float32", paper, 4096, torch.float32)
    for make in OTHERS:
        compare(f"{make.__name__}, {make(torch).noise_type} noise, 4096 paths", make, 4096)
    for paths in (64, 4096):
        compare_gradients(paths)


if __name__ == "__main__":
    print_header(*RATIO_COLUMNS)
    main()
