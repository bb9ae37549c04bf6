"""Signatures in plain PyTorch, against pysiglib's."""

import sys
from unittest import mock

import kauri
import pytest
import torch
from equations import F64, assert_close, fbm, ones, paper_field
from hypothesis import given
from hypothesis import strategies as st

from torchrough import PathDriver, branched_signature, get_tableau, log_signature, rdeint, signature
from torchrough.nn import NeuralRDE
from torchrough.signatures import backends, branched
from torchrough.signatures.backends import plain_lift, pysiglib_lift
from torchrough.signatures.lyndon import count_lyndon_words
from torchrough.trees import labelled_trees

pysiglib = pytest.importorskip("pysiglib")  # it has no build for Linux on ARM


@given(st.integers(1, 4), st.integers(1, 5), st.integers(2, 8), st.booleans())
def test_values(channels, depth, length, log):
    points = torch.randn(2, length, channels, dtype=F64, generator=torch.Generator().manual_seed(length))
    assert_close(plain_lift(points, depth, log), pysiglib_lift(points, depth, log), 1e-10)
    assert count_lyndon_words(channels, depth) == pysiglib.log_sig_length(channels, depth)


@pytest.mark.parametrize(("channels", "order"), [(1, 8), (2, 5), (3, 4), (7, 3)])
def test_trees_come_in_pysiglibs_order(channels, order):
    assert labelled_trees(channels, order) == list(map(kauri.Tree, pysiglib.trees(channels, order)))


@given(st.integers(1, 3), st.integers(2, 4), st.integers(2, 8), st.sampled_from([1, 2**21]))
def test_the_ito_lift(channels, depth, length, block):
    generator = torch.Generator().manual_seed(length)
    points = torch.randn(2, length, channels, dtype=F64, generator=generator)
    correction = torch.randn(2, length - 1, channels**2, dtype=F64, generator=generator)
    pysiglib.prepare_branched_sig(channels, depth)
    with mock.patch.object(branched, "_BLOCK_VALUES", block):
        found = branched.corrected_on_trees(points, correction, depth)
    assert_close(found, pysiglib.branched_sig(points, depth, correction=correction), 1e-10)


def results_that_need_a_lift():
    torch.manual_seed(0)
    x, bm = torch.randn(2, 9, 2, dtype=F64), fbm((2, 2), 0.5, 1 / 8, levy_area_approximation="matched")
    lifts = [lift(PathDriver(x), [0, 3.5, 8], 3) for lift in (signature, log_signature)]
    lifts += [branched_signature(bm, [0, 1], 3, ito=ito).values for ito in (False, True)]
    lifts += [branched_signature(PathDriver(x), [0, 8], 3).values, log_signature(bm, [0, 1], 3)]
    solves = [rdeint(paper_field, ones(2, 1), [0, 1], bm, method, 0.25) for method in ("taylor3", "area_rk")]
    conditions = list(get_tableau("area_rk").order_conditions(3, 2).values())
    return [*lifts, *solves, torch.tensor(conditions), NeuralRDE(2, 3, 1, form="brackets").double()(x)]


def test_all_works_without_pysiglib(monkeypatch):
    expected = results_that_need_a_lift()
    monkeypatch.setitem(sys.modules, "pysiglib", None)
    monkeypatch.setattr(backends, "_has_pysiglib", backends._has_pysiglib.__wrapped__)
    assert_close(results_that_need_a_lift(), expected)


def test_the_hessian_of_an_area_is_the_shoelace_formulas():
    def area(x):
        return log_signature(PathDriver(x[None]), [0, 3], 2)[0, 0, 2]

    def shoelace(x):
        a, b = (x - x[0]).unbind(1)
        return (a[:-1] * b[1:] - a[1:] * b[:-1]).sum() / 2

    x = torch.randn(4, 2, dtype=F64)
    expected = torch.func.hessian(shoelace)(x)
    assert_close(torch.func.hessian(area)(x), expected)
    assert_close(torch.autograd.functional.hessian(area, x), expected)
    assert_close(torch.autograd.functional.jacobian(area, x, vectorize=True), torch.func.grad(shoelace)(x))


@pytest.mark.parametrize("ito", [False, True])
def test_branched_lifts_have_second_derivatives(ito):
    def lift(x):
        return branched_signature(PathDriver(x, hurst=0.5), [0, 2], 3, ito=ito).values

    x = torch.randn(1, 3, 2, dtype=F64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lift, x)
    assert_close(torch.func.jacrev(lift)(x), torch.autograd.functional.jacobian(lift, x))
