"""The sampler's normals have the right law, tails included, and are independent."""

import mpmath
import numpy as np
import pytest
from equations import fbm
from scipy import stats

from torchrough.drivers.sampler import keys, ziggurat
from torchrough.drivers.sampler.keys import Keys
from torchrough.drivers.sampler.white import white_noise
from torchrough.drivers.streams import Streams


def normals(rows, paths, channels=1, entropy=0, first_path=0):
    batch = Keys(Streams(entropy, first_path, paths, channels))
    return white_noise(batch.rows(0, rows), batch.series, np.ones(rows))


def assert_normal_counts(values, cuts):
    counts = np.bincount(np.searchsorted(cuts, values), minlength=len(cuts) + 1)
    shares = np.diff(stats.norm.cdf([-np.inf, *cuts, np.inf]))
    assert 1e-4 < stats.chisquare(counts, shares * len(values)).pvalue < 1 - 1e-4


def assert_independent(a, b):
    """In the values and in their sizes."""
    for moment in (lambda x: x, np.abs):
        assert abs(np.corrcoef(moment(a).ravel(), moment(b).ravel())[0, 1]) < 4.5 / np.sqrt(a.size)


def unmixed(words):
    """The counters of these words."""
    for shift, factor in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1)):
        words = words ^ words >> np.uint64(shift) ^ words >> np.uint64(2 * shift)
        words = words * np.uint64(pow(factor, -1, 2**64))
    return words


def words_at(layer, positions):
    low_bits = np.random.default_rng(1).integers(2, size=len(positions)) * 2048 + layer
    return ((positions + 1) * 2**51).astype(np.uint64) << np.uint64(12) | low_bits.astype(np.uint64)


def test_splitmix_gives_its_published_sequence():
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    assert keys.splitmix(1234567, 0, 4).tolist() == expected
    assert keys.splitmix(1234567, 2, 2).tolist() == expected[2:]
    assert keys.mix(1234567 + keys.GOLDEN) == expected[0]


def test_layers_have_equal_areas():
    edges = [mpmath.mpf(edge) for edge in ziggurat.edges()]
    with mpmath.workdps(30):
        heights = [0, *(mpmath.npdf(edge) for edge in edges[1:])]
        areas = [edge * (top - bottom) for edge, bottom, top in zip(edges, heights, heights[1:], strict=False)]
        areas.append(edges[1] * heights[1] + mpmath.ncdf(-edges[1]))
    assert len(areas) == 2049
    np.testing.assert_allclose(np.array(areas, float), float(areas[0]), 1e-10)


def test_body_and_tails():
    values = normals(2048, 4096).ravel()
    assert_normal_counts(values[: 2**21], stats.norm.ppf(np.arange(1, 500) / 500))
    tail = np.array([3, 3.3, 3.6, 3.9, 4.2, 4.4, 4.7])
    assert_normal_counts(values, np.concatenate([-tail[::-1], tail]))
    assert abs(values.var() - 1) < 4 * np.sqrt(2 / len(values))


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_far_tail_has_the_normal_law(sign):
    """From words that are chosen to land in it, as one in 40,000 does."""
    outer, start = ziggurat.edges()[:2]
    positions = sign * np.random.default_rng(0).uniform(start / outer, 1, 40_000)
    values = sign * ziggurat.ziggurat(unmixed(words_at(0, positions)))
    assert stats.kstest(stats.norm.sf(values) / stats.norm.sf(start), "uniform").pvalue > 1e-3
    assert values.max() > 5.8


@pytest.mark.parametrize("layer", [1, 1000, 2047])
@pytest.mark.parametrize("share", [0.2, 0.7])
def test_a_wedge_keeps_the_share_under_the_density(layer, share):
    outer, inner = ziggurat.edges()[layer : layer + 2]
    x = inner + share * (outer - inner)
    positions = x / outer + np.arange(5000) * 2.0**-50
    kept = np.abs(ziggurat.ziggurat(unmixed(words_at(layer, positions))) - x) < 1e-10
    low, middle, high = stats.norm.pdf([outer, x, inner])
    assert stats.binomtest(kept.sum(), len(kept), (middle - low) / (high - low)).pvalue > 1e-4


def test_neighbours_are_independent():
    values = normals(512, 512, 2)
    for lag in (1, 2, 8):
        assert_independent(values[lag:], values[:-lag])
        assert_independent(values[:, lag:], values[:, :-lag])
    assert_independent(values[..., 0], values[..., 1])
    assert_independent(values[..., 0], values[..., 0].T * np.tri(512, k=-1) + values[..., 1] * np.tri(512).T)
    for other in ({"entropy": 1}, {"entropy": 2**64}, {"first_path": 2**61}, {"first_path": 2**64}):
        assert_independent(values, normals(512, 512, 2, **other))
    assert len(np.unique(values)) == values.size


def test_shared_keys_leave_no_trace():
    """The counters at the corners of a rectangle are linearly dependent, and the normals must not be."""
    values = normals(1024, 2048)[..., 0]
    assert_independent(values[::2, ::2] * values[1::2, 1::2], values[::2, 1::2] * values[1::2, ::2])
    # Nor may any one pair of series be correlated.
    correlations = (values.T @ values)[np.triu_indices(2048, 1)] / np.sqrt(1024)
    assert np.abs(correlations).max() < 6
    assert abs(correlations.var() - 1) < 0.01


def test_paths_of_fbm_are_independent():
    """Neighbouring paths go through the transforms side by side."""
    x, other = (fbm((1024, 2), 0.45, dt=1 / 60, entropy=seed).increments(np.arange(61) / 60).numpy() for seed in (0, 1))
    assert_independent(x[:, ::2], x[:, 1::2])
    assert_independent(x[::-1, ::2], x[:, 1::2])
    assert_independent(x[..., 0], x[..., 1])
    assert_independent(x, other)


def test_paths_far_into_the_sequence():
    first = 2**62 // 3 - 2  # the batch spans two seeds of keys
    whole = normals(4, 6, 3, first_path=first)
    for path in range(6):
        assert np.array_equal(normals(4, 1, 3, first_path=first + path)[:, 0], whole[:, path])
