"""Itô equations whose diffusion is not smooth, against closed forms and against Euler's method."""

import math
import random
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchsde
from equations import F64, assert_close, fbm, gradients, ones, sde_of
from hypothesis import given
from hypothesis import strategies as st

import torchrough
from torchrough.schemes.methods import METHODS

ITO_METHODS = [*METHODS, "euler", "milstein", "srk", "midpoint", "heun"]


def ito(g, f=lambda t, y: 0 * y, noise_type="diagonal"):
    return sde_of(noise_type, "ito", f=f, g=g)


def end_of(sde, y0, method="heun3", dt=1 / 32, t1=1.0, **options):
    return torchrough.rdeint(sde, y0, [0, t1], None, method, dt, **options)[-1]


def assert_mean(values, expected, bias=0.0):
    values = values.detach()
    assert abs(values.mean() - expected) <= 4 * values.std() / math.sqrt(len(values)) + bias + 1e-12


@pytest.mark.parametrize("floor", [0, 1e-12])
@pytest.mark.parametrize("method", ["heun3", "taylor2", "implicit_midpoint", "milstein"])
def test_a_root_that_reaches_zero(floor, method):
    sde = ito(lambda t, y: y.clamp(floor).sqrt(), lambda t, y: 1.5 * (0.04 - y))
    assert_mean(end_of(sde, 0.04 * ones(8000, 1), method), 0.04)


def test_a_start_at_the_root():
    sde = ito(lambda t, y: torch.stack([torch.ones_like(y), -y.abs().sqrt()], -1), lambda t, y: 1 - y, "general")
    assert_mean(end_of(sde, 0 * ones(20000, 1), t1=2.0), 1 - math.exp(-2))


@pytest.mark.parametrize("method", ITO_METHODS)
def test_a_kink_and_a_jump(method):
    y0 = (0 * ones(2000, 1)).requires_grad_()
    kinked = end_of(ito(lambda t, y: 0.5 + y.relu()), y0, method, 1 / 8)
    assert_mean(torch.autograd.grad(kinked.sum(), y0)[0], 1)
    assert_mean(end_of(ito(lambda t, y: 1 + (y > 0).to(y)), y0.detach(), method, 1 / 8), 0)


@pytest.mark.parametrize("size", [3, 9, 40])
@pytest.mark.parametrize("finish", [torch.nan_to_num, torch.positive])
def test_coupled_diagonal_noise(size, finish):
    assert_mean(end_of(ito(lambda t, y: finish(0.7 * y.roll(1, 1))), ones(2000, size), dt=1 / 16).mean(1), 1)


@pytest.mark.parametrize("method", ["heun3", "srk", "log_ode2", "gauss4"])
def test_dropout(method):
    assert_mean(end_of(ito(lambda t, y: F.dropout(y.tanh(), 0.1), lambda t, y: -y), ones(4000, 1), method), 1 / math.e)


@pytest.mark.parametrize("method", ["heun3", "srk", "milstein"])
@pytest.mark.parametrize("after", [-1, 0.4])
def test_a_random_diffusion_keeps_its_variance(method, after):
    sde = ito(lambda t, y: F.dropout(torch.ones_like(y), 0.5, bool(t > after)))
    options = {"progress": False} | ({"grad_free": True} if method == "milstein" else {})
    ys = torchsde.sdeint(sde, 0 * ones(8000, 1), [0, 1], method=method, dt=1 / 32, options=options)
    assert_mean(ys[-1] ** 2, 2 - max(after, 0), bias=1 / 32)


@getattr(torch.jit, "script", lambda function: function)  # which later versions of torch lack
def scripted(y, a):
    return a * torch.tanh(y)


class Steps(torch.autograd.Function):
    """A jump whose backward pass claims a slope."""

    @staticmethod
    def forward(ctx, y):
        return (y > 1).to(y)

    @staticmethod
    def backward(ctx, grad):
        return -grad


def through_a_view(y):
    out = torch.ones_like(y)
    out[:, 0].add_(y[:, 0].sign() * (y[:, 0] > 1))
    return out


def without_grad(y):
    with torch.no_grad():
        return y.tanh()


A = torch.tensor(0.5, dtype=F64, requires_grad=True)
HIDDEN = {
    "TorchScript": lambda t, y: 0.2 * y + scripted(y, A),
    "detach": lambda t, y: 0.2 * y + y.detach().sin() + y.data / 2,
    "no_grad": lambda t, y: 0.2 * y + without_grad(y),
    "NumPy": lambda t, y: 0.2 * y + torch.from_numpy(np.tanh(y.detach().numpy())),
    "a list": lambda t, y: 0.2 * y + torch.tensor(y.tolist(), dtype=F64) / 2,
    "a custom function": lambda t, y: 1 + Steps.apply(y),
    "a write through a view": lambda t, y: through_a_view(y),
    "a jump far from the start": lambda t, y: torch.where(y > 1.5, 3.0, 1.0).to(y),
    "a jump behind a branch on t": lambda t, y: 0.3 * y if t < 0.3 else 1 + (y > 1).to(y),
    "NumPy behind a branch on t": lambda t, y: 0.3 * y if t < 0.3 else torch.from_numpy(y.numpy() * 0.8),
    "a quotient that is a jump": lambda t, y: 1.5 + (y - 1.1) / ((y - 1.1) ** 2 + 1e-14).sqrt(),
    "a change in place": lambda t, y: y.roll(1, 1).tanh().mul_(0.8),
    "a table": lambda t, y: torch.tensor([0.5, 2.0], dtype=F64)[torch.bucketize(y, ones(1))],
    "a transform": lambda t, y: 1 + torch.func.grad(lambda z: (z - 1).relu().sum())(y),
    "other paths": lambda t, y: 0.2 * y + y.flip(0),
    "other paths behind a mask on t": lambda t, y: 0.2 + torch.where(t > 0.1, y, 0).mean(0) * y / 2,
    "Python's random numbers": lambda t, y: random.choice([-0.8, 0.8]) * y,
}


@pytest.mark.parametrize("name", HIDDEN)
@torch.no_grad()
def test_no_way_of_hiding_a_dependence_moves_the_mean(name):
    random.seed(0)
    assert_mean(end_of(ito(HIDDEN[name]), ones(8000, 1)), 1)


def through_shared_memory(coin):
    ARRAY[0] = 1.5 if coin.random() < 0.1 else 0.2
    return SHARED


ARRAY = np.ones(1)
SHARED = torch.from_numpy(ARRAY)
SIZES = (0.2 * ones(1), 1.5 * ones(1))
OUTSIDE_DRAWS = {
    "a number": lambda coin: 1.5 if coin.random() < 0.1 else 0.2,
    "a choice of tensors": lambda coin: SIZES[coin.random() < 0.1],
    "a new tensor": lambda coin: torch.tensor(1.5 if coin.random() < 0.1 else 0.2),
    "shared memory": through_shared_memory,
    "an array": lambda coin: torch.from_numpy(np.array([1.5 if coin.random() < 0.1 else 0.2])),
}


@pytest.mark.parametrize("name", OUTSIDE_DRAWS)
@torch.no_grad()
def test_a_rare_draw_from_outside_torch_keeps_the_mean(name):
    coin = random.Random(0)
    assert_mean(end_of(ito(lambda t, y: y * OUTSIDE_DRAWS[name](coin)), ones(8000, 1), dt=1 / 128), 1, bias=0.01)


def test_python_numbers_that_follow_time_keep_the_corrected_step():
    bm = fbm((4, 1), 0.5, dt=1 / 16)
    by_python, by_torch = ito(lambda t, y: math.cos(t) * y), ito(lambda t, y: t.cos() * y)
    assert_close(*(torchrough.rdeint(sde, ones(4, 1), [0, 1], bm) for sde in (by_python, by_torch)))


@pytest.mark.parametrize("g", [lambda t, y: y * (0.1 + 0.2 / (1 + (y - 10).exp())), lambda t, y: 1 + 1 / y.cosh()])
@pytest.mark.parametrize("gradient", ["backprop", "checkpoint"])
@pytest.mark.parametrize("method", ["heun3", "implicit_midpoint"])
def test_a_diffusion_whose_derivative_overflows(g, gradient, method):
    y0, bm = torch.full((4, 1), 100.0), fbm((4, 1), 0.5, dt=1 / 16, dtype=torch.float32)
    with pytest.warns(UserWarning, match="solved again by the left point"):
        ys = torchrough.rdeint(ito(g), y0, [0, 1], bm, method, gradient=gradient)
    assert_close(ys, torchsde.sdeint(ito(g), y0, [0, 1], bm=bm, method="euler", dt=1 / 16), 1e-5)


@pytest.mark.parametrize("size", [lambda t: 0.8, torch.sqrt])
@pytest.mark.parametrize("after", [-1, 0.25 - 1e-9])
@pytest.mark.parametrize("gradient", ["backprop", "reversible"])
def test_a_diffusion_that_reads_what_the_drift_stored(size, after, gradient):
    class Caching:
        noise_type, sde_type = "diagonal", "ito"

        def f(self, t, y):
            self.hidden = size(t) * y
            return 0 * y

        def g(self, t, y):
            return self.hidden if t > after else torch.zeros_like(y)

    bm, y0 = fbm((4, 1), 0.5, dt=1 / 8), ones(4, 1).requires_grad_()
    end, starts = torchrough.rdeint(Caching(), y0, [0, 1], bm, "ees25", gradient=gradient)[-1], bm.grid[:-1, None, None]
    exact = y0 * (1 + size(starts) * bm.increments(bm.grid) * (starts > after)).prod(0)
    assert_close((end, gradients(end, y0)), (exact, gradients(exact, y0)))


def test_a_coupling_whose_slope_is_zero_at_the_start():
    assert_mean(end_of(ito(lambda t, y: torch.sinc(y.roll(1, 1)) + y), 0 * ones(20000, 2)).mean(1), 0)


SMOOTH = [torch.tanh, torch.sin, torch.sigmoid, lambda y: (1 + y * y).rsqrt(), lambda y: y.roll(1, 1).cos()]
KINKED = [torch.abs, torch.relu, lambda y: y.clamp(-0.3, 0.5), lambda y: y.abs().sqrt(), F.leaky_relu]
JUMPING = [torch.sign, torch.floor, lambda y: (y > 0.2).to(y), lambda y: y % 0.7, lambda y: F.dropout(y, 0.3)]
PARTS = st.lists(st.sampled_from(SMOOTH + SMOOTH + KINKED + JUMPING), min_size=1, max_size=2)


@given(PARTS, PARTS, st.floats(-0.5, 0.5), st.sampled_from(["heun3", "rk4", "ees27", "area_rk", "midpoint", "srk"]))
def test_a_solution_without_drift_keeps_its_mean(early, late, shift, method):
    def g(t, y):
        for part in early if t < 0.3 else late:
            y = part(y + shift)
        return 0.5 + y / 2

    torch.manual_seed(0)
    assert_mean(end_of(ito(g), 0 * ones(6000, 2), method, 1 / 16).mean(1), 0, bias=0.002)


def spelled(noise_type, spelling, column):
    """dy = -y dt + column(y) times each channel."""
    channels = 1 if noise_type == "scalar" else 2

    def g(t, y):
        return column(y) if noise_type == "diagonal" else torch.stack([column(y), column(y.flip(1))], 2)[..., :channels]

    def g_prod(t, y, dw):
        return g(t, y) * dw if noise_type == "diagonal" else (g(t, y) @ dw[..., None])[..., 0]

    functions = {
        "g": {"f": lambda t, y: -y, "g": g},
        "g_prod": {"f": lambda t, y: -y, "g_prod": g_prod},
        "f_and_g": {"f_and_g": lambda t, y: (-y.relu() + (-y).relu(), g(t, y))},
        "f_and_g_prod": {"f_and_g_prod": lambda t, y, dw: (-y, g_prod(t, y, dw))},
    }
    return sde_of(noise_type, "ito", **functions[spelling]), channels


@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "general", "additive"])
@pytest.mark.parametrize("column", [torch.sin, torch.abs, lambda y: y.flip(1).cos() * y])
@pytest.mark.parametrize("method", ["heun3", "log_ode2", "implicit_midpoint"])
def test_every_spelling_takes_the_same_steps(noise_type, column, method):
    y0, found = torch.rand(3, 2, dtype=F64, requires_grad=True), []
    for spelling in ("g", "g_prod", "f_and_g", "f_and_g_prod"):
        sde, channels = spelled(noise_type, spelling, column)
        ys = torchrough.rdeint(sde, y0, [0, 0.1], fbm((3, channels), 0.5, dt=0.05, t1=0.1), method)
        found.append(torch.cat([ys.flatten(), gradients(ys, y0)]))
    for other in found[1:]:
        assert_close(other, found[0], 1e-10)


@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "general", "additive"])
@pytest.mark.parametrize("column", [lambda y: 0.5 + y.abs() / 2, lambda y: y.flip(1).cos() * y])
@torch.no_grad()
def test_paths_converge_to_eulers(noise_type, column):
    sde, channels = spelled(noise_type, "g", column)
    bm, y0 = fbm((64, channels), 0.5, dt=1 / 4096), torch.rand(64, 2, dtype=F64)
    truth = torchrough.rdeint(sde, y0, [0, 1], bm, "euler")[-1]
    coarse, fine = ((torchrough.rdeint(sde, y0, [0, 1], bm, dt=1 / n)[-1] - truth).abs().mean() for n in (4, 256))
    assert fine < coarse / 4


class Kinked(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, after=-1.0, dropout=0.0):
        super().__init__()
        self.a, self.after, self.dropout = torch.nn.Parameter(torch.tensor(0.7, dtype=F64)), after, dropout

    def f(self, t, y):
        return -self.a * y

    def g(self, t, y):
        return 0.5 + self.a * (F.dropout(y.relu(), self.dropout) if t > self.after else y.tanh())


@pytest.mark.parametrize("sde", [Kinked(), Kinked(after=0.4), Kinked(dropout=0.2), Kinked(0.4, 0.2)])
def test_every_gradient_mode_gives_backprops(sde):
    y0, bm = torch.randn(5, 2, dtype=F64, requires_grad=True), fbm((5, 2), 0.5, dt=1 / 32)

    def gradient(solve=torchsde.sdeint, **more):
        torch.manual_seed(1)
        return gradients(solve(sde, y0, [0, 0.5, 1], bm=bm, method="ees25", dt=1 / 32, **more), y0, sde.a)

    exact = gradient()
    assert_close(gradient(options={"gradient": "checkpoint"}), exact)
    assert_close(gradient(options={"gradient": "reversible"}), exact)
    assert_close(gradient(torchsde.sdeint_adjoint), exact)
    assert_close(gradient(torchsde.sdeint_adjoint, adjoint_method="milstein"), exact)
    if not sde.dropout:
        assert_close(gradient(torchsde.sdeint_adjoint, adjoint_method="heun3"), exact)


def test_an_implicit_method_stays_stable_on_a_stiff_drift():
    sde = ito(lambda t, y: 0.1 * y.abs(), lambda t, y: 1e3 * (1 - y))
    assert (end_of(sde, 1.01 * ones(100, 1), "implicit_midpoint") - 1).abs().max() < 0.1


def test_the_drift_keeps_its_order():
    sde = ito(lambda t, y: 0 * y.relu() + (y - 5).relu(), lambda t, y: -y)
    assert_close(end_of(sde, ones(1, 1), "rk4"), ones(1, 1) / math.e, 1e-8)


def test_adaptive_steps_do_not_bias_the_left_point():
    sde = ito(lambda t, y: y.abs())
    bms = (fbm((1, 1), 0.5, dt=1 / 256, entropy=seed) for seed in range(12))
    misses = []
    for bm in bms:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Adaptive steps could not")
            end = torchrough.rdeint(sde, ones(1, 1), [0, 1], bm, dt=0.1, adaptive=True, rtol=3e-3, atol=1e-9)[-1]
        misses.append(end.log() - (bm(0, 1) - 0.5))
    assert_mean(torch.cat(misses), 0)


def test_a_kink_run_backwards_returns_to_its_start_and_warns():
    sde, bm = ito(lambda t, y: 0.5 + y.relu() / 2, lambda t, y: -y), fbm((64, 1), 0.5, dt=1 / 1024)
    there = torchrough.rdeint(sde, ones(64, 1), [0, 1], bm)[-1]
    with pytest.warns(UserWarning, match="solved backwards"):
        back = torchrough.rdeint(sde, there, [1, 0], bm)[-1]
    assert (back - 1).abs().mean() < 0.02
