import pytest
import torch
from driver_helpers import fbm_covariance
from equations import F32, F64, assert_close, fbm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats


def covariance_on(bm, hurst):
    t, power = bm.grid, 2 * hurst
    return -((t - t[:, None]).abs() ** power).diff(dim=0).diff(dim=1) / 2


def normal_log_density(covariance, rows):
    return torch.as_tensor(stats.multivariate_normal(cov=covariance).logpdf(rows)).reshape(-1)


@given(st.floats(0.02, 0.98), st.sampled_from([1, 2, 64, 65, 150]), st.floats(0.1, 30), st.floats(-0.9, 0.9))
def test_it_is_the_gaussian_density(hurst, cells, span, correlation):
    bm = fbm((3, 2), hurst, span / cells, 1 + span, t0=1, correlation=correlation)
    increments = 1.2 * bm.increments(bm.grid)
    joint = torch.kron(covariance_on(bm, hurst), torch.tensor([[1, correlation], [correlation, 1]], dtype=F64))
    assert_close(bm.log_prob(increments), normal_log_density(joint, increments.transpose(0, 1).flatten(1)), 1e-8)


@pytest.mark.parametrize("shape", [(2,), (70, 1), (70, 2)])
def test_an_h_for_each_channel_or_path(shape):
    hursts = 0.1 + 0.8 * torch.rand(shape, dtype=F64)
    bm, increments = fbm((70, 2), hursts, 0.25), torch.randn(4, 70, 2, dtype=F64)
    found = bm.log_prob(increments)
    for path in (0, 33, 69):
        laws = (covariance_on(bm, hurst) for hurst in hursts.expand(70, 2)[path])
        assert_close(found[path], sum(map(normal_log_density, laws, increments[:, path].T))[0], 1e-10)


@pytest.mark.parametrize(("hurst", "correlation"), [(0.3, 0.4), (0.5, -0.2), ([0.2, 0.7], None), ([[0.2], [0.7]], 0.3)])
def test_gradients(hurst, correlation):
    def density(increments, hurst, correlation=None):
        return fbm((2, 2), hurst, 1 / 70, correlation=correlation).log_prob(increments)

    given = (torch.randn(70, 2, 2) / 4).tolist(), hurst, *([] if correlation is None else [correlation])
    inputs = [torch.tensor(x, dtype=F64, requires_grad=True) for x in given]
    assert torch.autograd.gradcheck(density, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.slow
def test_a_long_grid_needs_no_dense_matrix():
    """One would take 7 GB. Under the true law, the squares that the density sums are χ² with a degree for each cell."""
    bm = fbm((2, 1), 0.2, 1, 30_000)
    increments = bm.increments(bm.grid)
    squares = 2 * (bm.log_prob(0 * increments[:, :1]) - bm.log_prob(increments))
    assert (squares - 30_000).abs().max() < 4 * 60_000**0.5


@pytest.mark.parametrize("size", [(), (3,), (3, 2, 2)])
def test_other_shapes_and_a_refined_grid(size):
    bm = fbm(size, 0.3, 0.5, dtype=F32).refine(2)
    increments, intervals = bm.increments(bm.grid), bm.grid.unfold(0, 2, 1).tolist()
    each = normal_log_density(fbm_covariance(0.3, intervals), increments.reshape(4, -1).T)
    assert_close(bm.log_prob(increments), each.reshape(*size[:1], -1).sum(-1).float(), 1e-6)


@pytest.mark.parametrize(
    ("bm", "increments", "message"),
    [
        (fbm((3, 1)), torch.zeros(4, 3, 1), "Make the driver with `dt`"),
        (fbm((3, 1), dt=0.25), torch.zeros(5, 3, 1), r"\(4, 3, 1\).*\(5, 3, 1\).*diff"),
        (fbm((3, 1), dt=0.25), torch.zeros(4, 3), "shape"),
        (fbm((3, 1), torch.rand(3, 1), 0.25), torch.zeros(4, 2, 1), "shape"),
        (fbm((3, 1), dt=0.25), torch.zeros(4, 3, 1) / 0, "missing or infinite"),
        (fbm((3, 2), dt=0.25, correlation=1.0), torch.zeros(4, 3, 2), "singular"),
        (fbm((3, 1), dt=0.25).given([1], [[[0.0]]]), torch.zeros(4, 3, 1), "has no `log_prob`"),
    ],
)
def test_bad_input(bm, increments, message):
    with pytest.raises(ValueError, match=message):
        bm.log_prob(increments)
