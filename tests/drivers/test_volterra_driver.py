"""`VolterraDriver` as a driver: seeds, copies, gradients, its grid and its refusals."""

import copy
import io
import math
import pickle
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torchsde
from equations import F64, assert_close, coarsened
from volterra_helpers import cells_of, volterra

import torchrough
from torchrough.drivers.hybrid.sample import Sample

ADDITIVE = SimpleNamespace(
    noise_type="diagonal", sde_type="stratonovich", f=lambda t, y: 0 * y, g=lambda t, y: torch.ones_like(y)
)


def solve(bm, ts=(0.0, 0.5, 1.0), method="heun", **options):
    y0 = torch.zeros(bm.shape, dtype=bm.dtype)
    return torchsde.sdeint(ADDITIVE, y0, torch.as_tensor(ts, dtype=bm.dtype), bm=bm, method=method, **options)


def learnt(value):
    return torch.tensor(value, dtype=F64, requires_grad=True)


def through_torch_save(bm):
    torch.save(bm, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=False)


@pytest.mark.parametrize("correlation", [None, -0.7])
def test_a_path_depends_on_its_seed_and_index_alone(correlation):
    whole = cells_of(volterra((50, 2), correlation=correlation))
    assert torch.equal(cells_of(volterra((7, 2), correlation=correlation, first_path=40)), whole[:, 40:47])
    assert torch.equal(cells_of(volterra((50, 2), correlation=correlation, dtype=torch.float32)), whole.float())
    assert not torch.equal(cells_of(volterra((50, 2), correlation=correlation, entropy=8)), whole)


def test_without_entropy_torch_s_seed_repeats_it():
    def draw():
        torch.manual_seed(3)
        return cells_of(volterra(entropy=None))

    assert torch.equal(draw(), draw())


@pytest.mark.parametrize("size", [(), (5,), (5, 1), (5, 3, 2)])
def test_other_shapes(size):
    assert cells_of(volterra(size, 0.2, correlation=None)).shape == (8, *size)


def test_only_the_last_axis_is_correlated():
    ends = volterra((4000, 2, 2), correlation=1.0, hurst=[0.5, 0.5])(1.0).flatten(1)
    expected = torch.block_diag(torch.ones(2, 2), torch.ones(2, 2)).to(ends.dtype)
    assert_close(torch.corrcoef(ends.T), expected, 0.06, rtol=0)


def test_a_move_from_float32_loses_no_digits():
    bm = volterra(dtype=torch.float32)
    rounded = cells_of(bm)
    assert torch.equal(cells_of(bm.to(F64)), cells_of(volterra()))
    assert torch.equal(cells_of(bm), rounded)
    assert bm.to("meta")(0.5).is_meta


@pytest.mark.parametrize("hurst", [[0.1, 0.5], learnt([0.1, 0.5])])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_overwriting_a_result_leaves_the_driver_alone(dtype, hurst):
    bm = volterra(dtype=dtype, hurst=hurst)
    expected = cells_of(bm).clone()
    cells_of(bm).zero_()
    assert torch.equal(cells_of(bm), expected)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda bm: pickle.loads(pickle.dumps(bm)), through_torch_save])
def test_a_copy_is_the_same_path_with_the_same_gradient(clone):
    for bm in (volterra(hurst=learnt([0.1, 0.5])), coarsened(volterra(hurst=learnt(0.2)))):
        twin = clone(bm)
        assert repr(twin) == repr(bm)
        assert torch.equal(cells_of(twin), cells_of(bm))
        assert_close(
            *(torch.autograd.grad(driver(0.5).square().sum(), driver.hurst)[0] for driver in (twin, bm)), rtol=0
        )
    assert torch.equal(clone(volterra(dt=None))(0.25), volterra(dt=None)(0.25))


def test_a_stored_driver_reads_its_values_and_not_its_seed():
    bm = volterra(hurst=learnt([0.1, 0.5]), dtype=torch.float32)
    expected, stored = cells_of(bm), pickle.dumps(bm)
    with mock.patch.object(Sample, "drawn", side_effect=AssertionError):
        assert torch.equal(cells_of(pickle.loads(stored)), expected)
        assert_close(cells_of(pickle.loads(stored).to(F64)), expected.double(), 1e-6, rtol=0)


def test_monte_carlo_finds_the_covariance_in_any_chunks():
    def estimate(chunk):
        return torchrough.monte_carlo(lambda bm: bm(1.0).prod(1), volterra((chunk, 2)), 6000, progress=False)

    mean, error = estimate(2500)
    assert abs(mean - -0.7 * 0.2**0.5 / 0.6) < 4 * error
    assert_close(estimate(6000).mean, mean, rtol=0)


@pytest.mark.parametrize(
    ("hurst", "correlation"), [(0.2, 0.4), ([0.07, 0.5], -0.9), ([0.5, 0.8], 0.0), ([0.3, 0.3], 0.5)]
)
def test_gradients_in_both(hurst, correlation):
    def cells(hurst, correlation):
        return volterra((2, 2, 2), hurst, correlation=correlation, dt=0.1).increments([0.1, 0.2, 1.0])

    assert torch.autograd.gradcheck(cells, (learnt(hurst), learnt(correlation)), check_forward_ad=True)


@pytest.mark.parametrize("correlation", [None, 1.0, -1.0])
def test_gradients_in_a_stacked_index(correlation):
    def cells(hurst):
        return cells_of(volterra(hurst=torch.stack([hurst, torch.tensor(0.5)]), correlation=correlation))

    assert torch.autograd.gradcheck(cells, learnt(0.1))


def test_gradients_in_a_matrix_on_a_coarsened_grid():
    matrix = torch.eye(3, dtype=F64)
    bm = coarsened(volterra((2, 3), [0.1, 0.3, 0.5], correlation=matrix.requires_grad_()))

    def cells(entries):
        upper = torch.zeros(3, 3, dtype=F64).index_put(tuple(torch.triu_indices(3, 3, 1)), entries)
        bm._driver._correlation = matrix.detach() + upper + upper.T
        return cells_of(bm)

    assert torch.autograd.gradcheck(cells, learnt([0.3, -0.5, 0.1]))


def test_learning_can_start_from_a_channel_equal_to_its_brownian_motion():
    hurst = learnt(0.5)
    ends = volterra((40_000, 2), torch.stack([hurst, torch.tensor(0.5)]), t1=4.0, correlation=1.0)(4.0)
    # The covariance is √(2H) t^(H + 1/2) / (H + 1/2).
    assert torch.autograd.grad(ends.prod(1).mean(), hurst)[0].item() == pytest.approx(4 * math.log(4), rel=0.04)


def test_tensors_are_read_at_each_use():
    hurst, correlation = learnt([0.1, 0.5]), learnt(0.2)
    bm = volterra(hurst=hurst, correlation=correlation)
    for _ in range(2):
        bm(1.0).sum().backward()
    with torch.no_grad():
        hurst[0], correlation[...] = 0.3, -0.4
    assert torch.equal(cells_of(bm), cells_of(volterra(hurst=[0.3, 0.5], correlation=-0.4)))


def test_torch_func_and_float32_give_the_same_gradient():
    def loss(hurst, correlation, dtype=F64):
        return cells_of(volterra(hurst=hurst, correlation=correlation, dtype=dtype)).square().sum()

    inputs = learnt([0.1, 0.5]), learnt(0.2)
    expected = torch.autograd.grad(loss(*inputs), inputs)
    for transform in (torch.func.grad, torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(transform(loss, argnums=(0, 1))(*inputs), expected)
    torch.testing.assert_close(torch.autograd.grad(loss(*inputs, torch.float32), inputs), expected, rtol=1e-5, atol=0)


def test_what_has_no_derivative_is_refused():
    hurst, correlation = learnt(0.1), learnt(0.2)
    (slope,) = torch.autograd.grad(volterra(hurst=hurst, correlation=correlation)(1.0).sum(), hurst, create_graph=True)
    with pytest.raises(RuntimeError, match="Second derivatives"):
        torch.autograd.grad(slope, correlation)
    with pytest.raises(ValueError, match="singular"):
        volterra(correlation=learnt(1.0))
    with pytest.raises(ValueError, match="equal `hurst` share a Brownian motion"):
        volterra(hurst=learnt([0.1, 0.1]), correlation=1.0)(1.0)


@pytest.mark.parametrize("method", ["heun", "heun3"])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_solve_reads_the_nodes(dtype, method):
    bm = volterra(t1=0.7, dt=0.01, dtype=dtype)
    ys = solve(bm, torch.linspace(0, 0.7, 11, dtype=dtype), method, dt=0.01)
    assert_close(ys[1:], cells_of(bm.to(F64)).cumsum(0)[6::7].to(ys.dtype), 1e-5, rtol=0)


@pytest.mark.parametrize("method", ["heun", "heun3"])
def test_the_first_solve_fixes_the_grid_unless_it_fails(method):
    bm = volterra(dt=None)
    with pytest.raises(ValueError, match=r"t=0\.3 is not on it"):
        solve(bm, [0, 0.3, 1], method, dt=1 / 4)
    assert bm.grid is None
    assert_close(solve(bm, method=method, dt=1 / 8)[-1], volterra()(1.0), rtol=0)


def test_the_first_query_fixes_the_grid_if_it_shows_one():
    bm = volterra(dt=None)
    with pytest.raises(ValueError, match="no grid yet"):
        bm(0.2, 0.5)
    assert torch.equal(bm.increments(torch.linspace(0, 1, 9)), cells_of(volterra()))


@pytest.mark.parametrize("method", ["heun", "heun3"])
def test_finer_steps_are_refused_with_the_step_that_works(method):
    with pytest.raises(ValueError, match=r"dt=0\.001 are finer.*Pass dt=0\.125 "):
        solve(volterra(), method=method)


def test_adaptive_steps_stay_on_the_grid_or_are_refused():
    bm = volterra(dt=1 / 64)
    assert_close(solve(bm, method="heun3", dt=1 / 8, adaptive=True)[-1], bm(1.0), rtol=0)
    with pytest.raises(ValueError, match="not on it"):
        solve(bm, method="heun", dt=1 / 64, adaptive=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hurst": 1.0}, "strictly between 0 and 1"),
        ({"hurst": [0.1, 0.2, 0.3]}, "one for each"),
        ({"correlation": 1.2}, r"\[-1, 1\]"),
        ({"size": (3, 3), "hurst": 0.1, "correlation": -0.9}, "indefinite"),
        ({"dt": 0}, "positive"),
        ({"size": (2**20, 2), "dt": 1e-4}, "limit"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        volterra(**options)
