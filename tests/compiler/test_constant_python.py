"""Python that never touches the time or the state does not stop a trace, and a change in it is seen."""

import functools
import time

import einops
import numpy as np
import pytest
import torch
from compiler_helpers import EULER, both, needs_newer_torch
from equations import assert_close, fbm, start
from scipy import special


def assert_same(field):
    assert_close(*both(lambda t, y: field(y), start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 4), EULER))


@needs_newer_torch
def test_einops_scipy_and_a_class_statement(in_kernel):
    def field(y):
        class Settings:
            order = 1.5

        return einops.rearrange([y, y.sin()], "two b d -> b d two").sum(-1) / special.gamma(Settings.order)

    assert_same(field)


@needs_newer_torch
def test_an_array_of_functions_and_changes_to_it(in_kernel):
    terms, active = np.array([torch.sin, torch.cos, torch.tanh], dtype=object), np.array([0, 2])

    def field(y):
        return sum(term(y) for term in terms[active])

    assert_same(field)
    active[1] = 1
    assert_same(field)
    terms[0] = torch.sigmoid
    assert_same(field)


@needs_newer_torch
def test_a_cache_that_is_cleared(in_kernel):
    basis = functools.cache(lambda size: torch.randn(size, dtype=torch.float64))

    def field(y):
        return y * basis(2)

    for _ in range(2):
        assert_same(field)
        basis.cache_clear()


def test_a_cache_that_keeps_nothing_is_not_a_constant():
    factor = functools.lru_cache(maxsize=0)(lambda: 2.0)
    with pytest.warns(UserWarning, match="runs eagerly"):
        assert_same(lambda y: factor() * y)


@needs_newer_torch
def test_the_clock_is_named_as_the_cause():
    spent = [0.0]

    def field(y):
        spent[0] += time.time()
        return y

    with pytest.warns(UserWarning, match=r"test_constant_python.py, line \d+, `spent.*reads the clock"):
        assert_same(field)
