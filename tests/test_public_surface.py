"""What is released stays: the names, and a docstring and a line of the reference for each."""

import inspect
from pathlib import Path

import pytest

import torchrough

NAMES = [(module, name) for module in (torchrough, torchrough.nn, torchrough.trees) for name in module.__all__]
RELEASED = """
    BranchedSignature ConvergenceStudy FractionalBrownianInterval FullTableau GaussianDriver HurstEstimate
    MultilevelEstimate NeuralRDE PathDriver Solution Tableau VolterraDriver Windows b_series beta
    bifractional_covariance branched_signature convergence_study elementary_differential elementary_weight
    estimate_hurst expectation gamma get_tableau labelled_trees log_signature monte_carlo nn rdeint register_method
    riemann_liouville_covariance rough_distance sigma signature trees
"""


def test_the_public_names_are_the_released_ones():
    assert sorted(name for _, name in NAMES) == RELEASED.split()


@pytest.mark.parametrize(("module", "name"), NAMES, ids=[name for _, name in NAMES])
def test_a_public_name_is_documented(module, name):
    assert inspect.getdoc(getattr(module, name))
    assert name in (Path(__file__).parents[1] / "docs/reference/names.md").read_text()
