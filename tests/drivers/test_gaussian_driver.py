"""Gaussian processes from their covariance."""

import mpmath
import pytest
import torch
from driver_helpers import fbm_covariance, gaussian, unit_normals
from equations import assert_close

from torchrough import bifractional_covariance, riemann_liouville_covariance


def at(covariance, s, t):
    return float(covariance(*torch.tensor([s, t], dtype=torch.float64)))


@pytest.mark.parametrize(
    "covariance",
    [
        bifractional_covariance(0.6, 0.5),
        riemann_liouville_covariance(0.1),
        lambda s, t: torch.minimum(s, t) - s * t / 2,  # a bridge, whose increments are singular
        lambda s, t: torch.exp(-((s - t) ** 2)),  # smooth, and random at t0
        lambda s, t: s * t,
        lambda s, t: 0 * s * t,
    ],
)
@pytest.mark.parametrize("t0", [0.0, 0.5])
def test_covariance_is_exact_on_the_grid(covariance, t0):
    with unit_normals():
        bm = gaussian(covariance, (30, 1), t0, 2.0, dt=(2 - t0) / 30)
    x, grid = bm.increments(bm.grid)[..., 0], bm.grid
    assert_close(x @ x.T, covariance(grid[:, None], grid).diff(dim=0).diff(dim=1), rtol=0)


@pytest.mark.parametrize("hurst", [0.05, 0.3, 0.5, 0.9])
@pytest.mark.parametrize(("s", "t"), [(0.3, 2.0), (1.0, 0.9999), (0.001, 1.0)])
def test_riemann_liouville_is_the_integral_of_its_kernel(hurst, s, t):
    covariance = riemann_liouville_covariance(hurst)
    with mpmath.workdps(30):
        gap, early = abs(mpmath.mpf(s) - t), min(s, t)
        integral = mpmath.quad(lambda u: (u * (u + gap)) ** (hurst - 0.5), [0, early / 100, early])
    assert at(covariance, s, t) == pytest.approx(2 * hurst * float(integral), rel=1e-10)
    assert at(covariance, t, t) == pytest.approx(t ** (2 * hurst), rel=1e-12)
    assert at(covariance, 0, 0) == at(covariance, 0, t) == 0


def test_bifractional_values():
    expected = float(fbm_covariance(0.3, [(0, 0.4), (0, 1.5)])[0, 1])
    assert at(bifractional_covariance(0.3, 1), 0.4, 1.5) == pytest.approx(expected, rel=1e-13)
    assert at(bifractional_covariance(0.5, 0.5), 4, 5) == pytest.approx(2**0.5, rel=1e-13)


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [
        (torch.minimum, 0.5),
        (bifractional_covariance(0.6, 0.5), 0.3),
        (riemann_liouville_covariance(0.1), 0.1),
        (lambda s, t: s * t, 1.0),
    ],
)
def test_roughness(covariance, expected):
    assert gaussian(covariance, dt=0.01)._driver.law().hursts == pytest.approx([expected] * 2, abs=0.005)


def test_no_roughness_without_two_random_increments():
    assert gaussian(dt=1.0)._driver.law().hursts is None
    assert gaussian(lambda s, t: 0 * s * t)._driver.law().hursts is None


def test_gradients_reach_the_parameters_of_the_covariance():
    def sample(rate):
        return gaussian(lambda s, t: torch.exp(-rate * (s - t).abs())).increments([0, 0.25, 1])

    rate = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(sample, rate, check_forward_ad=True)
    assert_close(torch.func.jacfwd(sample)(rate.detach()), torch.autograd.functional.jacobian(sample, rate), rtol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_learnt_covariance_is_read_at_each_use(mode):
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    with mode():
        bm = gaussian(lambda s, t: scale**2 * torch.minimum(s, t))
    scale.data.fill_(3)
    assert_close(bm(1.0), 3 * gaussian()(1.0), rtol=0)
    assert_close(torch.autograd.grad(bm(1.0).sum(), scale)[0], gaussian()(1.0).sum(), rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gaussian(lambda s, t: (s - t).abs()), "indefinite"),
        (lambda: gaussian(lambda s, t: torch.minimum(s, t) - 1), "indefinite"),
        (lambda: gaussian(lambda s, t: s + 2 * t), "symmetric"),
        (lambda: gaussian(lambda s, t: 1 / (s * t)), "not finite"),
        (lambda: gaussian(lambda s, t: s), r"shape \(9, 9\)"),
        (lambda: gaussian(lambda s, t: (s * t).float()), "float32"),
        (lambda: gaussian(torch.eye(9)), "function"),
        (lambda: gaussian()(0.3), r"t=0\.3.*0\.25"),
        (lambda: gaussian(riemann_liouville_covariance(0.3), t0=-1.0), "t0 >= 0"),
        (lambda: bifractional_covariance(0.3, 1.5), r"`k`.*1\.5"),
        (lambda: riemann_liouville_covariance(1.0), r"`hurst`.*1\.0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
