"""The native sampler gives the bits of its twin, and is built only when that pays."""

import functools
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import torch
from driver_helpers import sampling_with, small_fbm
from equations import fbm
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import fft

from torchrough.drivers.sampler import library
from torchrough.drivers.sampler.circulant import Circulant
from torchrough.drivers.sampler.keys import Keys
from torchrough.drivers.sampler.stationary import laws_by_channel, stationary_noise
from torchrough.drivers.sampler.white import white_noise
from torchrough.drivers.streams import Streams
from torchrough.native.build import BuildError

pytestmark = pytest.mark.native
WIDTHS = pytest.mark.parametrize("flags", [(), *((f"-DVECTOR_BYTES={size}",) for size in (0, 16, 32))], ids=str)
BATCHES = st.builds(Streams, st.integers(0, 2**70), st.integers(0, 99), st.integers(1, 70), st.integers(1, 3))


@functools.cache
def native(flags=()):
    built = library.Library(flags).for_draw(2**40)
    assert built is not None, "the sampler did not build"
    return built


def both_ways(draw, flags=()):
    with sampling_with(native(flags)):
        fast = draw()
    with sampling_with(None):
        return fast, draw()


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@WIDTHS
@given(BATCHES, st.integers(1, 700), st.sampled_from([np.float32, np.float64]))
@example(Streams(0, 1, 20_001, 1), 25, np.float64)  # with a dozen values in the tail
@example(Streams(0, 0, 1, 1), 40_001, np.float32)
def test_white_noise(flags, streams, count, dtype):
    keys, scales = Keys(streams), np.linspace(0.5, 2, count)
    fast, plain = both_ways(lambda: white_noise(keys.rows(3, 3 + count), keys.series.T, scales, dtype), flags)
    assert fast.dtype == dtype
    assert np.array_equal(fast, plain)


@WIDTHS
@given(BATCHES, st.integers(1, 400), st.booleans())
@example(Streams(0, 1, 1, 1), 1, False)
@example(Streams(0, 3, 13, 3), 3000, True)
@example(Streams(0, 0, 3, 1), 2**15, False)
def test_circulant_noise(flags, streams, count, own_laws):
    keys, length = Keys(streams), fft.next_fast_len(count, real=True)
    eigenvalues = np.random.default_rng(0).random((streams.channels if own_laws else 1, length + 1))
    laws = laws_by_channel(keys, len(eigenvalues))
    fast, plain = both_ways(lambda: stationary_noise(Circulant(eigenvalues), keys, laws, count), flags)
    assert np.array_equal(fast, plain)
    white = white_noise(keys.rows(0, 2 * length), keys.series.T, np.ones(2 * length))
    expected = fft.irfft(fft.rfft(white, axis=0) * eigenvalues.T[..., None], axis=0)[:count]
    np.testing.assert_allclose(fast, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("hurst", [0.3, 0.5, [0.2, 0.7]])
def test_a_path_has_the_same_bits_in_any_batch_on_any_threads(hurst, threads):
    def draw(paths=301, first_path=0):
        bm = fbm((paths, 2), hurst, dt=1 / 1000, first_path=first_path)
        return bm.increments(bm.grid)

    threads(1)
    with sampling_with(native()):
        whole = draw()
    threads(3)
    for way in both_ways(draw):
        assert torch.equal(way, whole)
    for first, paths in ((0, 1), (7, 10), (299, 2)):
        for way in both_ways(functools.partial(draw, paths, first)):
            assert torch.equal(way, whole[:, first : first + paths])


@pytest.mark.parametrize("options", [{}, {"hurst": 0.5}, {"correlation": 0.3}, {"dtype": torch.float32}], ids=str)
def test_overwriting_the_increments_of_a_large_grid_leaves_the_driver_alone(options):
    with sampling_with(native()):
        bm = small_fbm(size=(1024, 2), dt=1 / 512, **options)
        sharing = bm.to()
        expected = small_fbm(size=(3, 2), dt=1 / 512, **options).increments(bm.grid)
        for driver in (bm, sharing, bm):
            increments = driver.increments(bm.grid)
            torch.testing.assert_close(increments[:, :3], expected)
            increments.zero_()


def test_a_first_use_of_the_whole_grid_makes_no_copy():
    with sampling_with(native()):
        bm = fbm((4096, 1), 0.3, dt=1 / 512)
        tracemalloc.start()
        try:
            size, peak = bm.increments(bm.grid).nbytes, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert size <= peak < 1.5 * size


def test_gradients_in_hurst_have_the_same_bits():
    def slope():
        hurst = torch.tensor([0.3, 0.5], dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad(fbm((5, 2), hurst, dt=0.01)(0.2, 0.77).square().sum(), hurst)[0]

    assert torch.equal(*both_ways(slope))


def test_small_draws_add_up_to_one_build():
    with mock.patch.object(library, "is_built", return_value=False), mock.patch.object(library, "build") as build:
        fresh = library.Library()
        results = [fresh.for_draw(10_000) for _ in range(2000)]
        assert results[:100] == [None] * 100
        assert results[-1] is build.return_value
        assert build.call_count == 1
        assert library.Library().for_draw(4096 * 2 * 1024) is build.return_value


def test_a_cached_library_serves_the_smallest_draw():
    native()
    assert library.Library().for_draw(1) is native()


def test_without_a_compiler_the_twin_runs_in_silence(monkeypatch, capfd):
    with sampling_with(native()):
        expected = small_fbm()(0.0, 1.0)
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(library, "_library", library.Library())
    assert library.for_draw(1) is library.for_draw(2**40) is None
    assert torch.equal(small_fbm()(0.0, 1.0), expected)
    assert capfd.readouterr() == ("", "")


def test_a_failed_build_is_not_repeated():
    with mock.patch.object(library, "build", side_effect=BuildError) as build:
        fresh = library.Library()
        assert fresh.for_draw(2**40) is fresh.for_draw(2**40) is None
    assert build.call_count == 1
