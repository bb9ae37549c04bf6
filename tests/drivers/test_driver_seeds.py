"""What a path depends on, and what it does not."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from driver_helpers import gaussian, small_fbm
from equations import assert_close, fbm, other_paths

import torchrough
from torchrough.drivers.discrete_path import ControlType
from torchrough.drivers.new_brownian import NewBrownian
from torchrough.times import as_times

random_drivers = pytest.mark.parametrize("make", [small_fbm, gaussian])


def history(bm):
    early = bm.increments([0, 0.1234, 0.5, 1])
    return torch.cat([early, bm.refine(2).increments([0, 1 / 4096, 0.777, 1])])


@random_drivers
def test_manual_seed_repeats(make):
    torch.manual_seed(0)
    first, second = make(entropy=None)(1.0), make(entropy=None)(1.0)
    torch.manual_seed(0)
    assert torch.equal(make(entropy=None)(1.0), first)
    assert not torch.equal(first, second)


@random_drivers
def test_entropy_leaves_global_generators_alone(make):
    torch.manual_seed(0)
    np.random.seed(0)
    state = torch.get_rng_state()
    assert torch.equal(make(entropy=2**70)(1.0), make(entropy=2**70)(1.0))
    assert not torch.equal(make(entropy=0)(1.0), make(entropy=1)(1.0))
    assert torch.equal(torch.get_rng_state(), state)
    assert np.random.random() == np.random.RandomState(0).random()


def test_a_seed_is_not_repeated_after_another_threads_trial_of_a_field():
    def g(t, y):
        seeds.append(pool.submit(lambda: small_fbm(entropy=None).entropy).result())
        return y

    seeds = []
    with ThreadPoolExecutor(1) as pool:
        torchrough.rdeint(g, torch.ones(3, 2), [0, 1], fbm((3, 2), dt=0.5, dtype=torch.float32))
    assert len(set(seeds)) == len(seeds) > 1 + 2 * 3


def test_a_path_depends_on_its_index_alone():
    threads = torch.get_num_threads()
    try:
        results = []
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(history(fbm((140, 2), 0.3, dt=1 / 2048)))
    finally:
        torch.set_num_threads(threads)
    assert_close(*results, rtol=0)
    assert len(results[0][0].unique()) == 280
    for first, paths in ((0, 1), (30, 5), (139, 1)):
        assert_close(
            history(fbm((paths, 2), 0.3, dt=1 / 2048, first_path=first)), results[0][:, first : first + paths], rtol=0
        )


@random_drivers
def test_first_path_across_blocks(make):
    whole = make(size=(4200, 2))(0.25, 1.0)
    assert_close(make(size=(20, 2), first_path=4090)(0.25, 1.0), whole[4090:4110], rtol=0)
    assert_close(other_paths(make(entropy=1), 7, 4090, 20)(0.25, 1.0), whole[4090:4110], rtol=0)


def test_other_paths_keep_the_history_of_the_grid():
    bm = fbm((6, 2), 0.3, dt=1 / 8)
    bm(0.3)
    expected = bm.refine(2).increments([0, 0.0625, 0.3])[:, 2:5]
    assert_close(other_paths(bm, 7, 2, 3).increments([0, 0.0625, 0.3]), expected, rtol=0)


def test_no_state_leaks_between_drivers():
    variants = [{}, {"size": (5, 1)}, {"hurst": 0.8}, {"dtype": torch.float32}, {"t1": 2.0}, {"dt": 0.1}]
    forwards = [history(small_fbm(**options)) for options in variants]
    for options, expected in zip(variants[::-1], forwards[::-1], strict=True):
        assert torch.equal(history(small_fbm(**options)), expected)
    assert torch.equal(forwards[3], forwards[0].float())


def test_brownian_sample_has_independent_increments_on_irregular_times():
    torch.manual_seed(0)
    ts = [0.0, 0.1, 1.0, 1.5]
    path = NewBrownian(torch.float64, torch.device("cpu"), (20_000, 1)).discretise(as_times(ts).values, ControlType())
    x = path.read_all()[..., 0]
    assert_close(x @ x.T / 20_000, np.diag(np.diff(ts)), 0.03, rtol=0)
