"""Signatures in plain PyTorch, against pysiglib's."""

import sys

import pysiglib
import pytest
import torch
from equations import F64, assert_close
from hypothesis import given
from hypothesis import strategies as st

from torchrough import PathDriver, branched_signature, log_signature, signature
from torchrough.nn import NeuralRDE
from torchrough.signatures.backends import plain_lift, pysiglib_lift
from torchrough.signatures.lyndon import count_lyndon_words


@given(st.integers(1, 4), st.integers(1, 5), st.integers(2, 8), st.booleans())
def test_values(channels, depth, length, log):
    points = torch.randn(2, length, channels, dtype=F64, generator=torch.Generator().manual_seed(length))
    assert_close(plain_lift(points, depth, log), pysiglib_lift(points, depth, log), 1e-10)
    assert count_lyndon_words(channels, depth) == pysiglib.log_sig_length(channels, depth)


def test_they_serve_where_pysiglib_does_not_load(monkeypatch):
    def results():
        torch.manual_seed(0)
        x = torch.randn(2, 9, 2, dtype=F64)
        lifts = [lift(PathDriver(x), [0, 3.5, 8], 3) for lift in (signature, log_signature)]
        return [*lifts, NeuralRDE(2, 3, 1, form="brackets").double()(x)]

    expected = results()
    monkeypatch.setitem(sys.modules, "pysiglib", None)
    assert_close(results(), expected)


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


def test_branched_lifts_have_second_derivatives_but_for_itos():
    def lift(x, ito=False):
        return branched_signature(PathDriver(x, hurst=0.5), [0, 2], 3, ito=ito).values

    x = torch.randn(1, 3, 2, dtype=F64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lift, x)
    assert_close(torch.func.jacrev(lift)(x), torch.autograd.functional.jacobian(lift, x))
    (slope,) = torch.autograd.grad(lift(x, ito=True).sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives"):
        slope.sum().backward()
