"""Every gradient mode reaches everything that the solution depends on, or says why not."""

import random
from functools import partial

import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, brownian, fbm, gradients, ones, sde_of, start
from torch.func import functional_call

import torchrough

TS = [0, 0.3, 0.35, 1]


def solve(mode, sde, y0, bm, dt=1 / 16, ts=TS, method="ees27"):
    if mode == "adjoint":
        params = None if isinstance(sde, torch.nn.Module) else ()
        return torchsde.sdeint_adjoint(sde, y0, ts, bm, method, dt=dt, adjoint_params=params)
    return torchsde.sdeint(sde, y0, ts, bm, method, dt, options={"gradient": mode})


@pytest.fixture(params=[("checkpoint", 1e-12), ("reversible", 1e-6), ("adjoint", 1e-6)], ids=lambda pair: pair[0])
def agrees(request):
    """Checks that `run(solve)` gives backprop's result."""
    mode, tolerance = request.param
    return lambda run: assert_close(run(partial(solve, mode)), run(partial(solve, "backprop")), tolerance)


def test_backprop_passes_gradcheck_twice():
    def run(y0, values, scale):
        sde = sde_of("general", f=lambda t, y: scale * y, g=Smooth().g)
        return torchrough.rdeint(sde, y0, [0, 0.5, 2], torchrough.PathDriver(values))

    inputs = [x.requires_grad_() for x in (start(1), torch.randn(1, 3, 2, dtype=F64), ones(1) / 2)]
    assert torch.autograd.gradcheck(run, inputs)
    assert torch.autograd.gradgradcheck(run, inputs)


def test_gradcheck_in_hurst():
    hurst = torch.tensor([0.4, 0.6], dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda h: solve("backprop", Smooth(), start(1), fbm((1, 2), h), 0.25), hurst)


def test_start_parameters_and_hurst(agrees):
    sde, y0, hurst = Smooth(), start().requires_grad_(), torch.tensor(0.45, dtype=F64, requires_grad=True)
    agrees(lambda solve: gradients(solve(sde, y0, fbm((3, 2), hurst)), y0, hurst, *sde.parameters()))


def test_an_encoder_as_context_path_and_start_at_once(agrees):
    encoder, data, inner = torch.nn.Linear(2, 2).double(), torch.randn(3, 5, 2, dtype=F64) / 3, Smooth()

    def run(solve):
        path = encoder(data)
        context, y0 = path[:, -1].tanh(), path[:, 0]
        # The bias is used both directly and through the context, and must not count twice.
        sde = sde_of("general", f=lambda t, y: context * y + encoder.bias + y0, g=inner.g)
        ys = solve(sde, y0, torchrough.PathDriver(path, torch.linspace(0, 1, 5)))
        return gradients(ys, context, path, *encoder.parameters())

    agrees(run)


def test_a_tensor_that_is_only_used_late(agrees):
    source = ones(2).requires_grad_()

    def run(solve):
        early, late = ones(2), source.exp()
        sde = sde_of(f=lambda t, y: (t - 0.5) ** 4 * (early if t < 0.5 else late) * y, g=lambda t, y: y / 4)
        return gradients(solve(sde, start(), fbm((3, 2))), late, source)

    agrees(run)


def test_parameters_swapped_for_replicas(agrees):
    class Model(Smooth):
        def forward(self, solve):
            return solve(self, start(), fbm((3, 2)))

    model = Model()

    def run(solve):
        replicas = {name: 0.5 * parameter for name, parameter in model.named_parameters()}
        return gradients(functional_call(model, replicas, (solve,)), *model.parameters())

    agrees(run)


def test_two_solves_with_different_context_before_one_backward(agrees):
    sde, source = Smooth(), ones(2).requires_grad_()
    del sde.rate

    def run(solve):
        ends = []
        for factor in (0.3, -0.6):
            sde.rate = factor * source
            ends.append(solve(sde, start(), fbm((3, 2)))[-1])
        return gradients(torch.stack(ends), source)

    agrees(run)


def test_a_field_that_calls_autograd_itself(agrees):
    stiffness = ones(1).requires_grad_()

    def f(t, y):
        with torch.enable_grad():
            y = y if y.requires_grad else y.detach().requires_grad_()
            return -torch.autograd.grad((stiffness * y.cosh()).sum(), y, create_graph=True)[0]

    agrees(lambda solve: gradients(solve(sde_of(f=f, g=lambda t, y: y / 4), start(), fbm((3, 2))), stiffness))


def test_second_derivatives(agrees):
    sde, y0 = Smooth(), start().requires_grad_()

    def run(solve):
        first = torch.autograd.grad(solve(sde, y0, fbm((3, 2))).sin().sum(), [y0, sde.rate], create_graph=True)
        return gradients(torch.cat([grad.flatten() for grad in first]), y0, *sde.parameters())

    agrees(run)


@pytest.mark.parametrize("mode", ["checkpoint", "reversible"])
def test_falling_times(mode):
    sde, values = Smooth(), (torch.randn(3, 20, 2, dtype=F64) / 8).requires_grad_()
    bm = torchrough.PathDriver(values, torch.linspace(0, 1, 20))
    found, expected = (
        gradients(torchrough.rdeint(sde, start(), TS[::-1], bm, "ees27", gradient=gradient), values, sde.rate)
        for gradient in (mode, "backprop")
    )
    assert_close(found, expected, 1e-6)


def test_checkpoints_replay_dropout_and_retracing_refuses_it():
    sde = Smooth()
    noisy = sde_of("general", f=lambda t, y: torch.dropout(sde.f(t, y), 0.5, True), g=sde.g)

    def run(mode):
        torch.manual_seed(3)
        return torch.cat([gradients(solve(mode, noisy, start(), fbm((3, 2))), sde.rate), torch.rand(1, dtype=F64)])

    assert_close(run("checkpoint"), run("backprop"))
    with pytest.raises(ValueError, match="random numbers"):
        run("reversible")


@pytest.mark.parametrize("mode", ["checkpoint", "reversible", "adjoint"])
@pytest.mark.parametrize("factor", [1.0, 2.0])
def test_a_field_changed_before_backward_is_an_error(mode, factor):
    source = ones(2).requires_grad_()
    held = [source / 2]
    ys = solve(mode, sde_of(f=lambda t, y: held[0] * y, g=lambda t, y: y / 4), start(), fbm((3, 2)))
    held[0] = factor * source / 2
    with pytest.raises(RuntimeError, match="not what it was"):
        ys.sum().backward()


@pytest.mark.parametrize("create_graph", [False, True])
def test_checkpoints_report_draws_that_they_cannot_replay(create_graph):
    coin, y0 = random.Random(0), start().requires_grad_()
    sde = sde_of(f=lambda t, y: -y, g=lambda t, y: y * (coin.random() if t > 0.5 else 0.5))
    ys = solve("checkpoint", sde, y0, fbm((3, 2)))
    with pytest.warns(UserWarning, match="got another path"):
        torch.autograd.grad(ys.sum(), y0, create_graph=create_graph)


@pytest.mark.parametrize("mode", ["checkpoint", "reversible", "adjoint"])
def test_backward_after_leaving_autocast(mode):
    layer, bm, found = torch.nn.Linear(2, 2), fbm((3, 2), dtype=torch.float32), []
    sde = sde_of(f=lambda t, y: layer(y).float(), g=lambda t, y: 0.3 * y)
    for each in (mode, "backprop"):
        with torch.autocast("cpu"):
            ys = solve(each, sde, layer(start().float()).float(), bm)
        found.append(gradients(ys, *layer.parameters()))
    assert (found[0] - found[1]).norm() < 0.03 * found[1].norm()


def test_ees27_reversible_gradients_at_256_steps():
    sde = Smooth()
    found, expected = (
        gradients(solve(mode, sde, start(), fbm((3, 2)), 1 / 256, [0, 1]), *sde.parameters())
        for mode in ("reversible", "backprop")
    )
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize(("drift", "message"), [(lambda y: -y, "decays below"), (lambda y: 1 - y, "drift from")])
def test_reversible_gradients_report_a_lost_path(drift, message):
    sde = sde_of(f=lambda t, y: drift(y), g=lambda t, y: 0 * y)
    ys = solve("reversible", sde, (2 * ones(1, 1)).requires_grad_(), None, 0.1, [0, 50], "ees25")
    with pytest.warns(UserWarning, match=f"cannot be trusted.*lost the path.*{message}"):
        ys[-1].sum().backward()


def test_saved_activations_grow_as_promised():
    class Held:
        alive = most = 0

        def __init__(self, tensor):
            self.tensor = tensor.detach()
            Held.alive += 1
            Held.most = max(Held.most, Held.alive)

        def __del__(self):
            Held.alive -= 1

    def peak(mode, steps):
        Held.most = 0
        with torch.autograd.graph.saved_tensors_hooks(Held, lambda held: held.tensor):
            solve(mode, Smooth(), start(), fbm((3, 2)), 1 / steps, [0, 1], "ees25").sum().backward()
        return Held.most

    growth = {mode: peak(mode, 256) / peak(mode, 16) for mode in ("backprop", "checkpoint", "reversible")}
    assert growth == pytest.approx({"backprop": 16, "checkpoint": 4, "reversible": 1}, rel=0.1)


@pytest.mark.parametrize("sde_type", ["stratonovich", "ito"])
@pytest.mark.parametrize(
    ("method", "adjoint_method"), [("heun3", None), ("heun3", "rk4"), ("heun3", "stock"), ("stock", "heun3")]
)
def test_adjoints_mix_with_torchsdes(sde_type, method, adjoint_method):
    sde, y0, bm = Smooth("diagonal", sde_type), start().requires_grad_(), brownian((3, 2))
    stock = {"stock": "milstein" if sde_type == "ito" else "midpoint"}
    methods = [stock.get(name, name) for name in (method, adjoint_method)]
    found = torchsde.sdeint_adjoint(sde, y0, [0, 0.5, 1], bm, *methods, dt=1 / 32)
    expected = torchsde.sdeint(sde, y0, [0, 0.5, 1], bm, "rk4", 1 / 32)
    tolerance = 0.05 if "stock" in (method, adjoint_method) else 0.01
    assert_close(*(gradients(ys, y0, *sde.parameters()) for ys in (found, expected)), tolerance)


@pytest.mark.parametrize("more", [{}, {"adjoint_method": "midpoint"}, {"adaptive": True, "adjoint_adaptive": True}])
def test_the_adjoint_without_bm_sees_one_path(more):
    y0 = ones(4, 1).requires_grad_()
    sde = sde_of(f=lambda t, y: 0 * y, g=lambda t, y: y / 2)
    ys = torchsde.sdeint_adjoint(sde, y0, [0, 1], method="heun3", dt=1 / 32, adjoint_params=(), **more)
    assert_close(torch.autograd.grad(ys[-1].sum(), y0)[0], ys[-1], 0.01)


def test_adjoint_params_leave_other_parameters_out():
    sde = Smooth()
    torchsde.sdeint_adjoint(sde, start(), TS, fbm((3, 2)), dt=0.1, adjoint_params=[sde.rate]).sum().backward()
    assert sde.rate.grad.abs().min() > 0
    assert sde.scale.grad is None


def test_a_stock_adjoint_refuses_what_it_cannot_reach():
    context, hurst = ones(2).requires_grad_() * 2, torch.tensor(0.4, requires_grad=True)
    sde = sde_of(f=lambda t, y: context * y, g=lambda t, y: y)
    with pytest.raises(ValueError, match="Add it to `adjoint_params`"):
        torchsde.sdeint_adjoint(sde, start(), TS, fbm((3, 2)), "midpoint", dt=0.1, adjoint_params=())
    with pytest.raises(ValueError, match="driver requires grad"):
        torchsde.sdeint_adjoint(Smooth(), start(), TS, fbm((3, 2), hurst), "midpoint", dt=0.1)
