"""The recomputing gradient modes, adaptive steps and wide layers, which the kernel takes by whole blocks."""

import math

import numpy as np
import pytest
import torch
import torchsde
from compiler_helpers import EULER, assert_same_with_gradients, both, leaf, needs_newer_torch
from equations import F64, Smooth, assert_close, brownian, fbm, geometric, gradients, ones, sde_of, start
from models import mlp

import torchrough
from torchrough.compiler.launch import Pass

pytestmark = pytest.mark.slow

COMPILE = {"compile": True}


@pytest.fixture
def launches(monkeypatch):
    """The number of steps in each call of a kernel."""
    steps, run = [], Pass.run
    monkeypatch.setattr(
        Pass, "run", lambda self, inputs, keep, *more: steps.append(keep[-1]) or run(self, inputs, keep, *more)
    )
    return steps


@pytest.mark.parametrize("outputs", [[0, 1], [0, 0.1, 0.12, 0.7, 1], np.linspace(0, 1, 101)], ids=len)
@pytest.mark.parametrize("gradient", ["checkpoint", "reversible"])
def test_blocks_cross_the_output_times(gradient, outputs, in_kernel, launches, monkeypatch):
    monkeypatch.setattr("torchrough.gradients.recompute._BLOCK_VALUES", 500)  # 41 steps of a state and its control
    monkeypatch.setattr("torchrough.gradients.recompute.Recompute.is_needless", lambda self: False)
    sde, y0, values = Smooth(), start().requires_grad_(), (0.05 * leaf(3, 101, 2)).cumsum(1)
    bm, inputs = torchrough.PathDriver(values, torch.linspace(0, 1, 101, dtype=F64)), [y0, values, *sde.parameters()]

    def found(**more):
        return gradients(torchrough.rdeint(sde, y0, outputs, bm, "ees25", gradient=gradient, **more), *inputs)

    assert_close(found(**COMPILE), found(), 1e-10)
    launches.clear()
    found(**COMPILE)
    assert max(launches) <= 41
    assert len(launches) <= 4 * 3


def test_the_reversible_adjoint_is_the_gradient_of_its_steps(in_kernel):
    sde, y0, ts, bm = Smooth(), start().requires_grad_(), torch.linspace(0, 1, 33, dtype=F64), brownian((3, 2))
    theirs = torchsde.sdeint(sde, y0, ts, bm, "reversible_heun", 1 / 32)
    ours = torchsde.sdeint_adjoint(sde, y0, ts, bm, "reversible_heun", dt=1 / 32, options=COMPILE)
    assert_same_with_gradients((ours, theirs), [y0, *sde.parameters()])
    ours = torchsde.sdeint_adjoint(
        sde, y0, ts, bm, "reversible_heun", dt=1 / 32, options=COMPILE, adjoint_params=[sde.rate]
    )
    ours.sum().backward()
    assert sde.rate.grad is not None
    assert sde.scale.grad is None


@pytest.mark.filterwarnings("ignore:The solve runs eagerly")
def test_the_adjoints_advice_for_a_field_with_a_memory_works():
    sde, memory, bm = Smooth("diagonal", "ito"), [0 * start()], brownian((3, 2))

    def drift(t, y):
        smoothed = torch.lerp(memory[0], Smooth.f(sde, t, y), 0.25 * float(t > 0))
        memory[0] = smoothed.detach() + 1
        return smoothed

    def gradient(solve, **options):
        memory[0], sde.f = 0 * start(), drift
        return gradients(solve(sde, start(), [0, 1], bm, "euler", dt=1 / 8, options=options), *sde.parameters())

    with pytest.raises(RuntimeError, match='gradient="backprop"'):
        gradient(torchsde.sdeint_adjoint, compile=True)
    advised = gradient(torchsde.sdeint_adjoint, compile=True, gradient="backprop")
    assert_close(advised, gradient(torchsde.sdeint, gradient="backprop"))


def test_adaptive_steps_are_the_eager_ones_and_are_not_taken_again(in_kernel, launches):
    sde, y0, bm = Smooth(), start().requires_grad_(), fbm((3, 2), 0.7, dt=1 / 256)
    settings = {"dt": 1 / 8, "adaptive": True, "rtol": 1e-2, "atol": 1e-2}
    assert_same_with_gradients(both(sde, y0, [0, 0.5, 0.5, 1], bm, "ees25", **settings), [y0, *sde.parameters()])
    assert max(launches) > 3
    with torch.no_grad():
        launches.clear()
        assert_close(*both(sde, y0, [1, 0.5, 0.5, 0], bm, "ees25", **settings))
    assert max(launches) == 3  # a whole step and its halves


@needs_newer_torch
def test_adaptive_steps_on_a_potential_count_their_calls(in_kernel):
    def force(t, y):
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            return -torch.autograd.grad(y.pow(4).sum(), y)[0]

    sde = sde_of(f=force, g=lambda t, y: 0 * y)
    end = torchrough.rdeint(sde, ones(3, 1), [0, 1], None, "heun3", 0.1, adaptive=True, rtol=1e-7, atol=1e-7, **COMPILE)
    assert_close(end[-1], ones(3, 1) / 3, 1e-5)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_adaptive_steps_without_a_driver_have_the_law_of_brownian_motion(sde_type, in_kernel):
    method, paths = "euler" if sde_type == "ito" else "heun", 4000
    settings = {"adaptive": True, "rtol": 0.01, "atol": 0.01, "options": COMPILE}
    logs = torchsde.sdeint(geometric(sde_type), ones(paths, 1), [0, 0.5, 1], None, method, 0.1, **settings).log()
    moves, error = logs.diff(dim=0)[..., 0], 4 / math.sqrt(paths)
    assert_close(moves.mean(1), [-0.25 * (sde_type == "ito")] * 2, error, rtol=0)
    assert_close(moves.cov(), [[0.5, 0], [0, 0.5]], error, rtol=0)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-10), (torch.float32, 1e-3)])
@pytest.mark.parametrize("most_activations", [2**24, 20_000])
def test_wide_ragged_layers(dtype, tolerance, most_activations, in_kernel, monkeypatch):
    monkeypatch.setattr("torchrough.compiler.kernel._MOST_ACTIVATIONS", most_activations)
    net, y0, bm = mlp(5, 133, 101, 5).to(dtype), leaf(77, 5, dtype=dtype), fbm((77, 5), 0.7, dt=1 / 9, dtype=dtype)
    solutions = both(lambda t, y: net(y), y0, [0, 1], bm, EULER)
    assert_same_with_gradients(solutions, [y0, *net.parameters()], tolerance)


@pytest.mark.parametrize("layout", ["steps first", "paths first", "entries first"])
def test_a_table_is_read_in_any_layout(layout, in_kernel):
    order = {"steps first": (0, 1, 2), "paths first": (1, 0, 2), "entries first": (2, 0, 1)}[layout]
    stored, y0 = leaf(*((5, 19, 11)[axis] for axis in order)), leaf(19, 11)
    context, knots = stored.permute(*np.argsort(order)), torch.linspace(0, 1, 5, dtype=F64)

    def g(t, y):
        return (context[torch.searchsorted(knots, t, right=True) - 1] * y).sin()

    assert_same_with_gradients(both(g, y0, [0, 1], fbm((19, 11), 0.7, dt=1 / 8), EULER), [y0, stored])
