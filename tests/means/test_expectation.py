import copy
import io
import math
import os
import pickle
import sys

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torchsde
from closed_forms import (
    BATCH,
    MATCHED,
    GeometricBrownian,
    chance_to_reach,
    coarse_fbm,
    end,
    euler,
    euler_by_hand,
    expectation,
    maximum,
    mean_squared_integral,
    squared_integral,
    squared_integral_on_polygon,
    steps,
    time_average_of_square,
)
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrough
from torchrough.means.bias import estimate_bias


def assert_covers(result, truth):
    assert (result.error <= result.tolerance).all()
    assert ((result.mean - torch.as_tensor(truth)).abs() <= 2.5 * result.error).all()


def bridge(dt=0.25):
    return torchrough.GaussianDriver(lambda s, t: torch.minimum(s, t) - s * t, 0, 1, (4096, 1), entropy=0, dt=dt)


def volterra():
    return torchrough.VolterraDriver(0, 1, (4096, 1), entropy=0, dt=0.25, hurst=0.2)


@pytest.fixture(scope="module")
def result():
    return expectation(euler, coarse_fbm(), 0.03)


def test_each_level_has_the_exact_mean_of_eulers_method(result):
    cells = torch.tensor(result.cells, dtype=torch.float64)
    exact = ((1 + 1 / cells) ** cells).diff(prepend=torch.zeros(1))
    assert ((result.level_means - exact).abs() < 4 * (result.level_variances / torch.tensor(result.paths)).sqrt()).all()
    assert result.level_variances[-1] < result.level_variances[1] / 4  # the grids are coupled
    assert 0.8 < result.bias / (math.e - exact.sum()) < 4
    assert_covers(result, math.e)


@pytest.mark.parametrize(
    ("statistic", "make", "tolerance", "truth"),
    [
        (squared_integral_on_polygon, lambda: coarse_fbm(size=(BATCH, 2), hurst=0.4), 0.06, mean_squared_integral(0.4)),
        (
            squared_integral,
            lambda: coarse_fbm(size=(BATCH, 2), hurst=0.3, dt=1.0, **MATCHED),
            0.15,
            mean_squared_integral(0.3),
        ),
        (lambda bm: steps(bm)[..., 0].cumsum(0).square().mean(0), volterra, 0.04, 1 / 1.4),
        (maximum, bridge, 0.05, math.sqrt(math.pi / 8)),
        (lambda bm: maximum(bm) > 1, coarse_fbm, 0.04, chance_to_reach(1)),
        (lambda bm: end(bm) > 3.5, coarse_fbm, 1e-4, chance_to_reach(3.5) / 2),
        (lambda bm: (2 * end(bm)).exp(), coarse_fbm, 0.3, math.e**2),
    ],
    ids=["polygon", "matched", "volterra", "gaussian", "boolean", "rare", "lognormal"],
)
def test_closed_forms(statistic, make, tolerance, truth):
    assert_covers(expectation(statistic, make(), tolerance), truth)


def test_a_smooth_statistic_of_a_very_rough_path_is_within_reach():
    bm = torchrough.VolterraDriver(size=(4096, 1), entropy=0, dt=1 / 8, hurst=0.1)
    result = expectation(time_average_of_square, bm, 0.02, max_cells=1024)
    assert abs(result.mean - 1 / 1.2) < 2 * result.error <= 0.04


def test_a_slow_bias_of_a_very_rough_path_is_stated():
    def on_polygon(bm):
        return time_average_of_square(bm) - steps(bm)[..., 0].square().mean(0) / 6

    with pytest.warns(UserWarning, match="was not reached"):
        result = expectation(on_polygon, coarse_fbm(hurst=0.1, dt=1 / 8), 0.02, max_cells=256)
    assert result.bias > 256**-0.2 / 6


def test_through_torchsde():
    def statistic(bm):
        y0, dt = torch.ones(bm.shape, dtype=bm.dtype), float(bm.grid[1] - bm.grid[0])
        return torchsde.sdeint(GeometricBrownian(), y0, [0.0, 1.0], bm=bm, method="euler", dt=dt)[-1, :, 0]

    assert_covers(expectation(statistic, coarse_fbm(), 0.1), math.e)


def test_a_statistic_of_any_shape():
    def statistic(bm):
        columns = [euler_by_hand(bm), maximum(bm), end(bm) ** 2, torch.ones_like(end(bm))]
        return torch.stack(columns, dim=1).unflatten(1, (2, 2))

    result = expectation(statistic, coarse_fbm(), 0.05)
    assert result.mean.shape == result.bias.shape == result.standard_error.shape == (2, 2)
    assert_covers(result, [[math.e, math.sqrt(2 / math.pi)], [1, 1]])
    assert "of component [0, " in str(result)


@pytest.mark.parametrize("entropy", range(3))
def test_a_rare_jump_is_not_lost_in_ordinary_noise(entropy):
    result = expectation(lambda bm: 1000 * (end(bm) > 3.5) + end(bm), coarse_fbm(entropy=entropy), 0.05)
    assert abs(result.mean - 500 * chance_to_reach(3.5)) < 3 * result.error


@pytest.mark.parametrize(
    "read",
    [
        lambda bm: copy.deepcopy(bm)(0, 1),
        lambda bm: bm.to(torch.float32)(0, 1),
        lambda bm: torchrough.signature(bm, [0, 1], 2)[0],
    ],
)
def test_any_way_to_read_the_driver_counts(read):
    result = expectation(lambda bm: read(bm)[:, 0] ** 2, coarse_fbm(), 0.05)
    assert abs(result.mean - 1) < 3 * result.error


def test_an_event_that_was_never_seen_has_an_error():
    result = expectation(lambda bm: end(bm) > 5, coarse_fbm(), 0.01)
    assert result.mean == 0
    assert chance_to_reach(5) / 2 < result.error < 1e-4


def test_the_statistics_own_draws_are_coupled():
    result = expectation(lambda bm: euler_by_hand(bm) + torch.randn(bm.shape[0]), coarse_fbm(), 0.1)
    assert result.level_variances[1] < 0.2  # independent draws would add 2
    assert_covers(result, math.e)


@given(st.floats(0.2, 2), st.floats(-3, 3), st.floats(-100, 100), st.integers(4, 9))
def test_the_bias_of_a_power_law_is_covered_without_its_rate(rate, sign, exponent, levels):
    size = math.copysign(10**exponent, sign)
    means = np.diff(size * 2 ** (-rate * np.arange(levels)), prepend=0)[:, None]
    bias = estimate_bias(means, 0.01 * abs(means), slowest=0.2)
    assert bias.bound >= abs(size) * 2 ** (-rate * (levels - 1))
    assert bias.bound <= 15 * abs(means[-1])  # at the slowest rate the rest would be 6.7 times the last


def test_a_fast_term_does_not_hide_a_slow_one():
    h = 2.0 ** -np.arange(5)
    errors = h**2 + 0.05 * h**0.4
    means = np.diff(errors, prepend=0)[:, None]
    rate = np.polyfit(np.log(h[1:]), np.log(-means[1:, 0]), 1)[0]
    assert -means[-1] / (2**rate - 1) < errors[-1] / 2  # what a fitted rate would say
    assert errors[-1] <= estimate_bias(means, 0.01 * abs(means), slowest=0.4).bound <= 2 * errors[-1]


@pytest.mark.parametrize("tolerance", [0.02, 1e-4])
def test_too_few_cells_warn_and_state_the_bias(tolerance):
    with pytest.warns(UserWarning, match=r"was not reached: 64 cells.*matched"):
        result = expectation(
            squared_integral_on_polygon, coarse_fbm(size=(BATCH, 2), hurst=0.3), tolerance, max_cells=100
        )
    assert 0.8 < result.bias / (mean_squared_integral(0.3) - result.mean) < 2
    assert "above the tolerance" in str(result)


@pytest.mark.parametrize(("channels", "hurst"), [(1, 0.3), (2, 0.2)])
def test_matched_areas_are_not_advised_where_there_are_none(channels, hurst):
    with pytest.warns(UserWarning, match=r"was not reached.*less bias\.$"):
        bm = coarse_fbm(size=(BATCH, channels), hurst=hurst, dt=1 / 4)
        expectation(lambda bm: steps(bm).cumsum(0).amax(0)[:, 0], bm, 0.05, max_cells=16)


def test_a_mean_without_a_limit_has_an_infinite_bias():
    with pytest.warns(UserWarning, match="stopped shrinking"):
        result = expectation(lambda bm: steps(bm).square().sum((0, 2)), coarse_fbm(hurst=0.3), 0.05, max_cells=128)
    assert result.bias == math.inf


def test_an_infinite_variance_warns():
    with pytest.warns(UserWarning, match="heavy tails"):
        expectation(lambda bm: 1 / end(bm), coarse_fbm(), 0.01)


@pytest.mark.parametrize(("tolerance", "most_work"), [(1e-300, 1e5), (1e-9, 1e5), (1e-5, 5e7)])
def test_a_tolerance_out_of_reach_is_refused_early(tolerance, most_work):
    work = []

    def statistic(bm):
        work.append(bm.shape[0] * (len(bm.grid) - 1))
        return euler_by_hand(bm)

    with pytest.raises(ValueError, match=r"out of reach.*Ask for"):
        expectation(statistic, coarse_fbm(), tolerance)
    assert sum(work) < most_work


def with_adaptive_steps(bm):
    y0 = torch.ones(bm.shape, dtype=bm.dtype)
    return torchrough.rdeint(lambda t, y: y, y0, [0, 1], bm, adaptive=True, rtol=1, atol=1)[-1]


def without_the_driver(bm):
    return torchsde.sdeint(GeometricBrownian(), torch.ones(bm.shape), [0, 1], method="euler", dt=0.25)[-1]


def with_a_fixed_step(bm):
    return torchrough.rdeint(lambda t, y: y, torch.ones(bm.shape, dtype=bm.dtype), [0, 1], bm, dt=0.25)[-1]


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda bm: end(bm).log(), "not finite.* 4 cells"),
        (lambda bm: euler_by_hand(bm) / (len(bm.grid) < 30), "not finite.* 32 cells"),
        (lambda bm: end(bm).mean(), "one row for each"),
        (lambda bm: steps(bm)[..., 0].T, "one shape on every grid"),
        (lambda bm: end(bm) + torch.ones(8192), "must accept any batch"),
        (with_a_fixed_step, "dt=0.25 on both"),
        (with_adaptive_steps, "adaptive=True"),
        (without_the_driver, "never reads the driver"),
        (None, "must be a function"),
    ],
)
def test_bad_statistics(statistic, message):
    with pytest.raises(ValueError, match=message):
        expectation(statistic, coarse_fbm(), 0.1)


@pytest.mark.parametrize(
    ("make", "tolerance", "max_cells", "message"),
    [
        (coarse_fbm, 0, 64, "tolerance"),
        (coarse_fbm, math.nan, 64, "tolerance"),
        (coarse_fbm, 0.1, 15, "raise `max_cells` to 16"),
        (lambda: torchrough.FractionalBrownianInterval(size=(8, 1), hurst=0.5), 0.1, 64, "has no grid"),
        (lambda: torchsde.BrownianInterval(0.0, 1.0, (8, 1)), 0.1, 64, "hurst=0.5"),
        (lambda: pickle.loads(pickle.dumps(bridge())), 0.1, 64, "lacks its `covariance`"),
    ],
)
def test_bad_arguments(make, tolerance, max_cells, message):
    with pytest.raises(ValueError, match=message):
        expectation(end, make(), tolerance, max_cells=max_cells)


@pytest.mark.parametrize(
    "make", [coarse_fbm, volterra, bridge, lambda: coarse_fbm(size=(BATCH, 2), hurst=0.4, **MATCHED)]
)
def test_the_driver_is_left_as_it_was_and_a_seed_repeats(make):
    bm, state = make(), torch.get_rng_state()
    first = expectation(maximum, bm, 0.5)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(torch.as_tensor(bm.grid), torch.as_tensor(make().grid))
    assert torch.equal(steps(bm), steps(make()))
    assert expectation(maximum, bm, 0.5).mean == first.mean


def test_chunks_are_bounded_and_do_not_change_the_result(monkeypatch):
    monkeypatch.setattr("torchrough.means.levels._CHUNK_VALUES", 2**13)
    shapes = []

    def statistic(bm):
        shapes.append((bm.shape[0], len(bm.grid) - 1))
        return maximum(bm)

    small, large = expectation(statistic, coarse_fbm(size=(300, 1)), 0.07), expectation(maximum, coarse_fbm(), 0.07)
    assert max(paths for paths, _ in shapes) == 300
    assert max(paths * cells for paths, cells in shapes) <= 2**13 < 300 * small.cells[-1]
    assert small.paths == large.paths
    assert_close((small.mean, small.error), (large.mean, large.error))


def test_progress(capsys):
    torchrough.expectation(euler_by_hand, coarse_fbm(), 0.1)
    assert "100%" in capsys.readouterr().err.split("\r")[-1]
    expectation(euler_by_hand, coarse_fbm(), 0.1)
    assert capsys.readouterr().err == ""


def test_the_table(result):
    _, *rows, total, verdict = str(result).splitlines()
    assert [row.split()[:2] for row in rows] == [
        [str(cells), f"{paths:,}"] for cells, paths in zip(result.cells, result.paths, strict=True)
    ]
    assert total.startswith(f"mean {result.mean:.6g}")
    assert verdict.endswith("within the tolerance of 0.03")


def test_the_result_is_stored_under_its_public_name(result):
    stored = pickle.dumps(result, protocol=0)
    assert b"ctorchrough\nMultilevelEstimate" in stored
    assert b"torchrough." not in stored
    torch.save(result, file := io.BytesIO())
    with torch.serialization.safe_globals([torchrough.MultilevelEstimate]):
        loaded = torch.load(io.BytesIO(file.getvalue()))
    assert str(loaded) == str(pickle.loads(stored)) == str(copy.deepcopy(result)) == str(result)


def test_the_plot(result, tmp_path):
    pytest.importorskip("matplotlib")
    figure = result.plot(tmp_path / "levels.png")
    assert (tmp_path / "levels.png").read_bytes().startswith(b"\x89PNG")
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(float(result.mean))
    with pytest.raises(ValueError, match="`component`"):
        result.plot(component=1)


def counted(bm, tolerance):
    """The result, and the paths that this process has solved."""
    paths = []
    result = expectation(lambda bm: (paths.append(bm.shape[0]), euler_by_hand(bm))[1], bm, tolerance)
    return (result.mean, result.error, result.paths), sum(paths)


def on_rank(rank, folder):
    if sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    torch.save(counted(coarse_fbm(size=(256, 1), entropy=rank), 0.05), folder / f"{rank}.pt")
    with pytest.raises((ValueError, RuntimeError), match="not finite"):
        expectation(lambda bm: end(bm) / rank, coarse_fbm(size=(256, 1)), 0.05)
    with pytest.raises(ValueError, match="out of reach"):
        expectation(end, coarse_fbm(size=(256, 1)), 1e-9)
    with pytest.raises(ValueError, match="All ranks must agree"):
        expectation(end, coarse_fbm(), 1 + rank)
    dist.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_share_the_work_and_agree_with_one(tmp_path):
    torch.multiprocessing.spawn(on_rank, (tmp_path,), nprocs=2)
    alone, all_paths = counted(coarse_fbm(size=(256, 1)), 0.05)
    for rank in range(2):
        shared, paths = torch.load(tmp_path / f"{rank}.pt")
        assert_close(shared, alone)
        assert 0.4 < paths / all_paths < 0.6
