"""The paper's equation on 4096 paths in 1024 steps, once, compiled by the library that is named. For whole_job.py."""

import sys

PATHS, STEPS, END = 4096, 1024, 0.25


def with_torchrough() -> None:
    import torch
    import torchsde
    from models import paper

    import torchrough

    bm = torchrough.FractionalBrownianInterval(0.0, END, (PATHS, 2), torch.float64, hurst=0.4)
    y0 = torch.ones(PATHS, 1, dtype=torch.float64)
    torchsde.sdeint(paper(torch), y0, [0, END], bm, "heun3", END / STEPS, options={"compile": True})


def with_diffrax() -> None:
    """It has no fBm, and gets Brownian increments."""
    import jax
    import jax.numpy as jnp
    from diffrax_peer import diffrax_solver

    def g(t: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.stack([jnp.cos(y), jnp.sin(y)], -1)

    increments = jax.random.normal(jax.random.key(0), (STEPS, PATHS, 2)) * (END / STEPS) ** 0.5
    jax.jit(diffrax_solver(None, g, END, STEPS))(jnp.ones((PATHS, 1)), increments).block_until_ready()


if __name__ == "__main__":
    {"torchrough": with_torchrough, "diffrax": with_diffrax}[sys.argv[1]]()
