"""What "rkc" and `linear` share: drivers, Itô equations, boundaries, adjoints, and the pointers to them."""

import numpy as np
import pytest
import torch
import torchsde
from equations import F64, assert_close, brownian, fbm, gradients, ones, sde_of
from stiff_equations import laplacian, sine

import torchrough
from torchrough import rdeint

both = pytest.mark.parametrize("method", ["rkc", "heun3"])


def decaying(method, rates, g, noise_type="diagonal", sde_type="stratonovich", source=0):
    """The equation dy = (source - rates y) dt + g dX, and the options, in the form that the method takes."""
    if method == "rkc":
        return sde_of(noise_type, sde_type, f=lambda t, y: source - rates * y, g=g), {}
    return sde_of(noise_type, sde_type, f=lambda t, y: source + 0 * y, g=g), {"linear": -rates}


@both
def test_every_driver(method):
    rates, size = torch.tensor([1.0, 1e4], dtype=F64), (2, 2)
    sde, options = decaying(method, rates, lambda t, y: y / 10)
    covariance = torchrough.riemann_liouville_covariance(0.4)
    for bm in (
        fbm(size, dt=1 / 32),
        brownian(size),
        torchrough.GaussianDriver(covariance, 0, 1, size, F64, dt=1 / 32),
        torchrough.VolterraDriver(0, 1, size, F64, dt=1 / 32, hurst=0.4),
        torchrough.PathDriver(torch.randn(2, 33, 2, dtype=F64) / 4, torch.linspace(0, 1, 33)),
    ):
        end = torchsde.sdeint(sde, ones(*size), [0, 1], bm, method, dt=1 / 32, options=options)[-1]
        assert_close(end, (bm(0.0, 1.0) / 10 - rates).exp(), 3e-4)


@pytest.mark.parametrize("method", ["rkc", "heun3", "euler"])
def test_an_ito_equation_keeps_its_mean_in_slow_and_fast_modes(method):
    """The noise has mean zero, so the mean stays at the drift's fixed point. A correction would move the fast mode."""
    rates = torch.tensor([1.0, 400], dtype=F64)
    sde, options = decaying(method, rates, lambda t, y: rates.sqrt() * y / 2, sde_type="ito", source=rates)
    end = rdeint(sde, ones(20_000, 2), [0, 1], None, method, 1 / 16, **options)[-1]
    assert ((end.mean(0) - 1).abs() < 4 * end.std(0) / 20_000**0.5).all()
    assert end[:, 0].var().item() == pytest.approx((1 - np.exp(-1.75)) / 7, rel=0.08)


@pytest.mark.parametrize(("method", "order"), [("rkc", 0.5), ("euler", 0.5), ("heun3", 1)])
def test_ito_paths_converge(method, order):
    sde, options = decaying(method, 1.0, lambda t, y: y / 2, sde_type="ito")
    bm = fbm((500, 1), 0.5, 1 / 64)
    truth = (bm(0.0, 1.0) / 2 - 1.125).exp()
    coarse, fine = (
        (rdeint(sde, ones(500, 1), [0, 1], bm, method, dt, **options)[-1] - truth).abs().mean()
        for dt in (1 / 8, 1 / 64)
    )
    assert np.log(float(coarse / fine)) / np.log(8) > order - 0.1


@both
def test_an_ito_equation_backwards_is_refused(method):
    sde, options = decaying(method, 1.0, lambda t, y: y, sde_type="ito")
    with pytest.raises(ValueError, match="forwards only"):
        rdeint(sde, ones(2, 1), [1, 0], None, method, 0.5, **options)


@both
@pytest.mark.parametrize("mode", ["backprop", "checkpoint"])
def test_stop_and_project(method, mode):
    rates, y0 = torch.tensor([1.0, 1e3], dtype=F64), torch.tensor([[1, 1], [4, 1.0]], dtype=F64).requires_grad_()
    sde, options = decaying(method, rates, lambda t, y: 0 * y, source=torch.tensor([0, -1e3], dtype=F64))
    options |= {"stop": lambda t, y: y[:, 0] < 0.5, "project": lambda t, y: y.clamp(min=0), "gradient": mode}
    solution = rdeint(sde, y0, [0, 1], None, method, 1 / 16, full_output=True, **options)
    assert_close(solution.stop_times, [0.75, np.inf])
    assert_close(solution.ys[-1], [[np.exp(-0.75), 0], [4 * np.exp(-1), 0]], 1e-3)
    with pytest.warns(UserWarning, match="passes through a `stop`"):
        assert_close(*torch.autograd.grad(solution.ys[-1].sum(), y0), [[np.exp(-0.75), 0], [np.exp(-1), 0]], 1e-3)


@both
@pytest.mark.parametrize("adjoint_method", [None, "midpoint"])
def test_the_adjoint_gives_the_gradient_of_the_steps(method, adjoint_method):
    rates, y0, bm = (
        torch.tensor([1.0, 1e3], dtype=F64, requires_grad=True),
        ones(2, 2).requires_grad_(),
        fbm((2, 2), dt=1 / 8),
    )
    sde, options = decaying(method, rates, lambda t, y: y.cos())
    arguments = {"bm": bm, "method": method, "dt": 1 / 8, "options": options}
    adjoint = torchsde.sdeint_adjoint(
        sde, y0, [0, 1], adjoint_method=adjoint_method, adjoint_params=[rates], **arguments
    )
    found = gradients(adjoint, y0, rates)
    assert_close(found, gradients(torchsde.sdeint(sde, y0, [0, 1], **arguments), y0, rates))


@pytest.mark.parametrize(("hurst", "shares"), [(0.3, [0.83, 0.09]), (0.7, [0.97, 0.40])])
def test_the_variance_that_the_manual_says_a_fast_mode_keeps(hurst, shares):
    """One path for each unit increment gives the solution's weights, and fBm's covariance then gives its variance."""
    rates, lags = torch.tensor([1.0, 10], dtype=F64), (torch.arange(40)[:, None] - torch.arange(40)).abs().double()
    bm = torchrough.PathDriver(ones(40, 41).triu(1)[..., None], torch.arange(41.0))
    weights = rdeint(lambda t, y: ones(40, 2, 1), 0 * ones(40, 2), [0, 40], bm, linear=-rates)[-1]
    covariance = ((lags + 1) ** (2 * hurst) + (lags - 1).abs() ** (2 * hurst)) / 2 - lags ** (2 * hurst)
    stationary = torch.lgamma(torch.tensor(2 * hurst + 1)).exp() / 2 / rates ** (2 * hurst)
    assert_close((weights * (covariance @ weights)).sum(0) / stationary, shares, 0.006, rtol=0)


def test_a_large_implicit_solve_points_to_them():
    with pytest.warns(UserWarning, match='128 × 128.*"rkc".*`linear`.*Stiff systems'):
        rdeint(lambda t, u: 0 * u, sine(1, 128), [0, 1], None, "implicit_midpoint", 1, drift=lambda t, u: laplacian(u))
