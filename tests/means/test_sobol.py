import math

import numpy as np
import pytest
import torch
from equations import F64, assert_close, fbm, geometric, ones
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchrough
from torchrough.drivers.leading import Leading
from torchrough.drivers.polygonal_path import with_driver


def volterra(size, hurst=(0.1, 0.5), dt=1 / 24, correlation=-0.7):
    return torchrough.VolterraDriver(0, 1, size, F64, entropy=7, dt=dt, hurst=hurst, correlation=correlation)


def gaussian(size, covariance=lambda s, t: torch.exp(-4 * (s - t).abs()), dt=1 / 24):
    return torchrough.GaussianDriver(covariance, 0, 1, size, F64, entropy=7, dt=dt)


MAKERS = {
    "fbm": lambda size: fbm(size, [0.2, 0.8], 1 / 24),
    "correlated": lambda size: fbm(size, 0.3, 1 / 24, correlation=0.6),
    "refined": lambda size: fbm(size, 0.3, 1 / 3).refine(8),
    "volterra": volterra,
    "gaussian": gaussian,
    "rank_two": lambda size: gaussian(size, lambda s, t: torch.cos(9 * (s - t))),
}
every_driver = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def estimate(statistic, bm, paths, sobol=True):
    return torchrough.monte_carlo(statistic, bm, paths, sobol=sobol, progress=False)


def values_of(bm):
    return bm.increments(bm.grid).cumsum(0).transpose(0, 1)


@pytest.mark.slow
@every_driver
def test_each_path_keeps_its_law(make):
    def products(bm):
        steps = bm.increments(bm.grid).transpose(0, 1).flatten(1)
        return torch.cat([steps, (steps[:, ::5, None] * steps[:, None]).flatten(1), steps**4], dim=1)

    (mean, _), (plain, error) = (estimate(products, make((4096, 2)), 2**15, sobol) for sobol in (True, False))
    assert ((mean - plain).abs() < 6 * error).all()
    assert ((mean - plain) / error).square().mean() < 3


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.9])
def test_the_components_are_the_leading_ones(hurst):
    """A unit value of one component moves the path by its eigenvector, times the root of its eigenvalue."""
    bm = fbm((16, 1), hurst, 1 / 200)

    def paths(normals):
        return values_of(with_driver(bm, bm._driver.other_paths(0, 0, 16, leading=Leading(normals[:, None], {}))))

    moves, t = (paths(np.eye(16)) - paths(np.zeros((16, 16))))[..., 0], bm.grid[1:]
    covariance = (t ** (2 * hurst) + t[:, None] ** (2 * hurst) - (t - t[:, None]).abs() ** (2 * hurst)) / 2
    assert_close(moves.square().sum(1), torch.linalg.eigvalsh(covariance).flip(0)[:16], 0, rtol=0.05)


@every_driver
def test_the_error_falls(make):
    errors = [estimate(lambda bm: values_of(bm).mean(1).cos(), make((4096, 2)), 2**14, x)[1] for x in (True, False)]
    assert (errors[0] < errors[1] / 4).all()


@given(st.sampled_from(list(MAKERS.values())), st.integers(1, 70), st.integers(2, 100))
def test_the_batch_size_changes_nothing(make, batch, paths):
    small, whole = (tuple(estimate(lambda bm: values_of(bm).sin(), make((n, 2)), paths)) for n in (batch, paths))
    assert_close(small, whole, 1e-9)


def geometric_asian_call(hurst, cells):
    t = np.arange(1, cells + 1) / cells
    spread = np.sqrt(np.mean(t ** (2 * hurst) - abs(t - t[:, None]) ** (2 * hurst) / 2))
    return math.exp(spread**2 / 2) * stats.norm.cdf(spread) - 0.5


@pytest.mark.parametrize("paths", [1000, pytest.param(2**14, marks=pytest.mark.slow)])
def test_the_error_covers_closed_forms(paths):
    def statistic(bm):
        path = values_of(bm)[..., 0]
        return torch.stack([(path.mean(1).exp() - 1).relu(), path[:, -1] > 1, path[:, 7] ** 2], dim=1)

    truth = torch.tensor([geometric_asian_call(0.3, 32), stats.norm.sf(1), 0.25**0.6], dtype=F64)
    runs = [estimate(statistic, fbm((paths, 1), 0.3, 1 / 32, first_path=seed), paths) for seed in range(100)]
    scores = torch.stack([(mean - truth) / error for mean, error in runs])
    assert ((scores.abs() < 2).double().mean(0) > 0.85).all()
    assert (scores.abs().median(0).values > 0.4).all()
    errors = torch.stack([mean - truth for mean, _ in runs])
    assert (errors.mean(0).abs() < 3.5 * errors.std(0) / 10).all()


def test_scrambles_that_agree_still_give_an_error():
    level = stats.norm.isf(5.01 / 64)  # each scramble's 64 points nearly always put five beyond it
    mean, error = estimate(lambda bm: bm(0, 1) > level, fbm((1024, 1), dt=1), 2048)
    assert mean == 5 / 64 and abs(mean - 5.01 / 64) < error


def test_a_statistic_may_fix_or_refine_the_grid():
    def end(bm):
        return torchrough.rdeint(geometric("ito"), ones(*bm.shape), [0, 0.33, 1], bm, dt=1 / 64)[-1]

    for dt in (None, 1 / 4):
        mean, error = estimate(end, fbm((4096, 1), 0.5, dt), 2**14)
        assert abs(mean - 1) < 4 * error < 0.015


@pytest.mark.parametrize("make", [fbm, volterra])
def test_the_derivative_in_h_has_its_mean(make):
    """E X(1/4)² is (1/4)^2H."""

    def slope(chunk):
        with torch.enable_grad():
            squares = chunk(0, 0.25).square()
            return torch.autograd.grad(squares.mean(), hurst)[0].expand(chunk.shape[0])

    hurst = torch.tensor(0.3, dtype=F64, requires_grad=True)
    mean, _ = estimate(slope, make((2**14, 1), hurst, 1 / 32, correlation=None), 2**14)
    assert mean == pytest.approx(2 * math.log(0.25) * 0.25**0.6, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("make", [fbm, volterra])
def test_a_long_grid_needs_no_dense_matrix(make):
    mean, error = estimate(lambda bm: bm(0, 1), make((32, 1), 0.3, 2**-15, correlation=None), 64)
    assert abs(mean) < 4 * error


def test_a_mean_inside_a_statistic_draws_its_own_paths():
    def inner(bm):
        return estimate(values_of, bm, 8, sobol=False).mean[-1] + 0 * bm(0, 1)

    assert_close(estimate(inner, fbm((8, 1), dt=0.25), 8).mean, fbm((8, 1), dt=0.25)(0, 1).mean(0))


def test_bad_input():
    with pytest.raises(ValueError, match="`sobol` must be True or False"):
        estimate(values_of, fbm((4, 1), dt=1), 8, sobol=16)
    with pytest.raises(ValueError, match="30,000 channels of Sobol points"):
        estimate(values_of, fbm((4, 30_000), dt=1), 8)
