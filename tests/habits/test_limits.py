"""Requests that no machine could serve are refused before anything is allocated."""

import numpy as np
import pytest
import torch
from equations import fbm, geometric, ones

import torchrough

OVERSIZED = {
    "steps": lambda: torchrough.convergence_study(geometric(), ones(2, 1), fbm((2, 1)), [2**20, 2**40]),
    "Lévy areas": lambda: fbm((1, 10**6), dt=1)(0, 1, return_A=True),
    "correlation matrix": lambda: fbm((1, 10**6), dt=1, correlation=0.1),
    "weights in one layer": lambda: torchrough.nn.NeuralRDE(100, 2**16, 1, depth=3),
    "one increment": lambda: fbm((10**12, 1)),
    "the increments": lambda: torchrough.PathDriver(ones(10**5, 2, 1)).increments(np.linspace(0, 1, 10**6)),
    "paths": lambda: torchrough.monte_carlo(lambda bm: bm(0, 1), fbm((2, 1)), 10**15),
    "values in `values`": lambda: torchrough.PathDriver([torch.zeros(1, 1).expand(10**8, 1), *np.zeros((10**3, 1, 1))]),
}


@pytest.mark.parametrize("what", OVERSIZED)
def test_the_error_states_the_limit(what):
    with pytest.raises(ValueError, match=f"{what}, and the limit is"):
        OVERSIZED[what]()
