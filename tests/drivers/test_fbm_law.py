"""fBm has the exact joint law on its grid, off it, and after refinement."""

from dataclasses import replace
from itertools import pairwise

import mpmath
import numpy as np
import pytest
import torch
from driver_helpers import assert_fbm_law, fbm_covariance, small_fbm, unit_normals
from equations import F64, assert_close, fbm

from torchrough.drivers.fbm.law import autocovariance

HURSTS = (0.05, 0.25, 0.5, 0.7, 0.95)


def assert_law_between(bm, hurst, times, tolerance=1e-10):
    times = sorted(times)
    assert_fbm_law(bm.increments(times)[..., 0], hurst, list(pairwise(times)), tolerance)


@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.5, 0.8, 0.99])
@pytest.mark.parametrize("cells", [1, 2, 7, 13, 37])
def test_grid_covariance_is_exact(hurst, cells):
    with unit_normals():
        bm = fbm((100, 1), hurst, dt=4 / cells, t0=-1.0, t1=3.0)
        assert_law_between(bm, hurst, bm.grid.tolist())


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.9])
def test_the_sampler_of_stored_formats_is_exact(hurst):
    with unit_normals():
        bm = fbm((100, 1), hurst, dt=1 / 13)
        bm._driver.streams = replace(bm._driver.streams, keyed=False, keyed_throughout=False)
        assert_law_between(bm.refine(2), hurst, bm.grid.tolist())


@pytest.mark.parametrize("hurst", [0.5, [0.5, 0.5], [0.5, 0.3]])
def test_brownian_motion_is_the_limit_of_its_neighbours(hurst):
    """Or differences in H with one seed, as an optimiser without gradients takes them, would be garbage at 1/2."""
    bm, nearby = small_fbm(hurst=hurst, dt=1 / 37), small_fbm(hurst=np.add(hurst, 1e-10), dt=1 / 37)
    assert_close(bm.increments(bm.grid), nearby.increments(bm.grid), 1e-9, rtol=0)


@pytest.mark.parametrize("hurst", [0.01, 0.4999, 0.9])
def test_autocovariance_keeps_its_digits_at_long_lags(hurst):
    lags, p = [0, 1, 2, 3, 127, 128, 129, 5000, 65535], 2 * mpmath.mpf(hurst)
    with mpmath.workdps(60):
        expected = [float((abs(k - 1) ** p + (k + 1) ** p) / 2 - k**p) for k in lags]
    np.testing.assert_allclose(autocovariance(np.array([hurst]), 65536)[0, lags], expected, 1e-11, 2e-16)


@pytest.mark.parametrize("hurst", HURSTS)
def test_joint_law_of_grid_off_grid_and_refined_values(hurst):
    # The first refinement absorbs 0.5625 and 0.3125, the second 1/48, and the others stay off the grid.
    stages = [(0.77, 0.5625, 0.03, 0.78, 0.3125), (1 / 48, 0.775, 0.999), (0.41, 0.7701)]
    with unit_normals():
        bm, drawn = fbm((250, 1), hurst, dt=1 / 8), {}
        for times, factor in zip(stages, (2, 3, 1), strict=True):
            drawn |= {t: bm(t) for t in (*times, *bm.grid.tolist())}
            assert bm.refine(factor) is bm
        assert len(bm.grid) == 49
        for t, value in drawn.items():
            assert_close(bm(t), value, rtol=0)
        assert_law_between(bm, hurst, [*bm.grid.tolist(), 0.77, 0.03, 0.78, 0.775, 0.999, 0.41, 0.7701])


@pytest.mark.parametrize("hurst", HURSTS)
def test_points_very_close_together(hurst):
    times = [0.3, 0.3 + 1e-8, 0.3 + 3e-8, 0.3 + 1e-4, 0.5 + 1e-8]
    with unit_normals():
        bm = fbm((100, 1), hurst, dt=1 / 8)
        for t in times:
            bm(t)
        assert_law_between(bm.refine(3), hurst, [0, 0.5, 1, *times], 1e-6)


@pytest.mark.parametrize("hurst", [0.05, 0.95])
def test_long_grid_with_many_points_drawn_in_blocks(hurst, monkeypatch):
    monkeypatch.setattr("torchrough.drivers.fbm.points._BLOCK_VALUES", 2000)
    times = np.linspace(0, 1, 24).tolist()
    with unit_normals():
        bm = fbm((1900, 1), hurst, dt=1 / 300)
        before = bm.increments(times)
        assert_close(bm.refine(2).increments(times), before, rtol=0)
        assert_law_between(bm, hurst, [*times, 1 / 600, 26 / 600, 27 / 600, 599 / 600])


def test_each_channel_has_its_own_index_and_is_independent():
    times = [0, 0.125, 0.3, 0.5625, 1]
    with unit_normals():
        bm = fbm((150, 2), [0.2, 0.8], dt=1 / 8)
        bm(0.3)
        x = bm.refine(2).increments(times)
    assert_fbm_law(x[..., 0], 0.2, list(pairwise(times)))
    assert_fbm_law(x[..., 1], 0.8, list(pairwise(times)))
    assert_close(x[..., 0] @ x[..., 1].T, torch.zeros(4, 4, dtype=F64), rtol=0)
    assert bm._driver.law().hursts == (0.2, 0.8)


@pytest.mark.parametrize("rho", [-0.7, 1.0, -1, [[1, 0.4], [0.4, 1]]])
def test_correlation(rho):
    times = [0, 0.125, 0.3, 1]
    with unit_normals():
        x = fbm((60, 2), 0.3, dt=1 / 8, correlation=rho).increments(times)
    expected = fbm_covariance(0.3, list(pairwise(times)))
    assert_close(x[..., 0] @ x[..., 1].T, (0.4 if isinstance(rho, list) else rho) * expected, rtol=0)
    for channel in x.unbind(-1):
        assert_close(channel @ channel.T, expected, rtol=0)


def test_law_with_the_real_random_numbers():
    times, paths = [0, 0.25, 0.5, 1.3, 1.4, 4], 40_000
    bm = fbm((paths, 2), 0.3, dt=1 / 2, t1=4.0)
    bm(1.3)
    x = bm.refine(2).increments(times)
    assert_close(
        torch.einsum("apc,bpc->ab", x, x) / (2 * paths), fbm_covariance(0.3, list(pairwise(times))), 0.03, rtol=0
    )
    end = x.sum(0)
    assert float(end.var()) == pytest.approx(2.297, rel=0.02)
    assert float((end**4).mean() / end.var() ** 2) == pytest.approx(3, abs=0.1)
    assert abs(float(end.prod(1).mean())) < 0.05
    assert len(end.unique()) == 2 * paths
