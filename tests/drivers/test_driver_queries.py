"""The query interface that all drivers share."""

import numpy as np
import pytest
import torch
import torchsde
from driver_helpers import KINDS, make, small_fbm
from equations import assert_close, fbm
from hypothesis import given, settings
from hypothesis import strategies as st

from torchrough import PathDriver

every_kind = pytest.mark.parametrize("kind", KINDS)
seeded = settings(derandomize=True, deadline=None, max_examples=15, database=None)
times = st.one_of(st.floats(0, 1), st.integers(0, 48).map(lambda k: k / 48))
hursts = st.floats(0.05, 0.95)


def assert_chen(bm, s, u, t):
    (x, xu, xa), (y, yu, ya), (z, zu, za) = (
        bm(a, b, return_U=True, return_A=True) for a, b in ((s, u), (u, t), (s, t))
    )
    outer = x[..., :, None] * y[..., None, :]
    assert_close(z, x + y, 1e-10, rtol=0)
    assert_close(zu, xu + yu + (t - u) * x, 1e-10, rtol=0)
    assert_close(za, xa + ya + (outer - outer.mT) / 2, 1e-10, rtol=0)


@every_kind
def test_chens_relation_as_torchsde_has_it(kind):
    reference = torchsde.BrownianInterval(0.0, 2.0, (3, 2), torch.float64, entropy=0, levy_area_approximation="davie")
    assert_chen(reference, 0.0, 0.5, 1.0)  # no node of torchsde's tree, so it is composed from the pieces
    assert_chen(make(kind), 0.125, 0.5, 1.0)


def test_signs_and_layout_on_a_known_path():
    bm = PathDriver([[[0, 0], [1, 0], [1, 1]]])
    x, u, a = bm(0, 2, return_U=True, return_A=True)
    assert_close(x, [[1, 1]], rtol=0)
    assert_close(u, [[1.5, 0.5]], rtol=0)
    assert_close(a, [[[0, 0.5], [-0.5, 0]]], rtol=0)
    assert_close(bm(0, 2, return_A=True)[1], a, rtol=0)
    assert_close(bm(0, 2, return_U=True)[1], u, rtol=0)


@seeded
@given(hursts, st.lists(times, min_size=3, max_size=3))
def test_additivity(hurst, three):
    assert_chen(small_fbm(hurst=hurst), *sorted(three))
    assert_chen(make("path"), *sorted(three))


@seeded
@given(hursts, st.lists(st.tuples(times, times).map(sorted), min_size=2, max_size=6), st.randoms())
def test_no_later_query_or_refinement_changes_an_answer(hurst, queries, random):
    bm = small_fbm(hurst=hurst)
    answers = [(query, bm(*query, return_U=True, return_A=True)) for query in queries]
    random.shuffle(answers)
    for query, answer in answers:
        for again, first in zip(bm(*query, return_U=True, return_A=True), answer, strict=True):
            assert_close(again, first, rtol=0)
    bm.refine(3)
    for query, answer in answers:
        assert_close(bm(*query), answer[0], 1e-10, rtol=0)


@every_kind
@seeded
@given(order=st.permutations(range(8)))
def test_grid_values_do_not_depend_on_the_order_of_queries(kind, order):
    bm, expected = make(kind), make(kind).increments(np.linspace(0, 1, 9))
    for cell in order:
        assert_close(bm(cell / 8, (cell + 1) / 8), expected[cell], rtol=0)


@every_kind
def test_rounded_ends_and_empty_intervals(kind):
    bm = make(kind)
    assert isinstance(bm, torchsde.BaseBrownian)
    past = torch.tensor(1 + 2 * 2.0**-23)
    assert_close(bm(0.0, past), bm(0.0, 1.0), 0)
    assert_close(bm(0.0, float(past)), bm(1.0), 0)
    answers = bm(0.3, 0.3, return_U=True, return_A=True)
    assert [answer.shape for answer in answers] == [(3, 2), (3, 2), (3, 2, 2)]
    assert not any(answer.any() for answer in answers)
    assert bm.increments([0.5]).shape == (0, 3, 2)


@every_kind
def test_falling_times(kind):
    bm = make(kind)
    assert_close(bm.increments([1, 0.75, 0]), torch.stack([-bm(0.75, 1), -bm(0, 0.75)]), rtol=0)


@every_kind
def test_loose_times(kind):
    bm, ts = make(kind), torch.tensor([0, 0.25, 0.5, 0.75, 1], dtype=torch.float64)
    expected = bm.increments(ts[::2].clone())
    for loose in (ts[::2], ts[::2].numpy(), [0, 0.5, 1], tuple(ts[::2]), np.array([1, 0.5, 0])[::-1]):
        assert_close(bm.increments(loose), expected, 0)
    for integers in (torch.tensor([0, 1]), np.arange(2), range(2)):
        assert_close(bm.increments(integers)[0], expected.sum(0), rtol=0)
    for ta, tb in ((np.float32(0.5), np.int64(1)), (torch.tensor(0.5), np.array(1.0))):
        assert_close(bm(ta, tb), expected[1], rtol=0)


@every_kind
def test_results_can_be_overwritten(kind):
    bm = make(kind)
    for result in (bm(0, 0.125), bm.increments(bm.grid), bm.grid):
        result.zero_()
    assert_close(bm.increments(bm.grid), make(kind).increments(np.linspace(0, 1, 9)), 0)


@pytest.mark.parametrize("size", [(), (4,), (1, 1), (2, 3, 4), torch.Size([2, 3])])
def test_any_batch_shape(size):
    bm = fbm(size, 0.3, dt=1 / 8)
    x, u, a = bm(0.1, 0.7, return_U=True, return_A=True)
    assert x.shape == u.shape == bm.shape == size
    assert a.shape == ((*size, size[-1]) if len(size) > 1 else size)
    assert_close(bm.refine(2).increments([0.1, 0.2, 0.7]).sum(0), x, rtol=0)


def test_a_late_window_of_a_long_float32_path_is_accurate():
    values = torch.arange(100_000.0)[None, :, None] * torch.tensor([1.0, -2.0])
    values[0, -2, 1] += 0.25
    x, a = PathDriver(values)(99_997, 99_999, return_A=True)
    assert_close(x, [[2, -4]], 0)
    assert_close(a, [[[0, -0.25], [0.25, 0]]], 1e-6, rtol=0)
