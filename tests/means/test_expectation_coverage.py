"""Over many seeds, the stated error covers the truth. `pytest -m slow -s` prints the manual's table of that."""

import math

import numpy as np
import pytest
from closed_forms import (
    BATCH,
    MATCHED,
    chance_to_reach,
    coarse_fbm,
    euler,
    expectation,
    maximum,
    mean_squared_integral,
    squared_integral,
    squared_integral_on_polygon,
    time_average_of_square,
)
from scipy import stats

pytestmark = pytest.mark.slow
SEEDS = range(1000, 1050)
CASES = {
    "euler": (euler, {}, 0.04, math.e),
    "polygon": (squared_integral_on_polygon, {"hurst": 0.4, "size": (BATCH, 2)}, 0.06, mean_squared_integral(0.4)),
    "matched": (
        squared_integral,
        {"hurst": 0.3, "size": (BATCH, 2), "dt": 1.0} | MATCHED,
        0.3,
        mean_squared_integral(0.3),
    ),
    "very rough": (time_average_of_square, {"hurst": 0.1}, 0.02, 1 / 1.2),
    "maximum": (maximum, {}, 0.05, math.sqrt(2 / math.pi)),
    "barrier": (lambda bm: maximum(bm) > 1, {}, 0.03, chance_to_reach(1)),
    "far barrier": (lambda bm: maximum(bm) > 3, {}, 0.001, chance_to_reach(3)),
}


def check_coverage(name, results, truth):
    """Returns the root mean square error."""
    errors = np.array([float(result.mean) - truth for result in results])
    ratios = np.abs(errors) / [float(result.error) for result in results]
    actual, tolerance = np.sqrt(np.mean(errors**2)), results[0].tolerance
    over_stated, once, twice = np.sqrt(np.mean(ratios**2)), np.mean(ratios <= 1), np.mean(ratios <= 2)
    print(f"\n| {name} | {tolerance} | {actual / tolerance:.2f} | {over_stated:.2f} | {once:.0%} | {twice:.0%} |")
    assert over_stated <= 1
    # A Gaussian error's shares, less what so few seeds may lack by chance.
    for share, claimed in ((once, 0.683), (twice, 0.954)):
        assert share >= stats.binom.ppf(0.05, len(results), claimed) / len(results)
    return actual


@pytest.mark.parametrize("name", CASES)
def test_the_error_is_within_the_tolerance(name):
    statistic, options, tolerance, truth = CASES[name]
    results = [expectation(statistic, coarse_fbm(entropy=seed, **options), tolerance) for seed in SEEDS]
    assert all(result.error <= tolerance for result in results)
    assert check_coverage(name, results, truth) <= tolerance


def test_a_capped_run_states_the_bias_that_is_left():
    results = []
    for seed in SEEDS:
        bm = coarse_fbm(size=(BATCH, 2), hurst=0.3, entropy=seed)
        with pytest.warns(UserWarning, match="was not reached"):
            results.append(expectation(squared_integral_on_polygon, bm, 0.02, max_cells=64))
    actual = check_coverage("capped", results, mean_squared_integral(0.3))
    assert actual <= np.median([float(result.bias) for result in results]) <= 2 * actual
