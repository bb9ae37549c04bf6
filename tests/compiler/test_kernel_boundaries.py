"""`stop` and `project` in the kernel, against the eager loop."""

import pytest
import torch
import torchsde
from compiler_helpers import MIDPOINT, assert_same_with_gradients, both, leaf
from equations import F64, Smooth, assert_close, fbm, gradients, ones, sde_of, start, steps_drawn

BATCH = 37  # which leaves a vector part empty


def test_absorbed_and_reflected_paths(in_kernel):
    rate, walls = ones(1).requires_grad_(), (1 + torch.rand(BATCH, 1, dtype=F64)).requires_grad_()
    y0, ends = torch.linspace(-0.2, 1, BATCH, dtype=F64)[:, None].requires_grad_(), torch.rand(BATCH, dtype=F64) + 0.2
    sde = sde_of("diagonal", "ito", f=lambda t, y: rate * (ends[:, None] - t).sqrt(), g=lambda t, y: (rate * y).sqrt())
    boundary = {"stop": lambda t, y: (y <= 0).all(1) | (t >= ends), "project": lambda t, y: y.minimum(walls - t / 2)}
    for mode in ("checkpoint", "backprop"):
        solutions = both(sde, y0, [0, 0.3, 1], fbm((BATCH, 1), 0.5, dt=0.01), "euler", gradient=mode, **boundary)
        assert_same_with_gradients(solutions, (y0, rate, walls))

    solutions = both(sde, y0, [0, 0.1], fbm((BATCH, 1), 0.5, dt=0.02), "euler", **boundary)
    slopes = (torch.autograd.grad(ys.square().sum(), rate, create_graph=True)[0] for ys in solutions)
    assert_close(*(gradients(slope, y0, rate) for slope in slopes), 1e-9)


def test_the_kernel_ends_with_its_last_path(in_kernel, monkeypatch):
    drawn, ends = steps_drawn(monkeypatch), torch.linspace(0, 3.6, BATCH, dtype=F64)
    sde = sde_of("diagonal", "ito", f=lambda t, y: torch.ones_like(y), g=lambda t, y: torch.zeros_like(y))
    options = {"compile": True, "stop": lambda t, y: t >= ends}
    ys = torchsde.sdeint(sde, torch.zeros(BATCH, 1), [0, 1000], method="euler", dt=0.01, options=options)
    assert_close(ys[-1, :, 0], ends.float(), 1e-4)
    assert 360 <= sum(drawn) < 360 + 128


@pytest.mark.slow
def test_a_network_past_the_barrier(in_kernel):
    layers = [torch.nn.Linear(2, 24), torch.nn.Tanh(), torch.nn.Linear(24, 24), torch.nn.SiLU(), torch.nn.Linear(24, 2)]
    net, y0 = torch.nn.Sequential(*layers).double(), (start(BATCH) + 0.3).requires_grad_()
    sde = sde_of("diagonal", "ito", f=lambda t, y: net(y.log()), g=lambda t, y: torch.ones_like(y))
    solutions = both(sde, y0, [0, 1], fbm((BATCH, 2), 0.5, dt=1 / 64), "euler", stop=lambda t, y: (y <= 0).any(1))
    assert_same_with_gradients(solutions, (y0, *net.parameters()))


@pytest.mark.slow
def test_a_lost_path_that_stop_catches(in_kernel):
    rate, y0 = ones(1).requires_grad_(), torch.linspace(0.01, 3, BATCH, dtype=F64)[:, None].requires_grad_()
    arguments = lambda t, y: (rate * y).sqrt(), y0, [0, 1], fbm((BATCH, 1), 0.6, dt=1 / 16), MIDPOINT
    with pytest.warns(UserWarning, match="not finite"):
        solutions = both(*arguments, stop=lambda t, y: ~y.isfinite().all(1))
    assert_same_with_gradients([ys[-1][ys[-1].isfinite()] for ys in solutions], (y0, rate))


@pytest.mark.slow
def test_a_table_that_is_singular_after_a_paths_end(in_kernel):
    rates, ends = leaf(2), torch.linspace(0, 1, 5, dtype=F64)

    def drift(t, y):
        return (rates[(t > 0.4).long()] * torch.digamma(ends - t + 1e-3).exp().log() * (ends - t).sqrt())[:, None] + y

    solutions = both(
        lambda t, y: 0 * y,
        ones(5, 1),
        [0, 1],
        fbm((5, 1), dt=1 / 8),
        MIDPOINT,
        drift=drift,
        stop=lambda t, y: t >= ends,
    )
    assert_same_with_gradients(solutions, (rates,), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "sde_type"),
    [
        *((name, "stratonovich") for name in ("heun3", "implicit_midpoint", "reversible_heun", "taylor2", "area_rk")),
        *((name, "ito") for name in ("milstein", "srk", "heun3")),
    ],
)
def test_methods(method, sde_type, in_kernel):
    sde, y0 = Smooth("diagonal", sde_type), start(BATCH).requires_grad_()
    ends = torch.randint(-1, 9, (BATCH,)) / 8

    def poisoned(t, y):
        return sde.f(t, y) + 0 * (sde.scale * (ends[:, None] + 0.01 - t) * (2 + y.sin())).sqrt()

    arguments = sde_of("diagonal", sde_type, f=poisoned, g=sde.g), y0, [0, 0.5, 1], fbm((BATCH, 2), 0.5, dt=1 / 32)
    solutions = both(*arguments, method, 1 / 8, stop=lambda t, y: (t >= ends) | (y[:, 0] > 1))
    assert_same_with_gradients(solutions, (y0, *sde.parameters()), 1e-9)


@pytest.mark.slow
def test_a_projection_alone_on_matrices_with_falling_times(in_kernel):
    radius, y0 = ones(1).requires_grad_(), torch.randn(BATCH, 2, 2, dtype=F64)

    def project(t, y):
        return y * (radius + t) / y.square().sum((1, 2), keepdim=True).sqrt()

    solutions = both(lambda t, y: y.cos(), y0, [1, 0.5, 0], fbm((BATCH, 4), dt=1 / 8), MIDPOINT, project=project)
    assert_same_with_gradients(solutions, (radius,))
