"""heun3 in diffrax, on given increments. It imports no torch, so that a new process pays for JAX alone."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


class Heun3(diffrax.AbstractERK, diffrax.AbstractStratonovichSolver):
    tableau: ClassVar = diffrax.ButcherTableau(
        a_lower=(np.array([1 / 3]), np.array([0, 2 / 3])),
        b_sol=np.array([1 / 4, 0, 3 / 4]),
        b_error=np.zeros(3),
        c=np.array([1 / 3, 2 / 3]),
    )
    interpolation_cls: ClassVar = staticmethod(lambda k, **ends: diffrax.LocalLinearInterpolation(**ends))


def diffrax_solver(
    f: Any, g: Any, end: float, steps: int, dense: bool = False, interpolated: bool = False, **options: Any
) -> Callable[..., Any]:
    """From y0 (paths, state) and increments (steps, paths, channels) to the outputs. `f` may be None."""
    dt = end / steps

    def one_path(y0: Any, increments: Any) -> Any:
        def control(t0: Any, t1: Any) -> Any:
            return increments[jnp.round(t0 / dt).astype(int)]

        def polygon() -> Any:
            values = jnp.pad(increments.cumsum(0), ((1, 0), (0, 0)))
            return diffrax.LinearInterpolation(jnp.linspace(0, end, steps + 1), values)

        terms = diffrax.ControlTerm(lambda t, y, args: g(t, y), polygon() if interpolated else control)
        if f is not None:
            terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: f(t, y)), terms)
        saveat = diffrax.SaveAt(steps=True) if dense else diffrax.SaveAt(t1=True)
        return diffrax.diffeqsolve(terms, Heun3(), 0.0, end, dt, y0, saveat=saveat, max_steps=steps, **options).ys

    return jax.vmap(one_path, in_axes=(0, 1))
