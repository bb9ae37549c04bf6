"""Grids of more than 65,536 cells, whose transforms take four steps."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from driver_helpers import assert_fbm_law, sampling_with, unit_normals
from equations import F64, assert_close, fbm
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import fft, linalg
from test_sampler_native import WIDTHS, both_ways, native, threads  # noqa: F401
from volterra_helpers import cells_of, volterra

from torchrough.drivers.fbm import noise, toeplitz
from torchrough.drivers.fbm.law import autocovariance
from torchrough.drivers.hybrid import weights
from torchrough.drivers.sampler import long_causal
from torchrough.drivers.sampler.four_step import LongCirculant
from torchrough.drivers.sampler.four_step_plan import count_points
from torchrough.drivers.sampler.keys import Keys
from torchrough.drivers.sampler.stationary import laws_by_channel, stationary_noise
from torchrough.drivers.sampler.white import white_noise
from torchrough.drivers.streams import Streams

pytestmark = pytest.mark.native
LONG = 70_001


@pytest.fixture
def all_are_long(monkeypatch):
    for module in (noise, toeplitz, weights):
        monkeypatch.setattr(module, "LONGEST_SHORT_SERIES", 0)
    monkeypatch.setattr("torchrough.drivers.sampler.kept._MOST_VALUES", 0)


@WIDTHS
@settings(max_examples=8)
@given(st.integers(1, 9000), st.booleans(), st.booleans())
@example(1, True, False)
@example(256, True, False)
@example(3840, False, True)
def test_products_equal_the_dense_matrix_and_the_twin(flags, count, symmetric, transposed):
    random, laws = np.random.default_rng(count), np.array([1, 0, 1])
    columns, values = random.normal(size=(2, count)), random.normal(size=(3, count))

    def product():
        out = np.empty_like(values)
        LongCirculant.of_columns(columns, count_points(count), symmetric).multiply(out, values, laws, transposed)
        return out

    fast, plain = both_ways(product, flags)
    assert np.array_equal(fast, plain)
    for found, column, row in zip(fast, columns[laws], values, strict=True):
        sides = column, column if symmetric else column * (np.arange(count) == 0)
        expected = linalg.matmul_toeplitz(sides[:: -1 if transposed else 1], row)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * count**0.5)


@WIDTHS
@pytest.mark.parametrize(("paths", "channels", "count"), [(1, 1, 256), (5, 2, 1501)])
def test_filtered_normals(flags, paths, channels, count):
    keys, points = Keys(Streams(2**70, 3, paths, channels)), count_points(count)
    columns, laws = np.random.default_rng(0).normal(size=(channels, points + 1)), laws_by_channel(keys, channels)
    fast, plain = both_ways(
        lambda: stationary_noise(LongCirculant.of_columns(columns, points, True), keys, laws, count), flags
    )
    assert np.array_equal(fast, plain)
    white = white_noise(keys.rows(0, 2 * points), keys.series.T, np.ones(2 * points))
    expected = fft.irfft(fft.rfft(white, axis=0) * fft.dct(columns, 1).T[..., None], axis=0)[:count]
    np.testing.assert_allclose(fast, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("hurst", [0.05, 0.95])
def test_exact_law_through_a_refinement(hurst, all_are_long, monkeypatch):
    monkeypatch.setattr(noise, "LONGEST_SHORT_SERIES", 8)  # so that the test needs 520 paths
    with unit_normals():
        bm = fbm((520, 1), hurst, dt=1 / 4).refine(3)
        times = bm.grid.tolist()
        assert_fbm_law(bm.increments(times)[..., 0], hurst, list(itertools.pairwise(times)))


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.7])
def test_a_long_path_has_the_autocovariance_before_and_after_refinement(hurst):
    with sampling_with(native()):
        bm = fbm((2, 1), hurst, dt=1 / LONG)
        coarse, fine = bm.increments(bm.grid), bm.refine(2).increments(bm.grid)
    assert_close(fine[0::2] + fine[1::2], coarse, 1e-14)
    for cells in (coarse, fine):
        x = cells[..., 0] * len(cells) ** hurst
        found = [float((x[lag:] * x[: len(x) - lag]).mean()) for lag in range(4)]
        expected = [(abs(k - 1) ** (2 * hurst) - 2 * k ** (2 * hurst) + (k + 1) ** (2 * hurst)) / 2 for k in range(4)]
        assert found == pytest.approx(expected, abs=0.025)


def test_the_inverse_of_a_long_covariance():
    hurst, x = np.array([0.2, 0.8]), np.random.default_rng(0).normal(size=(1, 2, LONG))
    with sampling_with(native()):
        solved = toeplitz.GridCovariance(hurst, LONG).solve(x)
    for law, column in enumerate(autocovariance(hurst, LONG)):
        np.testing.assert_allclose(linalg.matmul_toeplitz(column, solved[0, law]), x[0, law], rtol=0, atol=1e-7)


@pytest.mark.parametrize("make", [fbm, volterra])
def test_a_path_has_the_same_bits_in_any_batch_on_any_threads(make, threads):  # noqa: F811
    def draw(paths, first_path=0):
        return cells_of(make((paths, 2), hurst=[0.3, 0.5], dt=1 / LONG, first_path=first_path))

    threads(3)
    with sampling_with(native()):
        whole = draw(5)
    threads(1)
    for way in both_ways(lambda: draw(1, 4)):
        assert torch.equal(way, whole[:, 4:])


@pytest.mark.parametrize("correlation", [None, -0.7])
def test_volterra_paths_and_gradients_are_those_of_the_short_transform(correlation, request, monkeypatch):
    def draw():
        hurst = torch.tensor([0.1, 0.5], dtype=F64, requires_grad=True)
        bm = volterra((70, 2), hurst=hurst, dt=1 / 2500, correlation=correlation)
        cells, coarse = cells_of(bm), bm._driver.coarsened()
        return cells, torch.autograd.grad(cells.sin().sum(), hurst)[0], coarse.own_increments(coarse.grid())

    with sampling_with(native()):
        short = draw()
        request.getfixturevalue("all_are_long")
        monkeypatch.setattr(weights, "_BLOCK_LAGS", 999)
        monkeypatch.setattr(long_causal, "_BLOCK_VALUES", 1)
        assert_close(draw(), short, 1e-11)


def test_the_gradient_in_hurst(all_are_long):
    def cells(hurst):
        return fbm((2, 2), hurst, dt=1 / 4).refine(2).increments([0, 0.125, 0.3, 1])

    with sampling_with(native()):
        assert torch.autograd.gradcheck(cells, torch.tensor([0.3, 0.5], dtype=F64, requires_grad=True))


def test_a_driver_of_format_2_draws_its_own_values_again():
    """The values are those of release 81f3f2e."""
    bm = fbm((1, 1), torch.tensor(0.3, dtype=F64), dt=1 / LONG)
    bm._driver.streams = replace(bm._driver.streams, keyed_throughout=False)
    state = bm.refine(2).__getstate__()
    bm.__setstate__({**state, "format": 2, "streams": state["streams"][:5]})
    loaded = pickle.loads(pickle.dumps(bm))
    loaded.hurst.requires_grad_()
    assert_close(
        loaded.increments(loaded.grid[:3]).flatten(),
        torch.tensor([0.015009085385469075, 0.020935553754647097], dtype=F64),
        1e-12,
    )
