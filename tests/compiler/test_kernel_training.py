"""Gradients and Newton's method in the kernel."""

import pytest
import torch
import torchsde
from compiler_helpers import EULER, MIDPOINT, Sine, assert_same_with_gradients, both, leaf
from equations import F64, Smooth, assert_close, fbm, gradients, ones, sde_of, start
from models import NeuralSDE

import torchrough
from torchrough.native import build
from torchrough.schemes.newton import NotConverged

pytestmark = pytest.mark.slow


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr("torchrough.native.threads._WORK_FOR_A_THREAD", 1)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-11), (torch.float32, 2e-4)])
def test_a_network_of_ragged_widths_builds_once(dtype, tolerance, in_kernel, two_threads):
    sde, libraries = NeuralSDE(state=9, channels=3, width=19).to(dtype), []
    for batch, ts in ((37, [0, 1]), (5, [0, 0.2, 0.25, 1])):
        y0, values = leaf(batch, 9, dtype=dtype), (torch.randn(batch, 21, 3, dtype=dtype) / 4).requires_grad_()
        bm, inputs = torchrough.PathDriver(values, torch.linspace(0, 1, 21, dtype=F64)), [y0, values, *sde.parameters()]
        assert_same_with_gradients(both(sde, y0, ts, bm, MIDPOINT), inputs, tolerance)
        assert torch.equal(
            *(gradients(torchrough.rdeint(sde, y0, ts, bm, MIDPOINT, compile=True), *inputs) for _ in "ab")
        )
        sde.drift[0].weight.data += 0.1
        libraries.append(len(build._built))
    assert libraries[0] == libraries[1]


def test_one_path_through_a_network(in_kernel):
    sde, y0 = NeuralSDE(state=9, channels=1, width=10).double(), leaf(1, 9)
    assert_same_with_gradients(both(sde, y0, [0, 1], fbm((1, 1), 0.7, dt=0.25), EULER), [y0, *sde.parameters()])


@pytest.mark.parametrize("method", [EULER, "implicit_midpoint"], ids=["explicit", "implicit"])
def test_first_and_second_derivatives_against_differences(method, in_kernel):
    bm = fbm((3, 2), 0.7, dt=0.25)

    def solve(y0, scale):
        return torchrough.rdeint(lambda t, y: scale.exp() * y.flip(1).sin(), y0, [0, 0.5, 1], bm, method, compile=True)

    inputs = leaf(3, 2), leaf(2)
    assert torch.autograd.gradcheck(solve, inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(solve, inputs)


def test_a_custom_function_has_its_gradient_and_refuses_a_second(in_kernel):
    y0 = leaf(3, 2)
    compiled, eager = both(lambda t, y: Sine.apply(y), y0, [0, 1], fbm((3, 2), 0.7, dt=0.25), EULER)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(compiled.sum(), y0, create_graph=True)
    assert_same_with_gradients((compiled, eager), [y0])


def test_a_matrix_for_each_path_and_a_group_norm(in_kernel):
    matrices, norm = torch.nn.Parameter(leaf(6, 6, 6) / 4), torch.nn.GroupNorm(2, 6, dtype=F64)
    bm = fbm((6, 6), 0.7, dt=0.25)
    solutions = both(lambda t, y: norm(torch.bmm(matrices, y[..., None])[..., 0]), leaf(6, 6), [0, 1], bm, EULER)
    assert_same_with_gradients(solutions, [matrices, *norm.parameters()])


def test_a_sum_over_many_paths_and_steps_keeps_its_digits(in_kernel):
    """dy = rate dt, so the gradient of the sum of all end values is the batch."""
    rate, batch = torch.tensor(0.3, requires_grad=True), 20_011
    bm = torchrough.PathDriver(torch.zeros(batch, 2, 1))
    ys = torchrough.rdeint(
        lambda t, y: y,
        torch.ones(batch, 1),
        [0, 1],
        bm,
        EULER,
        1 / 300,
        drift=lambda t, y: rate.expand_as(y),
        compile=True,
    )
    assert float(*torch.autograd.grad(ys[-1].sum(), rate)) == pytest.approx(batch, rel=2e-6)


@pytest.mark.parametrize(("method", "sde_type"), [("ees25", "stratonovich"), ("milstein", "ito")])
def test_the_adjoint(method, sde_type, in_kernel):
    sde, y0, bm = Smooth("diagonal", sde_type), leaf(3, 2), fbm((3, 2), 0.5, dt=1 / 20)
    solutions = [
        torchsde.sdeint_adjoint(sde, y0, [0, 0.5, 1], bm, method, dt=1 / 20, options={"compile": flag})
        for flag in (True, False)
    ]
    assert_same_with_gradients(solutions, [y0, *sde.parameters()])


@pytest.mark.parametrize("method", ["implicit_midpoint", "gauss4", "dirk4"])
@torch.no_grad()
def test_newtons_method(method, in_kernel):
    assert_close(*both(Smooth(), start(19), [0, 0.5, 1], fbm((19, 2), dt=1 / 8), method))


def test_newtons_method_with_gradients_where_rows_must_be_swapped(in_kernel):
    """The Jacobian's first pivot is zero: 1 - 8 h / 2."""
    matrix = torch.tensor([[8.0, -30.0], [30.0, -20.0]], dtype=F64, requires_grad=True)
    sde, y0 = sde_of(f=lambda t, y: y @ matrix.T, g=lambda t, y: torch.ones_like(y)), leaf(5, 2)
    assert_same_with_gradients(both(sde, y0, [0, 1], fbm((5, 2), dt=1 / 4), "implicit_midpoint"), [y0, matrix])


def test_newtons_failure_is_reported_as_it_is_eagerly(loops):
    y0, messages = ones(9, 1) * torch.linspace(-1, 3, 9, dtype=F64)[:, None], []
    sde = sde_of(f=lambda t, y: 1 + y * y, g=lambda t, y: torch.zeros_like(y))
    for compile in (True, False):
        with pytest.raises(NotConverged) as error:
            torchrough.rdeint(sde, y0, [0, 1], fbm((9, 1), dt=1 / 8), "implicit_midpoint", compile=compile)
        messages.append(str(error.value))
    assert messages[0] == messages[1]
    assert loops()[0] == "The solve runs in the kernel."


def test_too_many_unknowns_are_named_as_the_cause():
    with pytest.warns(UserWarning, match=r"17 unknowns.*at most 16"):
        sde = sde_of(f=lambda t, y: -y.roll(1, 1), g=lambda t, y: torch.ones_like(y))
        assert_close(*both(sde, ones(2, 17), [0, 1], fbm((2, 17), dt=1 / 2), "implicit_midpoint"))
