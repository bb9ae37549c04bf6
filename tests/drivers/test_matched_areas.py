import copy
import pickle

import mpmath
import numpy as np
import pytest
import torch
from driver_helpers import small_fbm
from equations import assert_close, coarsened, other_paths
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.special import beta

import torchrough
from torchrough.drivers.fbm import area_law


def matched(size=(3, 2), hurst=0.3, **options):
    return small_fbm(size=size, hurst=hurst, levy_area_approximation="matched", **options)


def area(bm, start, end):
    return bm(start, end, return_A=True)[1]


def carried(bm, plain):
    """The areas of the cells, less the polygon's."""
    return torchrough.log_signature(bm, bm.grid, 2)[..., -1] - torchrough.log_signature(plain, bm.grid, 2)[..., -1]


def variance_of_area(hurst, length=1.0):
    return (hurst / 2 * (beta(2 * hurst, 2 * hurst) + 1 / (4 * hurst - 1)) - 1 / 4) * length ** (4 * hurst)


def variance_of_polygon(hurst, cells):
    lags = np.arange(cells)
    covariance = toeplitz((abs(lags + 1) ** (2 * hurst) - 2 * lags ** (2 * hurst) + abs(lags - 1) ** (2 * hurst)) / 2)
    signs = np.sign(lags - lags[:, None])
    return np.sum(covariance @ signs @ covariance * signs) / 4


def assert_mean(values, truth):
    assert abs(values.mean() - truth) < 4 * values.std() / len(values) ** 0.5


@pytest.mark.parametrize("hurst", [0.2501, 0.26, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75])
def test_every_run_of_cells_makes_up_the_shortfall(hurst):
    covariance = area_law.area_autocovariance(hurst, 900)
    for cells in (1, 2, 3, 17, 900):
        total = toeplitz(covariance[:cells]).sum() + variance_of_polygon(hurst, cells)
        assert total == pytest.approx(variance_of_area(hurst, cells), rel=1e-10)


@pytest.mark.parametrize("hurst", [0.26, 0.4, 0.6, 0.75])
def test_the_expansion_continues_the_sums(hurst):
    lags = np.arange(256, 300)
    sums = area_law.area_autocovariance(hurst, 300)[lags]
    np.testing.assert_allclose(area_law._expansion(2 * hurst, lags.astype(float)), sums, rtol=1e-4)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(0.2500001, 0.75), st.integers(1, 20_000))
def test_the_embedding_is_positive(hurst, half):
    assert (area_law.area_root(hurst, half, 1.0) > 0).all()


def test_the_slope_of_one_cells_variance():
    def variance(h):
        return (h / 2 * (mpmath.beta(2 * h, 2 * h) + 1 / (4 * h - 1)) - 0.25) * mpmath.mpf(0.5) ** (4 * h)

    root, slope = area_law.area_root(0.3, 4, 0.5), area_law.area_root_slope(0.3, 4, 0.5)
    assert np.fft.irfft(2 * root * slope)[0] == pytest.approx(float(mpmath.diff(variance, 0.3)), rel=1e-7)


@pytest.mark.parametrize("hurst", [0.27, 0.5, 0.7])
def test_sampled_areas_have_the_variance_of_fbms(hurst):
    bm = matched((40_000, 3), hurst, t0=2.0, t1=5.0, dt=0.5)
    for start, end in ((2, 5), (3, 3.5), (2.5, 3.5)):
        areas = area(bm, start, end)
        assert_close(areas, -areas.mT, 0)
        for i, j in ((0, 1), (0, 2), (1, 2)):
            assert_mean(areas[:, i, j] ** 2, variance_of_area(hurst, end - start))
        assert_mean(areas[:, 0, 1] * areas[:, 0, 2], 0)


def test_correlated_channels_turn_their_areas_too():
    correlation = torch.tensor([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]], dtype=torch.float64)
    areas = area(matched((40_000, 3), correlation=correlation), 0, 1)
    assert_mean(areas[:, 0, 1] ** 2, (1 - 0.6**2) * variance_of_area(0.3))
    assert_mean(areas[:, 0, 1] * areas[:, 0, 2], (0.2 + 0.6 * 0.3) * variance_of_area(0.3))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 40), min_size=3, max_size=3, unique=True))
def test_chen_on_and_off_the_grid(places):
    bm, (s, u, t) = matched((3, 3)), sorted(place / 40 for place in places)
    (x, first), (y, second) = bm(s, u, return_A=True), bm(u, t, return_A=True)
    cross = x[:, :, None] * y[:, None]
    assert_close(area(bm, s, t), first + second + (cross - cross.mT) / 2, rtol=0)


def test_the_increments_are_those_of_the_plain_driver():
    bm, plain = matched(), small_fbm()
    assert_close(bm.increments(bm.grid), plain.increments(bm.grid), 0)
    assert_close(bm(0.1, 0.7, return_U=True)[1], plain(0.1, 0.7, return_U=True)[1], 0)
    assert (area(bm, 0, 1) - area(plain, 0, 1))[:, 0, 1].abs().min() > 1e-3


def test_areas_belong_to_the_seed_and_the_path():
    whole = area(matched((9, 3)), 0, 1)
    assert_close(area(matched((4, 3), first_path=5), 0, 1), whole[5:], rtol=0)
    assert_close(area(matched((9, 3), dtype=torch.float32), 0, 1), whole.float(), 1e-6, rtol=0)
    others = (carried(matched(entropy=entropy), small_fbm(entropy=entropy)) for entropy in (7, 8))
    assert not torch.allclose(*others)


def test_copies_and_stored_drivers_keep_their_areas():
    bm = matched(entropy=None).refine(2)
    twins = [copy.copy(bm), copy.deepcopy(bm), pickle.loads(pickle.dumps(bm)), bm.to(torch.float32).to(torch.float64)]
    for twin in twins:
        assert twin.levy_area_approximation == "matched"
        assert_close(area(twin, 0.25, 0.9), area(bm, 0.25, 0.9), 0)


def test_refinement_keeps_the_increments_and_the_law_of_the_areas():
    bm = matched((20_000, 2), dt=0.5)
    before = bm.increments([0, 0.5, 1])
    area(bm, 0, 1)
    assert_close(bm.refine(4).increments([0, 0.5, 1]), before, rtol=0)
    for end in (0.125, 1):
        assert_mean(area(bm, 0, end)[:, 0, 1] ** 2, variance_of_area(0.3, end))


@pytest.mark.parametrize("cells", [1, 3, 8])
def test_a_coarsened_driver_has_the_coarse_law_and_stays_close(cells):
    def halved(bm):
        fine = other_paths(bm, 5, 0, 30_000, halvings=1)
        return fine, coarsened(fine)

    (fine, coarse), (plain_fine, plain_coarse) = halved(matched(dt=1 / cells)), halved(small_fbm(dt=1 / cells))
    assert (len(fine.grid), len(coarse.grid)) == (2 * cells + 1, cells + 1)
    assert_close(coarse.increments(coarse.grid), fine.increments(coarse.grid), rtol=0)
    for end in (1 / cells, 1):
        assert_mean(area(coarse, 0, end)[:, 0, 1] ** 2, variance_of_area(0.3, end))
    sums = torch.stack([carried(fine, plain_fine).sum(0), carried(coarse, plain_coarse).sum(0)])
    assert torch.corrcoef(sums)[0, 1] > 0.99


def test_gradients_in_hurst_and_correlation():
    def lifts(hurst, correlation):
        bm = matched((2, 3), hurst, correlation=correlation, dt=0.25)
        ts = [0, 0.3, 1]
        parts = [torchrough.log_signature(bm, ts, 3), torchrough.branched_signature(bm, ts, 3).values]
        return area(bm, 0, 0.75), *(part.sin().sum(2) for part in parts)

    inputs = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.35, 0.3))
    assert torch.autograd.gradcheck(lifts, tuple(inputs), atol=1e-6, rtol=1e-5)


def test_equal_indices_share_the_gradient_of_their_pair():
    each = torch.full((3,), 0.35, dtype=torch.float64, requires_grad=True)
    one = torch.tensor(0.35, dtype=torch.float64, requires_grad=True)
    for hurst in (each, one):
        area(matched((2, 3), hurst), 0, 0.125)[:, 0, 2].square().sum().backward()
    assert_close(each.grad, one.grad * each.new_tensor([0.5, 0, 0.5]), rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hurst": 0.25}, "hurst=0.25, where fBm has no"),
        ({"hurst": 0.8}, "hurst=0.8"),
        ({"hurst": [0.3, 0.4]}, "one Hurst index"),
        ({"size": (2, 2, 2)}, "Flatten"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        matched(**options)


def test_a_learnt_index_that_leaves_the_range_is_refused():
    hurst = torch.tensor(0.3, dtype=torch.float64)
    bm = matched(hurst=hurst)
    before = area(bm, 0, 1)
    hurst.fill_(0.2)
    with pytest.raises(ValueError, match=r"hurst=0\.2"):
        area(bm, 0, 1)
    hurst.fill_(0.3)
    assert_close(area(bm, 0, 1), before, 0)
