"""Compiled heun3 through `torchsde.sdeint`, against diffrax with the same tableau and increments."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import torch
import torchsde
from models import OTHERS, Model, paper
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, seconds

import torchrough

jax.config.update("jax_enable_x64", True)
STEPS, END = 1024, 0.25
DT = END / STEPS


class Heun3(diffrax.AbstractERK, diffrax.AbstractStratonovichSolver):
    tableau: ClassVar = diffrax.ButcherTableau(
        a_lower=(np.array([1 / 3]), np.array([0, 2 / 3])),
        b_sol=np.array([1 / 4, 0, 3 / 4]),
        b_error=np.zeros(3),
        c=np.array([1 / 3, 2 / 3]),
    )
    interpolation_cls: ClassVar = staticmethod(lambda k, **ends: diffrax.LocalLinearInterpolation(**ends))


def diffrax_solver(model: Model, has_drift: bool, dense: bool, interpolated: bool) -> Callable[..., Any]:
    def one_path(y0: Any, increments: Any) -> Any:
        def control(t0: Any, t1: Any) -> Any:
            return increments[jnp.round(t0 / DT).astype(int)]

        def g(t: Any, y: Any, args: None) -> Any:
            return lineax.DiagonalLinearOperator(model.g(t, y)) if model.noise_type == "diagonal" else model.g(t, y)

        def polygon() -> Any:
            values = jnp.pad(increments.cumsum(0), ((1, 0), (0, 0)))
            return diffrax.LinearInterpolation(jnp.linspace(0, END, STEPS + 1), values)

        terms = diffrax.ControlTerm(g, polygon() if interpolated else control)
        if has_drift:
            terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: model.f(t, y)), terms)
        saveat = diffrax.SaveAt(steps=True) if dense else diffrax.SaveAt(t1=True)
        return diffrax.diffeqsolve(terms, Heun3(), 0.0, END, DT, y0, saveat=saveat, max_steps=STEPS).ys

    return jax.jit(jax.vmap(one_path, in_axes=(0, 1)))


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
    solver = diffrax_solver(make(jnp), make is not paper, dense, interpolated)

    def ours() -> torch.Tensor:
        return torchsde.sdeint(model, y0, ts, bm=bm, method="heun3", dt=DT, options={"compile": True})

    def theirs() -> Any:
        return solver(*arrays).block_until_ready()

    with jax.enable_x64(dtype == torch.float64):
        first_calls = f"first call {seconds(ours):.1f} s, peer's {seconds(theirs):.1f} s"
        np.testing.assert_allclose(ours()[-1], theirs()[:, -1], atol=1e-9 if dtype == torch.float64 else 1e-3)
        print_ratio(work, "diffrax", *alternate(ours, theirs, rounds=31 if paths == 1 else 5), first_calls)


def main() -> None:
    compare("Paper's equation, 4096 paths", paper, 4096)
    compare("The same, one path", paper, 1)
    compare("The same, with the peer's path as its `LinearInterpolation`", paper, 1, interpolated=True)
    compare("The same, 4096 paths, output at every step", paper, 4096, dense=True)
    compare("The same, 4096 paths, float32", paper, 4096, torch.float32)
    for make in OTHERS:
        compare(f"{make.__name__}, {make(torch).noise_type} noise, 4096 paths", make, 4096)


if __name__ == "__main__":
    print_header(*RATIO_COLUMNS)
    main()
