"""method="rkc": its formula, its choice of stages, and its refusals."""

import numpy as np
import pytest
import torch
import torchsde
from equations import F32, F64, Smooth, assert_close, fbm, gradients, ones, sde_of, start
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev as Polynomial
from stiff_equations import additive_solution, by_radau, laplacian, laplacian_matrix, rate, relative_error, sine

import torchrough
from torchrough import rdeint
from torchrough.schemes.base import StepInterval
from torchrough.schemes.chebyshev import DAMPINGS, Chebyshev, stability_limit
from torchrough.schemes.methods import METHODS
from torchrough.stiff.stage_control import StageControl


def one_step(slope, y, stages, damping):
    return Chebyshev().step(
        lambda t, y, h, dx: slope(t, y), StepInterval(0 * ones(), ones(), ones(), stages, damping), y, None
    )


def no_noise(t, y):
    return 0 * y[..., None]


def small_noise(t, y):
    return y[..., None] / 4


@pytest.fixture
def stages(monkeypatch):
    """A function that gives the last solve's number of stages in each step."""
    controls, init = [], StageControl.__init__
    monkeypatch.setattr(StageControl, "__init__", lambda self, *rest: controls.append(self) or init(self, *rest))
    return lambda: controls[-1].choices[:, 0]


@given(st.integers(1, 40), st.sampled_from(DAMPINGS))
def test_a_step_is_the_damped_chebyshev_polynomial(groups, damping):
    s = 4 * groups
    t, w0, z = Polynomial.basis(s), 1 + damping / s**2, np.linspace(-stability_limit(s, damping), 0, 999)
    b, w1 = t.deriv(2)(w0) / t.deriv()(w0) ** 2, t.deriv()(w0) / t.deriv(2)(w0)
    found = one_step(lambda t, y: torch.from_numpy(z) * y, ones(999), s, damping)
    assert_close(found, 1 + b * (t(w0 + w1 * z) - t(w0)), 1e-9)
    assert found.abs().max() <= 1
    assert found[z < -3].abs().max() < 0.45
    assert one_step(lambda t, y: t + 0 * y, ones(1), s, damping).item() == pytest.approx(1.5, abs=1e-11)


@pytest.mark.parametrize("hurst", [0.4, 0.7])
def test_the_rate_on_rough_noise(hurst):
    """du = Δu dt + u dX, whose lowest mode is exp(λ t + X). At order 2 in one channel it is 3H - 1/2, or 2H."""
    counts, bm, u0 = [16, 64, 256], fbm((32, 1), hurst, 1 / 256), sine(32, 63)
    truth = u0 * (torch.linalg.eigvalsh(laplacian_matrix(63))[-1] / 20 + bm(0.0, 1.0) / 4).exp()
    ends = [rdeint(small_noise, u0, [0, 1], bm, "rkc", 1 / n, drift=lambda t, u: laplacian(u) / 20) for n in counts]
    errors = [float((ys[-1] / truth - 1).abs().mean()) for ys in ends]
    assert rate(counts, errors) == pytest.approx(min(3 * hurst - 0.5, 2 * hurst), abs=0.25)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_fine_grid_against_its_modes(dtype, stages):
    bm, u0, b = fbm((2, 1), dt=1 / 16, dtype=dtype), sine(2, 255), sine(1, 255, mode=2).T
    sde = sde_of("additive", f=lambda t, u: laplacian(u) / 20, g=lambda t, u: b.to(dtype).expand(2, -1, 1))
    end = torchsde.sdeint(sde, u0.to(dtype), [0, 1], bm, "rkc", dt=1 / 16)[-1]
    slow, fast = (-4 * 256**2 / 20 * np.sin(k * np.pi / 512) ** 2 for k in (1, 2))
    second = additive_solution([[fast]], [[1]], np.zeros((2, 1)), np.arange(17) / 16, bm.increments(bm.grid))
    assert relative_error(end, u0 * np.exp(slow) + torch.from_numpy(second) * b.T) < 2e-3
    least = np.sqrt(4 * 256**2 / 20 / 16 / 0.435)
    assert least <= stages().min() <= stages().max() <= 1.3 * least


def test_the_stages_follow_a_jump_up_and_down(stages):
    def f(t, u):
        return torch.where((t >= 0.25) & (t < 0.5), 0.2, 1e-5) * laplacian(u)

    end = rdeint(no_noise, sine(1, 255), [0, 1], fbm((1, 1), dt=1 / 16), "rkc", drift=f)[-1]
    assert relative_error(end, sine(1, 255) * np.exp(-0.05 * np.pi**2)) < 1e-3
    assert (stages()[:4] == 4).all() and (stages()[4:8] >= 88).all() and (stages()[9:] == 4).all()


X = torch.linspace(0, 1, 33, dtype=F64)[1:-1]
UPWIND = 32 * (torch.diag(ones(30), -1) - torch.eye(31))
CHAIN = torch.diag(-torch.logspace(4, 0, 31, dtype=F64)) + torch.diag(torch.logspace(4, 0, 31, dtype=F64)[:-1], -1)
DRIFTS = {
    "nonlinear diffusion": lambda t, u: laplacian(u**3) / 8,
    "growing diffusion": lambda t, u: t**3 * laplacian(u),
    "a moving sink": lambda t, u: -3e3 * (-(((X - t) * 16) ** 2)).exp() * (u - 0.5) - u,
    "advection and diffusion": lambda t, u: laplacian(u) / 8 + u @ UPWIND.T / 2,
    "a chain of decays": lambda t, u: u @ CHAIN.T,
    "a source from zero": lambda t, u: 3 + laplacian((u - sine(1, 31)) ** 3) / 16,
}


@pytest.mark.parametrize("name", DRIFTS)
def test_against_radau(name):
    bm, u0 = fbm((1, 1), 0.7, 1 / 4), sine(1, 31)
    polygon = torchrough.PathDriver(
        torch.cat([0 * ones(1, 1, 1), bm.increments(bm.grid).cumsum(0)]).transpose(0, 1), bm.grid
    )
    end = rdeint(small_noise, u0, [0, 1], polygon, "rkc", 1 / 64, drift=DRIFTS[name])[-1]
    assert relative_error(end, by_radau(DRIFTS[name], small_noise, u0, bm)) < 0.02


def test_a_pulse_that_neither_end_of_its_step_shows(stages):
    def f(t, u):
        return (1 - (32 * t - 17).abs()).clamp(min=1e-5) * laplacian(u) / 2

    end = rdeint(no_noise, sine(1, 255) + 1e-6 * sine(1, 255, mode=200), [0, 1], None, "rkc", 1 / 16, drift=f)[-1]
    assert relative_error(end, sine(1, 255) * np.exp(-(np.pi**2) / 64)) < 0.1  # one step cannot resolve it
    assert stages()[8] > 64 and np.median(stages()) == 4


@pytest.mark.parametrize("stiffness", [1e3, 1e4, 1e5])
def test_a_soft_wall_throws_no_path_back(stiffness):
    y0, ts = torch.linspace(0.1, 0.3, 5, dtype=F64)[:, None], torch.arange(65) / 64
    ys = rdeint(no_noise, y0, ts, None, "rkc", 1 / 64, drift=lambda t, y: stiffness * (-y).relu() - 1)
    assert_close(ys, (y0 - ts[:, None, None]).clamp(min=-1 / stiffness), 3 / 64)
    assert_close(ys[-1], -ones(5, 1) / stiffness, 1e-9)


@pytest.mark.parametrize(("steps", "dtype"), [(5, F64), (10, F32), (200, F64), (50, F32)])
def test_robertsons_kinetics_which_turn_stiff_within_the_first_step(steps, dtype):
    def f(t, y):
        slow, fast, faster = 0.04 * y[:, 0], 1e4 * y[:, 1] * y[:, 2], 3e7 * y[:, 1] ** 2
        return torch.stack([fast - slow, slow - fast - faster, faster], dim=1)

    y0 = torch.eye(1, 3, dtype=F64)
    end = rdeint(no_noise, y0.to(dtype), [0, 1], None, "rkc", 1 / steps, drift=f)[-1]
    assert_close(end.double(), by_radau(f, no_noise, y0, fbm((1, 1), dt=1.0)), 0, rtol=0.01)


def test_a_small_stiff_entry_beside_a_large_one_in_float32():
    def f(t, y):
        assert (y > 0).all()
        return torch.stack([-y[:, 0] / 10, 100 * (0.5 - y[:, 1] / (0.01 + y[:, 1]))], dim=1)

    end = rdeint(no_noise, torch.tensor([[300, 0.012]]), [0, 1], None, "rkc", 1 / 64, drift=f)[-1]
    assert_close(end, [[300 * np.exp(-0.1), 0.01]], 0, rtol=1e-5)


@pytest.mark.parametrize(
    "hidden",
    [
        lambda t, u: torch.from_numpy(u.numpy() @ laplacian_matrix(31).numpy()),
        lambda t, u: laplacian(u.detach()),
        lambda t, u: laplacian(u if t < 0.5 else torch.from_numpy(u.numpy())),
        lambda t, u: laplacian(u if t < 0.5 else u.detach()),
    ],
    ids=["NumPy", "detach", "NumPy later", "detach later"],
)
def test_stiffness_that_autograd_cannot_see(hidden):
    end = rdeint(no_noise, sine(1, 31), [0, 1], None, "rkc", 1 / 32, drift=lambda t, u: hidden(t, u) / 8 + u)[-1]
    assert relative_error(end, sine(1, 31) * np.exp(1 - np.pi**2 / 8)) < 2e-3


@pytest.mark.slow
def test_a_root_near_zero_is_not_too_stiff():
    y0 = torch.tensor([[1, 1e-30]])
    end = rdeint(no_noise, y0, [0, 1], None, "rkc", 1 / 8, drift=lambda t, y: -y.abs().sqrt() * y.sign())[-1]
    assert_close(end, [[0.25, 0]], 2e-3)


def chain(rates):
    rates = torch.as_tensor(rates, dtype=F64)
    return torch.diag(-rates) + torch.diag(rates[:-1], -1)


@pytest.mark.parametrize(
    "rates", [[1e4] * 3, pytest.param([1e5] * 4, marks=pytest.mark.slow), [1e4, 5e3, 1e3], [3e3] * 8 + [0]]
)
def test_a_chain_of_decays_is_neither_amplified_nor_refused(rates):
    a, bm = chain(rates), fbm((50, len(rates)), 0.5, 1 / 50)
    arguments = lambda t, y: torch.full_like(y, 0.3), torch.eye(1, len(a), dtype=F64).repeat(50, 1), bm.grid[:16], bm
    ys, truth = rdeint(*arguments, "rkc", drift=lambda t, y: y @ a.T), rdeint(*arguments, linear=a)
    assert (ys - truth).abs().max() < 1
    assert (ys - truth)[-1].abs().max() < truth[-1].abs().max()


@pytest.mark.parametrize("seed", range(3))
def test_a_markov_chain_with_complex_rates_in_few_steps(seed):
    jumps = 50 * (torch.rand(31, 31, generator=torch.Generator().manual_seed(seed)) < 0.2).double()
    generator, y0 = jumps - jumps.sum(1).diag(), torch.eye(1, 31, dtype=F64)
    end = rdeint(no_noise, y0, [0, 1], None, "rkc", 1 / 8, drift=lambda t, y: y @ generator)[-1]
    assert relative_error(end, y0 @ generator.matrix_exp()) < 0.01


def test_a_chain_that_no_damping_helps_is_refused():
    a = chain([1e6] * 40)
    with pytest.raises(ValueError, match=r"far from normal.*`linear`"):
        rdeint(no_noise, torch.ones(1, 40), [0, 1], None, "rkc", 1 / 50, drift=lambda t, y: y @ a.T.float())


def test_a_scratch_buffer_gets_no_graph():
    padded = torch.zeros(1, 33, dtype=F64)

    def f(t, u):
        padded[:, 1:-1] = u
        return 128 * padded.diff(n=2)

    end = rdeint(no_noise, sine(1, 31), [0, 1], None, "rkc", 1 / 32, drift=f)[-1]
    assert not end.requires_grad and not padded.requires_grad
    assert relative_error(end, sine(1, 31) * np.exp(-(np.pi**2) / 8)) < 2e-3


def test_one_stiff_path_among_many_of_other_sizes():
    rates, y0 = torch.ones(200, 1, dtype=F64), torch.logspace(-9, 9, 200, dtype=F64)[:, None]
    rates[3] = 1e4
    end = rdeint(no_noise, y0, [0, 1], None, "rkc", 1 / 16, drift=lambda t, y: rates * ((1 + t) * y0 - y) + y0)[-1]
    assert_close(end / y0, 2 * ones(200, 1), 1e-8)


def test_paths_that_attract_each_other(stages):
    y0 = torch.logspace(-6, 0, 50, dtype=F64)[:, None]
    end = rdeint(no_noise, y0, [0, 1], None, "rkc", 1 / 64, drift=lambda t, y: 1e4 * (y.mean() - y))[-1]
    assert_close(end, y0.mean().expand(50, 1), 1e-6)
    assert stages().max() == 24


def test_a_drift_that_is_a_gradient_in_its_argument():
    def f(t, y):
        return -torch.autograd.grad(500 * (y - t).square().sum(), y, create_graph=True)[0]

    end = rdeint(no_noise, -ones(2, 1).requires_grad_() / 1000, [0, 1], None, "rkc", 1 / 8, drift=f)[-1]
    assert_close(end, 0.999 * ones(2, 1), 1e-9)


def wave(t, y):
    return torch.stack([y[:, 1], laplacian(y[:, 0])], dim=1)


@pytest.mark.parametrize(
    ("f", "y0"),
    [
        (wave, torch.stack([sine(2, 63), 0 * sine(2, 63)], dim=1)),
        (lambda t, u: 1j * laplacian(u), sine(2, 63) + 0j),
        (lambda t, u: 1j * laplacian(u), (sine(2, 63) + 0j).to(torch.complex64)),
        (lambda t, y: y * torch.tensor([-1e5, 200j]), ones(2, 2) + 0j),
        (lambda t, u: torch.cat([laplacian(u[:, 1:]), 45j * u[:, :1]], 1).roll(1, 1), sine(1, 64) + 0j),
        (lambda t, y: 100j * ((t > 0.3) & (t < 0.7)) * y, ones(2, 1) + 0j),
    ],
    ids=["wave", "Schrödinger", "in float32", "beside a faster decay", "beside diffusion", "for a while"],
)
def test_oscillations_point_to_linear(f, y0):
    with pytest.raises(ValueError, match=r"oscillates.*`linear`"):
        rdeint(no_noise, y0, [0, 1], None, "rkc", 1 / 32, drift=f)


def test_too_many_stages_is_an_error():
    with pytest.raises(ValueError, match=r"spectral radius is about 1e\+09.*912 stages.*`dt` below"):
        rdeint(no_noise, torch.ones(1, 1), [0, 1], None, "rkc", 0.5, drift=lambda t, y: -1e9 * y)


def test_a_path_that_blows_up_leaves_the_others(stages):
    with pytest.warns(UserWarning, match="not finite"):
        ys = rdeint(no_noise, torch.tensor([[0.5], [4.0]]), [0, 1], None, "rkc", 1 / 32, drift=lambda t, y: y * y)
    assert ys[-1, 0].item() == pytest.approx(1, abs=2e-3)
    assert stages()[-1] == 4


def test_rejected_steps_and_probes_leave_no_trace(stages):
    class Counting(torch.nn.Module):
        noise_type, sde_type = "scalar", "stratonovich"
        g = staticmethod(no_noise)

        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.zeros(()))

        def f(self, t, y):
            self.calls += 1
            return -torch.where(t >= 0.5, 1e3, 1) * y + torch.rand(())

    bm, sde, generator = fbm((1, 1), dt=1 / 8), Counting(), torch.Generator().manual_seed(1)
    rdeint(Counting(), ones(1, 1), [0, 1], bm, "rk4")
    torch.manual_seed(1)
    rdeint(sde, ones(1, 1), [0, 1], bm, "rkc")
    assert sde.calls == stages().sum() + 1  # the check of its shapes is the other
    assert torch.rand(()) == [torch.rand((), generator=generator) for _ in range(int(sde.calls) + 1)][-1]


@pytest.mark.parametrize("drops_out", [False, True])
def test_checkpoints_repeat_the_stages(drops_out, stages):
    scale, u0, found = ones().requires_grad_(), sine(2, 15).requires_grad_(), []

    def f(t, u):
        return scale * torch.where(t >= 0.5, 1.0, 0.01) * laplacian(u**3) + torch.dropout(u, 0.5, drops_out)

    for mode in ("backprop", "checkpoint"):
        torch.manual_seed(0)
        ys = rdeint(small_noise, u0, [0, 0.25, 1], fbm((2, 1), dt=1 / 16), "rkc", drift=f, gradient=mode)
        found.append(gradients(ys, scale, u0))
    assert len(set(stages())) > 1
    assert_close(*found)


def test_derivatives_in_every_mode():
    def end(scale):
        return rdeint(small_noise, sine(1, 7), [0, 1], bm, "rkc", drift=lambda t, u: scale * laplacian(u) - u**3)[-1]

    bm, scale = fbm((1, 1), dt=1 / 4), (ones() / 3).requires_grad_()
    assert torch.autograd.gradcheck(end, scale, check_forward_ad=True, fast_mode=True)
    assert_close(torch.func.jacrev(end)(scale), torch.autograd.functional.jacobian(end, scale))
    assert_close(torch.func.vmap(end)(torch.stack([scale / 10, scale]))[1], end(scale))


def test_adaptive_steps_are_refused():
    with pytest.raises(ValueError, match="fixed steps"):
        rdeint(Smooth(), start(), [0, 1], None, "rkc", 0.1, adaptive=True)


def test_a_program_may_still_register_its_own_rkc(monkeypatch):
    monkeypatch.setitem(METHODS, "rkc", METHODS["rkc"])
    torchrough.register_method("rkc", torchrough.get_tableau("rk4"))
    arguments = Smooth(), start(), [0, 1], fbm((3, 2), dt=0.25)
    assert_close(rdeint(*arguments, "rkc"), rdeint(*arguments, "rk4"))
