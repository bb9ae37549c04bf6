"""Masks, maxima and mixed operands run in the kernel, with torch's values and gradients."""

import pytest
import torch
from compiler_helpers import EULER, assert_same_with_gradients, both, leaf, needs_newer_torch
from equations import F64, fbm, sde_of
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import fx

from torchrough.compiler.masks import WithoutSelections
from torchrough.compiler.program import UnsupportedByKernel
from torchrough.compiler.refusals import NoGain
from torchrough.torch_compat.functorch import inside_transform

pytestmark = pytest.mark.slow


def root_where_positive(y):
    out, mask = torch.zeros_like(y), y > 0
    out[mask] = y[mask].sqrt()  # whose slope at the other entries is NaN
    return out


def scaled_in_place(y):
    out = y.clone()
    out[y < 0] *= 0.5
    out[y[:, 0] > 1, 1:] = 0.25
    return out


def largest(y):
    return y.max(1, keepdim=True).values - y.min(dim=1)[0][:, None] * y


def solved(field, y0):
    return both(lambda t, y: field(y), y0, [0, 1], fbm(y0.shape, 0.7, dt=1 / 4), EULER)


@needs_newer_torch
def test_writes_through_masks_and_maxima_with_ties(in_kernel):
    y0 = torch.cat(
        [torch.randn(16, 3, dtype=F64), torch.tensor([[1, 1, 0.5], [-1, -1, -1]], dtype=F64)]
    ).requires_grad_()
    solutions = solved(lambda y: root_where_positive(y) + scaled_in_place(y) + largest(y) * y.prod(1, True), y0)
    assert_same_with_gradients(solutions, [y0])


def test_mixed_operands(in_kernel):
    capacity, rates, single = torch.tensor(0.8, dtype=F64), leaf(3), torch.nn.Parameter(torch.tensor(0.5))
    table, labels, y0 = torch.nn.Embedding(4, 3, dtype=F64), torch.arange(7) % 4, leaf(7, 3)

    def field(y):
        out = y.clamp(-0.5, capacity) * single + table(labels)
        out[:, 0] = rates[0]
        return out

    solutions = solved(field, y0)
    assert_same_with_gradients(solutions, [y0, rates, table.weight, single], 1e-6)


def test_a_product_that_writes_into_its_noise(in_kernel):
    def g_prod(t, y, v):
        v[:, 0] = 0.0
        return y.cos() * v

    y0 = leaf(5, 2)
    solutions = both(sde_of(f=lambda t, y: -y, g_prod=g_prod), y0, [0, 1], fbm((5, 2), 0.7, dt=1 / 4), EULER)
    assert_same_with_gradients(solutions, [y0])


@settings(max_examples=50)
@given(st.lists(st.sampled_from([-1.0, 0.0, 0.5, 2.0]), min_size=6, max_size=6))
def test_a_graph_without_selections_equals_the_graph(values):
    y, graph = torch.tensor(values, dtype=F64).view(2, 3).requires_grad_(), fx.symbolic_trace(largest)
    results = WithoutSelections(graph)(y), graph(y)
    assert_same_with_gradients(results, [y])


def test_a_deep_graph_that_reads_each_value_twice():
    def deep(y):
        for _ in range(200):
            y = y.sin() + y.cos()
        return y

    y = leaf(2, 3)
    assert torch.equal(WithoutSelections(fx.symbolic_trace(deep))(y), deep(y))


@needs_newer_torch
def test_a_refusal_inside_a_transform_leaves_it(monkeypatch):
    def refuse(*args):
        raise NoGain("Inductor is left out.")

    def potential(y):
        energy, is_positive = scale * y**2, y > 0
        energy[is_positive] = y[is_positive] ** 3
        return energy.sum()

    monkeypatch.setattr("torchrough.compiler.step.Block", refuse)
    scale = leaf(1)
    assert_same_with_gradients(solved(torch.func.grad(potential), leaf(7, 3).detach() / 8), [scale])
    assert not inside_transform()


@pytest.mark.parametrize("field", [lambda y: y[y > 0].sum(), lambda y: y[y > 0] + y[y < 1], lambda y: y[y > 0].max()])
def test_a_selection_whose_size_matters_is_refused(field):
    with pytest.raises(UnsupportedByKernel, match="decide a shape"):
        WithoutSelections(fx.symbolic_trace(field))(torch.randn(3, 2))
