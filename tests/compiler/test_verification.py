"""A compiled step that gives other numbers than the eager one is never used; one that only rounds otherwise is."""

from collections import OrderedDict

import pytest
import torch
from compiler_helpers import EULER, MIDPOINT, assert_same_with_gradients, both, leaf
from equations import F64, assert_close, fbm, gradients, ones, start
from torch.utils.checkpoint import checkpoint

import torchrough
from torchrough.compiler import tracing
from torchrough.native import expressions


@pytest.fixture
def miscompile(monkeypatch):
    monkeypatch.setattr(tracing, "_tracers", OrderedDict())
    return lambda name, spelling: monkeypatch.setitem(expressions._REAL, name, spelling)


@pytest.mark.parametrize(
    ("name", "spelling", "g", "dtype"),
    [
        ("sin", lambda x: f"math::tan({x})", lambda t, y: y.sin(), torch.float32),  # right at the start, which is 0
        ("exp", lambda x: f"math::exp({x}) * splat(1.000001)", lambda t, y: y.exp(), F64),
        ("abs", lambda x: f"{x}", lambda t, y: (y + 0.2).abs(), F64),  # right near the start
        ("floor", lambda x: f"0 * {x}", lambda t, y: y + (2 * t).floor(), F64),  # right in the first half of the solve
    ],
)
def test_a_wrong_value_is_noticed(name, spelling, g, dtype, miscompile, loops):
    miscompile(name, spelling)
    arguments = g, torch.zeros(9, 2, dtype=dtype), [0, 1], fbm((9, 2), 0.7, dt=1 / 8, dtype=dtype), EULER
    with pytest.warns(UserWarning, match="runs eagerly.*compiled step is wrong.*result holds"):
        assert torch.equal(*both(*arguments))
    assert torch.equal(*both(*arguments))
    assert all("eagerly" in line for line in loops())


def test_a_wrong_gradient_is_noticed(miscompile):
    miscompile("cosh", lambda x: f"math::cos({x})")
    weight = leaf(2)
    with pytest.warns(UserWarning, match="compiled step is wrong.*gradient holds"):
        solutions = both(lambda t, y: (weight * y).sinh(), start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 8), EULER)
    assert_same_with_gradients(solutions, [weight])


def test_a_negative_base(in_kernel):
    def drift(t, y):
        return (-1) ** t.floor() + 0 * y

    ys = torchrough.rdeint(lambda t, y: 0 * y, ones(2, 1), [0, 1, 2], None, EULER, 1 / 8, drift=drift, compile=True)
    assert ys[:, 0, 0].tolist() == [1, 2, 1]


@pytest.mark.slow
def test_a_view_as_another_dtype(loops):
    bm = fbm((3, 2), 0.7, dt=1 / 8, dtype=torch.float32)
    assert_close(*both(lambda t, y: y.view(torch.int32).float() * 1e-9, torch.ones(3, 2), [0, 1], bm, EULER), 1e-5)
    assert "Inductor" in loops()[0]


@pytest.mark.parametrize(
    "g",
    [
        pytest.param(lambda y: (1e4 * y).sin(), id="ill-conditioned"),
        pytest.param(lambda y: (1e3 + y.tanh()) - 1e3, id="cancelling", marks=pytest.mark.slow),
        pytest.param(lambda y: (300 * y.tanh()).floor() / 300, id="jumping"),
        pytest.param(lambda y: (y - 0.9).sqrt(), id="narrow domain", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The solution is not finite")
def test_rounding_raises_no_alarm(g, in_kernel):
    y0, bm = (1 + torch.rand(20_000, 2)).requires_grad_(), fbm((20_000, 2), 0.7, dt=1 / 2, dtype=torch.float32)
    assert torchrough.rdeint(lambda t, y: g(y), y0, [0, 1], bm, MIDPOINT, compile=True).shape == (2, 20_000, 2)


def test_the_check_leaves_no_trace(in_kernel):
    weight, fired = leaf(2), []
    context = weight.exp()
    context.retain_grad()
    for tensor in (weight, context):
        tensor.register_hook(fired.append)
    bm, before = fbm((3, 2), 0.7, 0.5), torch.get_rng_state()
    ys = torchrough.rdeint(lambda t, y: weight * y + context, start(), [0, 1], bm, EULER, compile=True)
    assert not fired and weight.grad is None and context.grad is None
    assert torch.equal(before, torch.get_rng_state())
    ys.sum().backward()
    assert len(fired) == 2


def test_a_first_solve_inside_a_checkpoint(in_kernel):
    weight, bm = leaf(2), fbm((3, 2), 0.7, dt=0.25)

    def solve(y0, compile):
        return torchrough.rdeint(lambda t, y: (weight * y).atan(), y0, [0, 1], bm, EULER, compile=compile)

    assert_close(*(gradients(checkpoint(solve, start(), flag, use_reentrant=False), weight) for flag in (True, False)))


@pytest.mark.slow
def test_running_statistics_count_the_steps_alone():
    norms = [torch.nn.BatchNorm1d(2, dtype=F64) for _ in range(2)]
    for norm, compile in zip(norms, (True, False), strict=True):
        torchrough.rdeint(lambda t, y, n=norm: n(y), start(), [0, 1], fbm((3, 2), 0.7, 1 / 8), EULER, compile=compile)
    assert_close(*(norm.state_dict() for norm in norms))


def test_a_float32_solve_where_float64_is_the_default(in_kernel):
    y0, bm = torch.zeros(3, 2), fbm((3, 2), 0.7, dt=0.25, dtype=torch.float32)
    torch.set_default_dtype(F64)
    try:
        assert_close(*both(lambda t, y: 2 - y, y0, [0, 1], bm, EULER), 1e-6)
    finally:
        torch.set_default_dtype(torch.float32)
