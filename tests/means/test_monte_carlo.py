import os
import sys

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
        (payoff, torchrough.PathDriver(ones(1, 2, 2)), 10, "PathDriver"),
    ],
)
def test_bad_input(statistic, bm, paths, message):
    with pytest.raises(ValueError, match=message):
        estimate(statistic, bm, paths)


def on_rank(rank, folder):
    if sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    chunks = []
    shared = estimate(lambda bm: (chunks.append(1), payoff(bm))[1], fbm((8, 2), entropy=7 + rank), 50)
    idle = estimate(payoff, fbm((64, 2)), 50)
    with pytest.raises((ZeroDivisionError, RuntimeError), match="division by zero"):
        estimate(lambda bm: bm(0, 1) * (1 / rank), fbm((8, 2)), 50)
    torch.save([tuple(shared), tuple(idle), len(chunks)], folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_share_the_work_and_agree_with_one(tmp_path):
    torch.multiprocessing.spawn(on_rank, (tmp_path,), nprocs=2)
    alone = tuple(estimate(payoff, fbm((13, 2)), 50))
    for rank, chunks in enumerate((4, 3)):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), [alone, alone, chunks])
