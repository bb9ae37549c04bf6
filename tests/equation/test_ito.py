"""The Itô correction, and the pairs of equation and driver that are refused or doubted."""

import math

import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, brownian, fbm, geometric, ones, paper_field, sde_of, start

import torchrough


@pytest.mark.parametrize("make", [lambda size: fbm(size, 0.5), brownian])
@pytest.mark.parametrize("channels", [1, 3, 20])
def test_geometric_brownian_motion(make, channels):
    bm = make((4, channels))
    ys = torchsde.sdeint(geometric("ito"), ones(4, channels), [0, 1], bm, "rk4", 1 / 64)
    assert_close(ys[-1], (bm(0.0, 1.0) - 0.5).exp(), 3e-4)


@pytest.mark.parametrize("channels", [2, 12])
def test_diagonal_noise_that_reads_other_components_needs_no_correction(channels):
    def crossed(sde_type):
        return sde_of("diagonal", sde_type, f=lambda t, y: -y, g=lambda t, y: y.roll(1, 1).sin())

    bm, y0 = fbm((2, channels), 0.5, dt=0.25), 0 * ones(2, channels) + 0.3
    ito, stratonovich = (torchrough.rdeint(crossed(kind), y0, [0, 1], bm) for kind in ("ito", "stratonovich"))
    assert_close(ito, stratonovich)


def test_correlated_channels_enter_the_correction():
    bm = fbm((4, 2), 0.5, correlation=-0.7)
    sde = sde_of("general", "ito", f=lambda t, y: 0 * y, g=lambda t, y: torch.stack([y, y], dim=-1))
    ys = torchrough.rdeint(sde, ones(4, 1), [0, 1], bm, "rk4", 1 / 64)
    assert_close(ys[-1], (bm(0, 1).sum(1, keepdim=True) - (2 - 1.4) / 2).exp(), 1e-4)


@pytest.mark.parametrize("noise_type", ["general", "scalar", "diagonal"])
@torch.no_grad()
def test_the_limit_is_euler_maruyamas(noise_type):
    ito, stratonovich = Smooth(noise_type, "ito"), Smooth(noise_type)
    bm = fbm((64, ito.channels), 0.5, dt=1 / 1024)
    euler = torchsde.sdeint(ito, start(64), [0, 1], bm, "euler", 1 / 1024)[-1]
    right, wrong = (torchrough.rdeint(sde, start(64), [0, 1], bm, dt=1 / 64)[-1] for sde in (ito, stratonovich))
    assert (right - euler).abs().mean() < (wrong - euler).abs().mean() / 4


def test_the_correction_is_differentiable():
    bm = fbm((1, 2), 0.5, dt=0.5)
    y0 = start(1).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: torchrough.rdeint(Smooth("general", "ito"), y, [0, 1], bm), y0)


@pytest.mark.parametrize("method", [None, "heun3", "euler", "milstein", "srk"])
@pytest.mark.parametrize("solve", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_ito_with_rough_noise_is_refused(method, solve):
    with pytest.raises(ValueError, match=r"needs Brownian motion.*hurst=0\.4.*stratonovich"):
        solve(Smooth("diagonal", "ito"), start(), [0, 1], bm=fbm((3, 2)), method=method, dt=0.1)


@pytest.mark.parametrize("method", ["heun3", "euler"])
def test_ito_with_rough_noise_is_refused_where_the_state_first_enters(method):
    sde = sde_of("diagonal", "ito", f=lambda t, y: -y, g=lambda t, y: y if t > 0.5 else torch.ones_like(y))
    with pytest.raises(ValueError, match="needs Brownian motion"):
        torchsde.sdeint(sde, ones(2, 1), [0, 1], fbm((2, 1)), method, 0.25)


@pytest.mark.parametrize("method", [None, "euler", "milstein", "taylor2"])
@pytest.mark.parametrize(
    "g", [lambda t, y: torch.full_like(y, 0.5), lambda t, y: 0 * y + 0.5, lambda t, y: ones(1).expand_as(y) / 2]
)
def test_constant_diagonal_noise_may_be_rough(g, method):
    bm = fbm((2, 3), dt=0.25)
    ys = torchsde.sdeint(sde_of("diagonal", "ito", f=lambda t, y: 0 * y, g=g), ones(2, 3), [0, 1], bm, method, 0.25)
    assert_close(ys[-1], 1 + bm(0, 1) / 2)


def test_ito_on_data_or_on_a_learnt_index_is_refused():
    learnt = fbm((1, 1), torch.tensor(0.5, dtype=F64, requires_grad=True))
    for bm, reason in ((torchrough.PathDriver(ones(1, 2, 1)), "PathDriver"), (learnt, "requires grad")):
        with pytest.raises(ValueError, match=reason):
            torchrough.rdeint(geometric("ito"), ones(1, 1), [0, 1], bm, dt=0.5)


@pytest.mark.parametrize("noise_type", ["additive", "diagonal"])
def test_rough_volatility_converges_without_a_warning(noise_type):
    def g(t, y):
        return torch.ones_like(y)[..., None] if noise_type == "additive" else torch.ones_like(y)

    sde = sde_of(noise_type, "ito" if noise_type == "additive" else "stratonovich", f=lambda t, y: -y, g=g)
    bm = fbm((32, 1), 0.1, dt=1 / 2048)
    coarse, fine, truth = (torchsde.sdeint(sde, ones(32, 1), [0, 1], bm, dt=1 / n)[-1] for n in (8, 128, 2048))
    assert (fine - truth).abs().mean() < (coarse - truth).abs().mean() / 3


@pytest.mark.parametrize("method", ["heun3", "midpoint"])
def test_noise_too_rough_for_an_area_warns(method):
    sde = sde_of("general", f=lambda t, y: 0 * y, g=paper_field)
    with pytest.warns(UserWarning, match="only if the fields commute") as caught:
        torchsde.sdeint(sde, ones(2, 1), [0, 1], fbm((2, 2), 0.25), method, 0.25)
    assert caught[0].filename == __file__


def test_a_method_too_weak_for_the_noise_warns():
    with pytest.warns(UserWarning, match="order 1 converges .* only for H > 1/2"):
        torchrough.rdeint(geometric(), ones(2, 1), [0, 1], fbm((2, 1), 0.5), torchrough.Tableau([[0]], [1]), 0.25)
    with pytest.warns(UserWarning, match="order 3 converges .* only for H > 1/4"):
        torchrough.rdeint(geometric(), ones(2, 1), [0, 1], fbm((2, 1), 0.2), "heun3", 0.25)


@pytest.mark.parametrize("method", ["gauss4", "taylor2", "milstein"])
def test_a_field_that_mixes_paths_is_refused_where_it_would_be_wrong(method):
    sde = sde_of("diagonal", f=lambda t, y: 0 * y, g=lambda t, y: y - y.mean(0))
    with pytest.raises(ValueError, match="mixes the batch"):
        torchrough.rdeint(sde, start(), [0, 1], fbm((3, 2), 0.5), method, 0.5)


@pytest.mark.parametrize("hide", [torch.Tensor.detach, lambda y: torch.from_numpy(y.detach().numpy())])
@pytest.mark.parametrize(("method", "name"), [("milstein", "g"), ("taylor2", "g"), ("log_ode2", "f")])
def test_a_derivative_that_autograd_cannot_see_is_refused(hide, method, name):
    functions = {"f": lambda t, y: -y, "g": lambda t, y: y} | {name: lambda t, y: hide(y) / 2}
    with pytest.raises(ValueError, match=f"derivative of `{name}`"):
        torchrough.rdeint(sde_of(**functions), ones(2, 1), [0, 1], fbm((2, 1), 0.5), method, 0.5)


@pytest.mark.parametrize("g", [torch.sign, torch.relu, torch.ones_like, lambda y: y.sin() ** 2 + y.cos() ** 2])
def test_a_field_that_is_flat_in_places_is_not_refused(g):
    y0 = torch.linspace(-0.1, 0.1, 20001, dtype=F64)[:, None]
    sde = sde_of("diagonal", "ito", f=lambda t, y: -y, g=lambda t, y: g(y))
    assert torchrough.rdeint(sde, y0, [0, 1], None, dt=1.0).isfinite().all()


def test_the_cir_process_has_its_mean_and_variance():
    rate, level, sigma = 1.5, 0.04, 0.3
    sde = sde_of("diagonal", "ito", f=lambda t, y: rate * (level - y), g=lambda t, y: sigma * y.clamp(1e-12).sqrt())
    end = torchrough.rdeint(sde, level * ones(8000, 1), [0, 1], fbm((8000, 1), 0.5), dt=0.01)[-1]
    assert end.mean() == pytest.approx(level, rel=0.03)
    assert end.var() == pytest.approx(level * sigma**2 / (2 * rate) * (1 - math.exp(-2 * rate)), rel=0.08)
