import os

import numpy as np
import pytest
import torch
from equations import F64
from numpy.polynomial import Polynomial

BACKENDS = ["pysiglib", "signatory"]


def need(backend):
    if backend == "signatory" and not os.environ.get("REQUIRE_SIGNATORY"):
        pytest.importorskip("signatory")


def walk(batch=2, length=7, channels=2, dtype=F64):
    return (torch.randn(batch, length, channels, dtype=F64).cumsum(1) / 2).to(dtype)


def tree_integral(nested, points):
    """The paper's recursive definition on a polygon (length, channels), as one polynomial for each segment."""
    children = [tree_integral(child, points) for child in nested[:-1]]
    pieces, reached = [], 0.0
    for index, move in enumerate(np.diff(np.asarray(points), axis=0)):
        integrand = Polynomial([move[nested[-1]]])
        for child in children:
            integrand = integrand * child[index]
        pieces.append(integrand.integ(k=reached))
        reached = pieces[-1](1.0)
    return pieces


def exact_lift(trees, points):
    return torch.tensor([tree_integral(tree, points)[-1](1.0) for tree in trees], dtype=F64)


def ladder(word):
    return (ladder(word[:-1]), word[-1]) if len(word) > 1 else word
