"""Every method × noise type × driver × gradient mode gives the right answer or a clear refusal.

The noise is a constant multiple of one field, so the flow along it is known whatever the driver.
"""

import pytest
import torch
from equations import F64, NOISE_TYPES, assert_close, brownian, fbm, gradients, ones, sde_of

import torchrough
from torchrough.schemes.methods import METHODS

REVERSIBLE = {"ees25", "ees27", "implicit_midpoint", "gauss4", "dirk4"}
NEEDS_DEPTH_3 = {"taylor3", "log_ode3"}
END = 0.25


def drivers(size):
    yield fbm(size, dt=END / 8, t1=END)
    yield brownian(size, t1=END, levy_area_approximation="foster")
    yield torchrough.GaussianDriver(torchrough.riemann_liouville_covariance(0.4), 0, END, size, F64, dt=END / 8)
    yield torchrough.PathDriver(torch.randn(size[0], 9, size[1], dtype=F64) / 4, torch.linspace(0, END, 9))


def problem(noise_type, scale):
    """The equation, its number of channels, and its solution from the driver's increment."""
    weights = torch.tensor([1.0, -0.5], dtype=F64)[: 1 if noise_type == "scalar" else 2]
    if noise_type == "additive":
        sde = sde_of(noise_type, f=lambda t, y: 0 * y + t, g=lambda t, y: scale * weights.expand(*y.shape, 2))
        return sde, 2, lambda y0, x: y0 + END**2 / 2 + scale * x @ weights[:, None]
    if noise_type == "diagonal":
        sde = sde_of(noise_type, f=lambda t, y: t * y, g=lambda t, y: scale * y)
        return sde, 2, lambda y0, x: y0 * (END**2 / 2 + scale * x).exp()
    sde = sde_of(noise_type, f=lambda t, y: t * y, g=lambda t, y: scale * y[..., None] * weights)
    return sde, len(weights), lambda y0, x: y0 * (END**2 / 2 + scale * x @ weights[:, None]).exp()


@pytest.mark.parametrize("noise_type", NOISE_TYPES)
@pytest.mark.parametrize("method", list(METHODS))
def test_cell(method, noise_type):
    scale, y0 = (ones(1) / 10).requires_grad_(), ones(2, 2).requires_grad_()
    sde, channels, solution = problem(noise_type, scale)
    for bm in drivers((2, channels)):
        found = {}
        for mode in ("backprop", "checkpoint", "reversible"):
            arguments = {"sde": sde, "y0": y0, "ts": [0, END], "bm": bm, "method": method, "dt": END / 2}
            if mode == "reversible" and method not in REVERSIBLE:
                with pytest.raises(ValueError, match="undoes itself"):
                    torchrough.rdeint(**arguments, gradient=mode)
            elif method in NEEDS_DEPTH_3 and not hasattr(bm, "grid"):
                with pytest.raises(ValueError, match="lift of depth 3"):
                    torchrough.rdeint(**arguments, gradient=mode)
            else:
                end, exact = torchrough.rdeint(**arguments, gradient=mode)[-1], solution(y0, bm(0.0, END))
                found[mode] = gradients(end, y0, scale)
                assert_close(end, exact, 2e-3)
                assert_close(found[mode], gradients(exact, y0, scale), 3e-2)
        if found:
            assert_close(found["checkpoint"], found["backprop"])
