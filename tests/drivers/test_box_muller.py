"""The normals of a call without `bm`: their formula, their tails and their independence."""

import math

import numpy as np
import pytest
from driver_helpers import sampling_with
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats
from test_sampler_native import BATCHES, WIDTHS, both_ways, native

from torchrough.drivers.sampler.box_muller import normals_of
from torchrough.drivers.sampler.brownian import BrownianSteps
from torchrough.drivers.sampler.keys import Keys
from torchrough.drivers.streams import Streams

pytestmark = pytest.mark.native
REALS = pytest.mark.parametrize("real", [np.float32, np.float64])


def normals(real, steps, paths, channels=1, entropy=0):
    with sampling_with(native()):
        return BrownianSteps(Keys(Streams(entropy, 0, paths, channels)), np.arange(steps + 1.0), 0).drawn(real)


@WIDTHS
@given(BATCHES, st.integers(1, 600), st.integers(0, 3), st.booleans(), st.sampled_from([np.float32, np.float64]))
@example(Streams(0, 0, 20_001, 1), 5, 1, False, np.float32)
@example(Streams(0, 0, 3, 1), 40_001, 0, False, np.float64)
@example(Streams(0, 0, 3, 17), 4, 1, True, np.float32)
def test_the_twin_gives_the_same_bits(flags, streams, steps, first, space_time, real):
    path = BrownianSteps(Keys(streams), np.linspace(1, 2, steps + 1) ** 2, first, space_time)
    fast, plain = both_ways(lambda: path.drawn(real), flags)
    assert (fast.shape, fast.dtype) == ((steps, streams.paths, streams.channels * (1 + space_time)), real)
    assert np.array_equal(fast, plain)


@pytest.mark.parametrize(("real", "tolerance"), [(np.float32, 4e-7), (np.float64, 2e-15)])
def test_the_formula_at_every_radius(real, tolerance):
    random = np.random.default_rng(0)
    high, low = random.integers(0, 2**32, (2, 10**5), np.uint32)
    high >>= random.integers(1, 32, len(high), np.uint32)
    radius = np.sqrt(-2 * np.log(((high >> 1) + ((low & 255) + 0.5) / 256) / 2**31))
    angle = math.pi * (((low.view(np.int32) >> 8) + 0.5) / 2**24 + high % 2)
    errors = np.array(normals_of(high, low, 0.5, 0.5, real)) / radius - [np.cos(angle), np.sin(angle)]
    assert np.abs(errors).max() < tolerance


@pytest.mark.parametrize(("real", "least_end", "reach"), [(np.float32, 0.5, 7.446), (np.float64, 2.0**-33, 9.990)])
def test_how_far_the_tails_reach(real, least_end, reach):
    words = np.array([0, 1, 2**32 - 1], np.uint32)
    x, _ = normals_of(words, np.array([0, 0, 255], np.uint32), least_end, 0.5, real)
    assert x == pytest.approx([reach, -reach, 0], abs=1e-3)


@REALS
def test_the_law_and_its_tails(real):
    batches = (normals(real, 2**8, 2**14, entropy=entropy).ravel() for entropy in range(16))
    edges = np.array([-np.inf, -5, -4.5, -4, -3, -2, -1, -0.01, 0, 0.01, 1, 2, 3, 4, 4.5, 5, np.inf])
    counts = sum(np.diff([np.count_nonzero(x < edge) for edge in edges.astype(real)]) for x in batches)
    expected = 2**26 * np.diff(stats.norm.cdf(edges))
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected)).all()
    assert stats.kstest(normals(real, 2**6, 2**12).ravel(), "norm").pvalue > 0.001


@REALS
def test_independence_across_steps_lanes_channels_and_seeds(real):
    x, other = (normals(real, 2**7, 2**10, 4, entropy) for entropy in (0, 1))
    pairs = [(x, other), (x[0::2], x[1::2]), (x[1:-1:2], x[2::2]), (x[:-2], x[2:]), (x[..., :-1], x[..., 1:])]
    pairs += [(x[:, :-lanes], x[:, lanes:]) for lanes in (1, 4, 8, 16, 64)]
    for pair in pairs:
        first, second = (np.minimum(stats.norm.cdf(part.ravel()[: 2**17]) * 16, 15).astype(int) for part in pair)
        assert stats.chisquare(np.bincount(16 * first + second)).pvalue > 1e-4
    for axis in range(3):  # a weak correlation of many would add up
        sums = x.sum(axis, np.float64).ravel()
        assert sums.var() / x.shape[axis] == pytest.approx(1, abs=4 * math.sqrt(2 / len(sums)))
