"""The data come from a Cholesky factor of the textbook covariance, and the likelihoods from dense matrices."""

import numpy as np
import pandas as pd
import pytest
import torch
from equations import F64, assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, linalg, optimize

from torchrough import estimate_hurst
from torchrough.estimation import cosine_law

at_edges = pytest.mark.filterwarnings("ignore:H is at the edge")


def covariance(hurst, count, noise=0.0):
    """Of the increments."""
    lags = np.arange(count)
    column = ((lags + 1) ** (2 * hurst) + abs(lags - 1) ** (2 * hurst)) / 2 - lags ** (2 * hurst)
    return linalg.toeplitz(column + noise**2 * (2 * (lags == 0) - (lags == 1)))


def paths(hurst, count, batch, noise=0.0, seed=0):
    normals = np.random.default_rng([seed, count, round(1e4 * hurst)]).standard_normal((2, batch, count + 1))
    steps = normals[0, :, 1:] @ np.linalg.cholesky(covariance(hurst, count)).T
    return (np.pad(steps.cumsum(1), [(0, 0), (1, 0)]) + noise * normals[1])[..., None]


def profile(series, hurst, noise=0.0):
    """The deviance, and the most likely scale."""
    factor = np.linalg.cholesky(covariance(hurst, len(series) - 1, noise))
    variance = np.mean(linalg.solve_triangular(factor, np.diff(series), lower=True) ** 2)
    return len(factor) * np.log(variance) + 2 * np.log(factor.diagonal()).sum(), variance**0.5


def table(result):
    return torch.stack([result.hurst, result.standard_error, result.scale, result.noise]).double()


@pytest.mark.parametrize("length", [8, 101, 900])
@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.8, 0.99])
def test_the_law_of_the_cosine_transform(length, hurst):
    times = np.arange(length)
    truth = fft.dctn(-(abs(times - times[:, None]) ** (2 * hurst)) / 2, norm="ortho")
    for orders in (np.arange(first, min(length, 65), 2) for first in (1, 2)):
        (found,) = cosine_law.covariance(np.array([hurst]), length, orders)
        ratios = linalg.eigvalsh(found, truth[np.ix_(orders, orders)])
        assert ratios == pytest.approx(1, abs=1e-8 if length < 512 else 0.01)
    if length > 512:
        orders, variances = np.arange(65, length - 1, 2), truth.diagonal()
        (found,) = cosine_law.variances(np.array([hurst]), length, orders + 0.5)
        assert found == pytest.approx((variances[orders] + variances[orders + 1]) / 2, rel=0.01)


@pytest.mark.parametrize(("count", "tolerance"), [(30, 0.02), (256, 0.03), (599, 0.4)])
@pytest.mark.parametrize("hurst", [0.2, 0.5, 0.8])
def test_it_is_the_maximum_of_the_likelihood(count, hurst, tolerance):
    series = 3 * paths(hurst, count, 1)[0, :, 0]
    best = optimize.minimize_scalar(lambda h: profile(series, h)[0], bounds=(0.001, 0.999)).x
    result = estimate_hurst(series)
    assert abs(result.hurst - best) < tolerance * result.standard_error
    assert result.scale.item() == pytest.approx(profile(series, best)[1], rel=tolerance / 20)
    assert result.noise == 0


def test_it_is_the_maximum_of_the_likelihood_with_noise():
    series = 2 * paths(0.6, 120, 1, noise=1.0)[0, :, 0]
    best = optimize.minimize(lambda p: profile(series, *p)[0], (0.5, 1), bounds=[(0.01, 0.99), (0, 9)]).x
    scale = profile(series, *best)[1]
    found = table(estimate_hurst(series, noise=True)).flatten()
    assert_close(found[[0, 2, 3]], [best[0], scale, scale * best[1]], 0.003)


@at_edges
@pytest.mark.parametrize(
    ("count", "most"), [(200, 0.0435), pytest.param(1600, 0.015, marks=pytest.mark.slow)], ids=["short", "long"]
)
def test_the_error_with_h_uniform(count, most):
    hursts = np.arange(0.01, 1, 0.02)
    result = estimate_hurst(np.concatenate([paths(hurst, count, 80) for hurst in hursts]))
    errors = result.hurst[:, 0].numpy() - hursts.repeat(80)
    assert np.sqrt(np.mean(errors**2)) < most


@at_edges
@pytest.mark.parametrize(
    ("hurst", "count", "noise"),
    [(0.05, 700, 0), (0.3, 20, 0), (0.5, 300, 0), (0.9, 100, 0), (0.96, 700, 0), (0.3, 400, 0.7), (0.8, 400, 1.5)],
)
def test_the_standard_error_covers_the_truth(hurst, count, noise):
    result = estimate_hurst(paths(hurst, count, 150 if noise else 1000, noise), noise=bool(noise))
    scores = ((result.hurst - hurst) / result.standard_error).abs()
    assert (scores < 2).double().mean() > 0.91 and 0.55 < (scores < 1).double().mean() < 0.82


@pytest.mark.filterwarnings("ignore:A trend seems")
def test_noise_biases_h_unless_it_is_fitted():
    values = paths(0.6, 500, 40, noise=1.0)
    assert estimate_hurst(values).hurst.mean() < 0.4
    assert_close(table(estimate_hurst(values, noise=True)).mean((1, 2))[[0, 2, 3]], [0.6, 1, 1], 0.04, rtol=0)


@given(st.sampled_from([40, 333]), st.floats(-1e4, 1e4), st.sampled_from([1e-170, -0.3, 1e170]), st.floats(1e-3, 50))
def test_level_and_units_change_only_the_scale(count, level, factor, dt):
    values = paths(0.4, count, 2)
    plain, moved = estimate_hurst(values), estimate_hurst(factor * (level + values), dt)
    assert_close(table(moved)[:2], table(plain)[:2], 1e-7)
    assert_close(moved.scale * dt**moved.hurst / abs(factor), plain.scale, 1e-7)


@pytest.mark.parametrize("noise", [False, True])
def test_each_series_and_channel_is_fitted_alone(noise):
    lengths = (50, 401, 50, 402)
    series = [paths(0.5, length, 2, seed=seed)[..., 0].T.copy() for seed, length in enumerate(lengths)]
    series[1][:300, 1] = np.nan
    together = table(estimate_hurst(series, noise=noise))
    for index, channel in np.ndindex(4, 2):
        alone = series[index][:, channel]
        alone = table(estimate_hurst(alone[~np.isnan(alone)], noise=noise))
        assert_close(together[:, index, channel], alone.flatten(), 1e-6)


def test_forms_of_data():
    values = (1000 * paths(0.5, 60, 1)[0, :, 0]).round()
    tensor, whole = torch.tensor(values, requires_grad=True), values.astype(np.int64)
    forms = [
        *(tensor, tensor.float(), values.tolist(), [None, *values], pd.Series(values), pd.DataFrame({"x": values})),
        *(
            whole + 2**62,
            np.ma.masked_invalid([*values, np.nan]),
            torch.nested.as_nested_tensor([tensor[:, None]], layout=torch.jagged),
        ),
    ]
    truth = table(estimate_hurst(values[None, :, None]))
    for form in forms:
        assert_close(table(estimate_hurst(form)), truth, 1e-6)
    assert [estimate_hurst(x).hurst.dtype for x in (values, tensor.float())] == [F64, torch.float32]
    assert torch.equal(tensor, torch.from_numpy(values)) and np.array_equal(values, whole)


def test_a_series_without_information_gets_nan_in_a_batch():
    good = paths(0.5, 40, 1)[0]
    with pytest.warns(UserWarning, match=r"NaN for 3 of 4 series, first `values\[1, :, 0\]`"):
        found = table(estimate_hurst([good, 0 * good + 3, good[:7], np.nan * good]))
    assert_close(found[:, :1], table(estimate_hurst(good[None])), 1e-6)
    assert found[:, 1:].isnan().all()


@pytest.mark.parametrize("count", [200, 1000])
def test_misfits_warn(count):
    series, ramp = paths(0.5, count, 1)[0, :, 0], np.arange(count + 1.0)
    for values in (np.diff(series), series.cumsum(), ramp):
        with pytest.warns(UserWarning, match="edge.*increments.*trend"):
            assert table(estimate_hurst(values)).isfinite().all()
    with pytest.warns(UserWarning, match=r"A trend seems to bias H.* 0\.[345]\d\d without"):
        estimate_hurst(series + 25 * ramp / count**0.5)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones(50), {}, "not constant"),
        (np.arange(5.0), {}, r"length >= 8.*\(1, 5, 1\)"),
        (np.ones((3, 50)), {}, r"values\[\.\.\., None\]"),
        ([*range(9), None, *range(9)], {}, "gaps.*index 9"),
        ([*range(9), np.inf], {}, "infinite"),
        (np.arange(50.0), {"dt": 0}, "`dt` must be positive"),
        (np.arange(50.0), {"noise": 0.1}, "`noise` must be True or False"),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_hurst(values, **options)


def test_vmap_is_refused():
    with pytest.raises(ValueError, match="all series at once"):
        torch.func.vmap(lambda series: estimate_hurst(series).hurst)(torch.randn(2, 50))
