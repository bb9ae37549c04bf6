"""The law of `VolterraDriver`, against the exact integrals and without sampling error."""

import numpy as np
import pytest
import torch
from equations import assert_close, coarsened, other_paths
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from volterra_helpers import cells_of, covariance_of, exact_covariance, volterra

HURSTS = np.array([0.001, 0.01, 0.04, 0.07, 0.12, 0.2, 0.3, 0.49, 0.5, 0.6, 0.75, 0.9, 0.9999])
LAWS = [
    ([0.07, 0.5], -0.9),
    ([0.5, 0.07], 1.0),
    ([0.1, 0.1], -1.0),
    ([0.1, 0.8], None),
    ([0.1, 0.3, 0.5], [[1, 1, -0.6], [1, 1, -0.6], [-0.6, -0.6, 1]]),
]


def correlation_errors(hurst, correlation, cells, t0=0.0, t1=1.0):
    found = covariance_of(hurst, correlation, cells, t0=t0, t1=t1)
    times = np.arange(1, cells + 1) * ((t1 - t0) / cells)
    deviations = times[:, None] ** np.array(hurst)
    return np.abs(found - exact_covariance(hurst, correlation, times)) / deviations[..., None, None] / deviations


def test_the_closed_form_is_the_integral():
    covariance = exact_covariance([0.07, 0.8], -0.5, np.array([0.3, 1.0]))
    for channel, (own, other) in enumerate([(0.07, 0.8), (0.8, 0.07)]):
        integral = quad(lambda u, h=other: (1 - u) ** (h - 0.5), 0, 0.3, weight="alg", wvar=(0, own - 0.5))[0]
        assert covariance[0, channel, 1, 1 - channel] == pytest.approx(-np.sqrt(own * other) * integral, rel=1e-9)


def test_the_stated_errors_hold_for_every_pair_of_indices_on_one_brownian_motion():
    errors = correlation_errors(HURSTS, 1.0, 40)
    worst, rough = errors.max(axis=(0, 2)), HURSTS <= 0.5
    assert np.einsum("sisi->si", errors).max() < 1e-12
    assert worst.diagonal()[HURSTS <= 0.75].max() < 0.001
    assert worst.diagonal().max() < 0.003
    assert worst[HURSTS == 0.5].max() < 0.001
    assert worst[rough][:, rough].max() < 0.005
    assert worst.max() < 0.008


def test_the_error_in_covariance_falls_with_the_spacing():
    hurst = np.array([0.03, 0.2, 0.5])
    for cells in (16, 128):
        exact = exact_covariance(hurst, 1.0, np.arange(1, cells + 1) / cells)
        errors = np.abs(covariance_of(hurst, 1.0, cells) - exact).max(axis=(0, 2))
        assert (errors < 0.006 * cells ** -(hurst + hurst[:, None])).all()


@given(
    st.lists(st.floats(0.01, 0.99) | st.just(0.5), min_size=2, max_size=2),
    st.floats(-1, 1),
    st.integers(1, 23),
    st.sampled_from([(0.0, 1e-6), (-3.0, 0.5), (1000.0, 1250.0)]),
)
def test_any_law_on_any_span(hurst, correlation, cells, span):
    errors = correlation_errors(hurst, correlation, cells, *span)
    assert np.einsum("sisi->si", errors).max() < 1e-12
    assert errors.max() < 0.008


@pytest.mark.parametrize(("hurst", "correlation"), LAWS)
def test_the_first_cell_is_exact_and_the_rest_close(hurst, correlation):
    errors = correlation_errors(hurst, correlation, 11)
    assert errors[0, :, 0].max() < 1e-12
    assert errors.max() < 0.005


def test_a_brownian_increment_is_independent_of_every_channel_s_past():
    with_increments = np.diff(covariance_of([0.07, 0.5, 0.8], 0.6, 12)[..., 1], axis=2, prepend=0)
    assert np.abs(np.triu(with_increments.swapaxes(0, 1), 1)).max() < 1e-14
    np.testing.assert_allclose(with_increments[:, 1], np.tri(12) / 12, rtol=0, atol=1e-14)


def test_a_longer_span_goes_on_with_the_same_path():
    assert_close(cells_of(volterra(t1=3.0, dt=1 / 8))[:8], cells_of(volterra()), rtol=0)


def test_a_perfect_correlation_gives_one_path():
    cells = cells_of(volterra(hurst=[0.1, 0.1], correlation=-1))
    assert_close(cells[..., 0], -cells[..., 1], rtol=0)


def test_drawn_normals_give_the_law_too():
    values = cells_of(volterra((20_000, 2), dt=1 / 16)).cumsum(0)[[0, 7, 15]]
    times = np.array([1, 8, 16]) / 16
    assert_close(
        torch.einsum("spi,tpk->sitk", values, values) / 20_000, exact_covariance([0.1, 0.5], -0.7, times), 0.04, rtol=0
    )


@pytest.mark.parametrize("coarsenings", [1, 2])
@pytest.mark.parametrize(("hurst", "correlation"), LAWS)
def test_a_coarsened_driver_has_exactly_the_law_of_its_grid(hurst, correlation, coarsenings):
    found = covariance_of(hurst, correlation, 5, coarsenings)
    np.testing.assert_allclose(found, covariance_of(hurst, correlation, 5), rtol=0, atol=1e-13)


@pytest.mark.parametrize(("hurst", "correlation"), LAWS)
def test_a_coarsened_driver_stays_close_to_the_finer_paths(hurst, correlation):
    fine = other_paths(volterra((3, len(hurst)), hurst, correlation=correlation), 1, 0, 500, halvings=2)
    coarse = coarsened(fine)
    assert (len(fine.grid), len(coarse.grid)) == (33, 17)
    gaps = (fine.increments(coarse.grid) - cells_of(coarse)).cumsum(0).square().mean((0, 1)).sqrt()
    assert (gaps < torch.tensor([1e-14 if h == 0.5 else 0.1 * 16**-h for h in hurst])).all()
