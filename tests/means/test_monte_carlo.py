import datetime
import os
import random
import sys

import numpy as np
import pytest
import torch
import torch.distributed as dist
from equations import F64, assert_close, fbm, geometric, ones

import torchrough


def payoff(bm):
    return torchrough.rdeint(geometric(), ones(bm.shape[0], 2), [0, 0.33, 1], bm, dt=0.25)[1:].transpose(0, 1)


def estimate(statistic, bm, paths):
    return torchrough.monte_carlo(statistic, bm, paths, progress=False)


@pytest.mark.parametrize("chunk", [1, 7, 50, 64])
def test_any_chunk_size_gives_the_statistics_of_one_batch(chunk):
    values, bm = payoff(fbm((50, 2), first_path=3)), fbm((chunk, 2), first_path=3)
    mean, error = estimate(payoff, bm, 50)
    assert_close(mean, values.mean(0))
    assert_close(error, values.std(0) / 50**0.5)
    assert bm.grid is None


def test_a_known_mean_lies_within_the_error():
    covariance = torchrough.riemann_liouville_covariance(0.2)
    bm = torchrough.GaussianDriver(covariance, 0, 2, (4096, 1), entropy=0, dt=0.25)
    mean, error = estimate(lambda bm: bm(0, 2)[:, 0] ** 2, bm, 50_000)
    assert mean.dtype == F64
    assert abs(mean - 2**0.4) < 3 * error
    assert error == pytest.approx(2**0.4 * (2 / 50_000) ** 0.5, rel=0.05)


def test_a_large_offset_does_not_cancel_the_variance():
    plain, shifted = (estimate(lambda bm, c=c: c + bm(0, 1), fbm((16, 1)), 200) for c in (0, 1e9))
    assert_close(shifted.standard_error, plain.standard_error, 1e-7)


@pytest.mark.parametrize(
    ("statistic", "bm", "paths", "message"),
    [
        (lambda bm: bm(0, 1).mean(), fbm((4, 1)), 10, "one row for each of the 4 paths"),
        (lambda bm: bm(0, 1).log(), fbm((4, 1)), 10, "not finite on path"),
        (payoff, fbm((4, 2)), 1, "at least 2"),
        (payoff, fbm((4, 2)), 2.5, "integer.*2.5"),
        (payoff, torchrough.PathDriver(ones(1, 2, 2)), 10, "PathDriver"),
    ],
)
def test_bad_input(statistic, bm, paths, message):
    with pytest.raises(ValueError, match=message):
        estimate(statistic, bm, paths)


def test_paths_may_be_written_as_a_float():
    assert_close(*(tuple(estimate(payoff, fbm((64, 2)), paths)) for paths in (1e2, 100)))


def test_an_event_that_was_never_seen_has_an_error():
    mean, error = estimate(lambda bm: bm(0, 1) > torch.tensor([9, -9, 0]), fbm((64, 1)), 1000)
    assert mean[:2].tolist() == [0, 1] and error[:2].tolist() == [0.001, 0.001]
    assert error[2] == pytest.approx(0.5 / 1000**0.5, rel=0.01)


def test_a_statistic_that_ignores_its_driver():
    bm = fbm((64, 1))
    with pytest.raises(ValueError, match=r"never reads the driver.*repeats"):
        estimate(lambda chunk: bm(0, 1), bm, 1000)
    with pytest.warns(UserWarning, match="never reads the driver"):
        _, error = estimate(lambda chunk: torch.randn(chunk.shape), bm, 1000)
    assert error == pytest.approx(1000**-0.5, rel=0.1)


def test_a_gradient_with_its_error_bar():
    """E exp(σX) = exp(σ² / 2). The recipe is the manual's."""

    def slope(bm):
        with torch.enable_grad():
            sigma = torch.full(bm.shape, 0.5, dtype=F64, requires_grad=True)
            end = torchrough.rdeint(lambda t, y: sigma * y, ones(*bm.shape), [0, 1], bm)[-1]
            return torch.autograd.grad(end.sum(), sigma)[0]

    mean, error = estimate(slope, fbm((4096, 1), 0.7, 1 / 8), 2e4)
    assert abs(mean - 0.5 * np.exp(0.125)) < 3 * error < 0.04


def join_group(rank, folder, seconds=120):
    if sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{folder}/store", datetime.timedelta(seconds=seconds), 2, rank)


def with_one_seed_and_then_alone(rank, folder):
    def own_draws(bm):
        draws.append([torch.rand(()).item(), np.random.rand(), random.random()])
        return bm(0, 1)

    join_group(rank, folder)
    draws = []
    for seed in (torch.manual_seed, np.random.seed, random.seed):
        seed(0)
    for _ in range(2):
        estimate(own_draws, fbm((8, 1)), 24)
    torch.save([draws, torch.rand(()).item(), np.random.rand()], folder / f"{rank}.pt")
    dist.barrier()
    if rank == 0:
        with pytest.raises(RuntimeError, match=r"every rank.*`distributed=False`"):
            estimate(payoff, fbm((8, 2)), 50)
        alone = torchrough.monte_carlo(payoff, fbm((8, 2)), 50, progress=False, distributed=False)
        assert_close(alone.mean, payoff(fbm((50, 2))).mean(0))
        bm = fbm((8192, 1), dt=0.25)
        assert abs(torchrough.expectation(lambda x: x(0, 1), bm, 0.1, progress=False, distributed=False).mean) < 0.1


@pytest.mark.slow
def test_ranks_with_one_seed_repeat_no_draw_and_one_may_work_alone(tmp_path):
    torch.multiprocessing.spawn(with_one_seed_and_then_alone, (tmp_path,), nprocs=2)
    (first, *later), (second, *later_too) = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert len(np.unique(first + second)) == 18
    assert later == later_too  # the ranks' generators are still in step


def on_rank(rank, folder):
    join_group(rank, folder)
    chunks = []
    shared = estimate(lambda bm: (chunks.append(1), payoff(bm))[1], fbm((8, 2), entropy=7 + rank), 50)
    idle = estimate(payoff, fbm((64, 2)), 50)
    with pytest.raises((ZeroDivisionError, RuntimeError), match="division by zero"):
        estimate(lambda bm: bm(0, 1) * (1 / rank), fbm((8, 2)), 50)
    sobol = torchrough.monte_carlo(payoff, fbm((12, 2), entropy=7 + rank), 90, sobol=True, progress=False)
    torch.save([tuple(shared), tuple(idle), tuple(sobol), len(chunks)], folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_share_the_work_and_agree_with_one(tmp_path):
    torch.multiprocessing.spawn(on_rank, (tmp_path,), nprocs=2)
    alone = tuple(estimate(payoff, fbm((13, 2)), 50))
    sobol = tuple(torchrough.monte_carlo(payoff, fbm((90, 2)), 90, sobol=True, progress=False))
    for rank, chunks in enumerate((4, 3)):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), [alone, alone, sobol, chunks])
