"""Each method, noise type and gradient mode."""

import pytest
import torch
import torchsde
from comparison import END, STEPS, Neural, mlp, with_gradients
from equations import NOISE_TYPES

import torchrough
from torchrough.schemes.methods import METHODS

REVERSIBLE = ["ees25", "ees27", "implicit_midpoint", "gauss4", "dirk4", "reversible_heun"]
STRATONOVICH = [*METHODS, "midpoint", "heun", "reversible_heun"]
TS = [0, END / 2, END]


def solved(at, method, noise_type="general", sde_type="stratonovich", between=torch.nn.Tanh, hurst=0.4, **options):
    sde, y0 = at.module(Neural, noise_type, sde_type, between), at.normal(4, 2, learnt=True)
    bm = at.fbm((4, sde.channels), hurst, levy_area_approximation="space-time")
    return with_gradients(torchrough.rdeint(sde, y0, TS, bm, method, END / 4, **options), y0, sde)


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint"])
@pytest.mark.parametrize("method", STRATONOVICH)
def test_a_method(agrees, method, gradient):
    agrees(lambda at: solved(at, method, gradient=gradient))


@pytest.mark.parametrize("method", REVERSIBLE)
def test_stepping_back(agrees, method):
    agrees(lambda at: solved(at, method, gradient="reversible"))


@pytest.mark.parametrize("noise_type", NOISE_TYPES)
@pytest.mark.parametrize("method", [None, "taylor2", "implicit_midpoint"])
def test_a_noise_type(agrees, method, noise_type):
    agrees(lambda at: solved(at, method, noise_type))


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint"])
@pytest.mark.parametrize(
    ("method", "noise_type"),
    [
        *((method, "general") for method in ("euler", "heun3", "area_rk", "implicit_midpoint", "rkc")),
        *((method, noise_type) for method in ("milstein", "srk", "heun3") for noise_type in NOISE_TYPES[1:]),
    ],
)
def test_an_ito_equation(agrees, method, noise_type, gradient):
    agrees(lambda at: solved(at, method, noise_type, "ito", hurst=0.5, gradient=gradient))


def test_an_ito_diffusion_with_a_kink(agrees):
    agrees(lambda at: solved(at, "heun3", "general", "ito", torch.nn.ReLU, hurst=0.5))


def test_adaptive_steps(agrees):
    agrees(lambda at: solved(at, "heun3", hurst=0.7, adaptive=True, rtol=0.1, atol=0.1))


@pytest.mark.parametrize("entry", [torchsde.sdeint, torchsde.sdeint_adjoint])
@pytest.mark.parametrize("method", [None, "ees27", "midpoint", "reversible_heun"])
def test_a_torchsde_call(agrees, entry, method):
    def work(at):
        sde, y0 = at.module(Neural), at.normal(4, 2, learnt=True)
        return with_gradients(entry(sde, y0, at.tensor(TS), at.fbm(), method, dt=END / STEPS), y0, sde)

    agrees(work)


@pytest.mark.parametrize(("noise_type", "hurst"), [("diagonal", 0.5), ("diagonal", 0.3), ("additive", 0.3)])
def test_logqp(agrees, noise_type, hurst):
    def work(at):
        sde, y0 = at.module(Neural, noise_type), at.normal(4, 2)
        sde.g = (lambda t, y: sde.scale.expand_as(y)) if noise_type == "diagonal" else sde.g
        learnt = [] if hurst == 0.5 else [at.tensor(hurst, learnt=True)]
        bm = at.fbm(hurst=learnt[0] if learnt else hurst)
        ys, terms = torchsde.sdeint(sde, y0, at.tensor(TS), bm, "heun3", dt=END / STEPS, logqp=True)
        return [ys, *with_gradients(terms / 1000, sde, *learnt)]

    agrees(work, 1e-3)


def second_differences(y):
    kernel = y.new_tensor([[[1.0, -2.0, 1.0]]])
    return torch.nn.functional.conv1d(y[:, None], kernel, padding=1)[:, 0]


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint"])
@pytest.mark.parametrize("way", ["rkc", "matrix", "rates", "number"])
def test_a_stiff_system(agrees, way, gradient):
    def work(at):
        speed, y0 = at.tensor(500.0, learnt=True), at.tensor(torch.linspace(0.1, 3, 32).sin().repeat(4, 1))
        options = {
            "rkc": {"method": "rkc", "drift": lambda t, y: speed * second_differences(y)},
            "matrix": {"linear": speed * second_differences(at.tensor(torch.eye(32)))},
            "rates": {"linear": -speed * at.tensor(torch.linspace(0, 1, 32))},
            "number": {"linear": -speed / 100},
        }[way]
        ys = torchrough.rdeint(lambda t, y: 0.3 * y[..., None], y0, TS, at.fbm((4, 1)), gradient=gradient, **options)
        return with_gradients(ys, speed)

    agrees(work, 1e-3)


@pytest.mark.parametrize("method", ["implicit_midpoint", "gauss4", "dirk4", "wong_zakai", "rkc"])
def test_a_method_that_iterates_on_many_paths(agrees, method):
    """With TF32, some path's iteration is sure to cycle between two roundings."""

    def work(at):
        net, y0 = at.module(mlp, 4, 16), at.normal(256, 4)
        with torch.no_grad():
            return [torchrough.rdeint(lambda t, y: net(y).view(-1, 4, 4), y0, TS, at.fbm((256, 4), 0.45), method)]

    agrees(work)


def test_newtons_method_on_components_of_unlike_size(agrees):
    def work(at):
        matrix, y0 = at.tensor([[2, 0.6], [-0.8, 1.8]]), torch.nn.functional.pad(at.normal(128, 2), (0, 1), value=1e3)

        def g(t, y):
            return torch.cat([(y[:, :2] @ matrix).sin(), 0 * y[:, 2:]], 1)[..., None]

        return [torchrough.rdeint(g, y0, TS, at.fbm((128, 1)), "implicit_midpoint")[..., :2]]

    agrees(work)


def test_a_complex_state(agrees):
    def work(at):
        rate, y0 = at.tensor([0.7], learnt=True), torch.view_as_complex(at.normal(4, 3, 2))
        ys = torchrough.rdeint(lambda t, y: 1j * rate * y[..., None], y0, TS, at.fbm((4, 1)), linear=-20j)
        return with_gradients(torch.view_as_real(ys), rate)

    agrees(work)


def test_tableaus_of_the_users(agrees):
    def work(at):
        heun = torchrough.get_tableau("heun3")
        a, b = at.tensor(heun.a), at.tensor(heun.b)
        full = torchrough.FullTableau(lambda x: (x[..., None, None] * a, x[..., None] * b), depth=1)
        torchrough.register_method("ralston2", torchrough.Tableau([[0, 0], [2 / 3, 0]], [1 / 4, 3 / 4]))
        assert torchrough.trees.labelled_trees(2, 2)[3] in full.failing_trees(2, channels=1)  # it has no area
        return solved(at, full) + solved(at, "ralston2") + solved(at, torchrough.get_tableau("area_rk"))

    agrees(work)


def test_forward_mode_and_transforms(agrees):
    def work(at):
        sde, y0, bm = at.module(Neural), at.normal(4, 2), at.fbm()

        def end(y):
            return torchrough.rdeint(sde, y, TS, bm, "taylor2")[-1]

        pushed = torch.func.jvp(end, (y0,), (torch.ones_like(y0),))[1]
        return [pushed, torch.func.grad(lambda y: end(y).sum())(y0), torch.func.vmap(end)(torch.stack([y0, -y0]))]

    agrees(work)


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint", "reversible"])
def test_a_second_derivative(agrees, gradient):
    def work(at):
        sde, y0 = at.module(Neural), at.normal(4, 2, learnt=True)
        loss = torchrough.rdeint(sde, y0, TS, at.fbm(), "ees27", gradient=gradient).square().sum()
        return with_gradients(torch.autograd.grad(loss, y0, create_graph=True)[0], sde)

    agrees(work)


def test_a_start_that_is_no_tensor_follows_the_driver(agrees):
    agrees(lambda at: [torchrough.rdeint(lambda t, y: y, [[1.0]], TS, at.fbm((1, 1)), linear=[-2.0])])


@pytest.mark.parametrize("method", ["heun3", "implicit_midpoint"])
def test_autocast(device, method):
    torch.manual_seed(0)
    sde, y0 = Neural().to(device), torch.randn(4, 2).to(device)
    bm = torchrough.FractionalBrownianInterval(0, END, (4, 2), device=device, dt=END / STEPS, hurst=0.4)
    exact = with_gradients(torchrough.rdeint(sde, y0, TS, bm, method), sde)
    with torch.autocast(device.type, torch.float16):
        ys = torchrough.rdeint(sde, y0, TS, bm, method, gradient="checkpoint")
    torch.testing.assert_close(with_gradients(ys, sde), exact, atol=0.02, rtol=0.02)


@pytest.mark.parametrize("entry", ["checkpoint", "adjoint"])
def test_dropout_is_drawn_again_from_the_devices_generator(device, entry):
    sde, y0 = Neural(between=torch.nn.Dropout).to(device), torch.randn(4, 2).to(device)
    bm = torchrough.FractionalBrownianInterval(0, END, (4, 2), device=device, dt=END / STEPS, hurst=0.7)

    def solved_by(call, **options):
        torch.manual_seed(1)
        return with_gradients(call(sde, y0, y0.new_tensor(TS), bm, "heun3", dt=END / STEPS, options=options), sde)

    again = solved_by(torchsde.sdeint_adjoint) if entry == "adjoint" else solved_by(torchsde.sdeint, gradient=entry)
    torch.testing.assert_close(again, solved_by(torchsde.sdeint))
