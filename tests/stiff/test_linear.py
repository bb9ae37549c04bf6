"""The option `linear`."""

import numpy as np
import pytest
import torch
import torchsde
from equations import F32, F64, Smooth, assert_close, brownian, fbm, gradients, ones, sde_of, start
from hypothesis import given
from hypothesis import strategies as st
from stiff_equations import additive_solution, laplacian_matrix, rate, sine

from torchrough import PathDriver, rdeint
from torchrough.stiff import exponential

C128 = torch.complex128
PARTS = {
    "number": -40.0,
    "rates": [0.0, -1e-9, -1e5],
    "imaginary number": 300j,
    "complex rates": [-1 + 200j, 0, -1e4j],
    "Jordan block": [[-50.0, 1e3, 0], [0, -50, 1e3], [0, 0, -50]],
    "singular": [[-300.0, 300, 0], [100, -100, 0], [0, 1, 0]],
    "Hamiltonian": (100j * np.array([[1, 2j, 0], [-2j, 0, 1], [0, 1, 3]])).tolist(),
}


def as_matrix(a):
    return np.array(a) if np.ndim(a) == 2 else np.eye(3) * np.array(a)


@pytest.mark.parametrize("method", ["heun3", "euler"])
@pytest.mark.parametrize("name", PARTS)
def test_additive_noise_is_exact_on_any_polygon(name, method):
    a, times = PARTS[name], torch.tensor([0, 0.1, 0.2, 0.23, 0.5, 0.6], dtype=F64)
    bm = PathDriver(torch.randn(2, 6, 2, dtype=F64), times)
    for dtype in (C128,) if np.iscomplexobj(a) else (F64, C128):
        y0, b = torch.randn(2, 3, dtype=dtype), torch.randn(3, 2, dtype=dtype)
        sde = sde_of("additive", "ito", f=lambda t, y: 0 * y, g=lambda t, y, b=b: b.expand(2, 3, 2))
        end = torchsde.sdeint(sde, y0, times, bm, method, dt=1, options={"linear": a})[-1]
        assert_close(end, additive_solution(as_matrix(a), b, y0, times, bm.increments(times)), 1e-11)


@pytest.mark.parametrize("zero", [0, np.zeros(2), torch.zeros(2, 2).to_sparse()])
@pytest.mark.parametrize(("method", "sde_type"), [("heun3", "stratonovich"), ("heun3", "ito"), ("euler", "ito")])
def test_zero_leaves_the_method_unchanged(zero, method, sde_type):
    arguments = Smooth(sde_type=sde_type), start(), [0, 0.3, 1], fbm((3, 2), 0.5, 0.1), method
    assert_close(rdeint(*arguments, linear=zero), rdeint(*arguments), 1e-14)


def test_no_method_means_heun3_on_torchsdes_driver_too():
    arguments = Smooth(), start(), [0, 1], brownian((3, 2))
    found = torchsde.sdeint(*arguments, dt=0.25, options={"linear": -3})
    assert_close(found, rdeint(*arguments, "heun3", 0.25, linear=-3))


def test_order_three_on_a_logistic_equation():
    counts, exact = [8, 16, 32], 1 / (0.5 + 1.5 * np.exp(2))
    arguments = lambda t, y: 0 * y, ones(1, 1) / 2, [0, 1], None
    ends = [rdeint(*arguments, dt=1 / n, drift=lambda t, y: y * y, linear=-2)[-1].item() for n in counts]
    assert rate(counts, np.abs(np.array(ends) - exact)) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("hurst", [0.4, 0.7])
def test_the_rate_on_rough_noise_does_not_depend_on_the_stiffness(hurst):
    """du = Δu dt + u dX, whose lowest mode is exp(λ t + X). The rate of a method of order 3 is 4H - 1."""
    counts, bm, errors = [16, 64, 256], fbm((64, 1), hurst, 1 / 256), {}
    for points in (3, 63):
        a, u0 = laplacian_matrix(points) / 100, sine(64, points)
        truth = u0 * (torch.linalg.eigvalsh(a)[-1] + bm(0.0, 1.0)).exp()
        ends = [rdeint(lambda t, u: u[..., None], u0, [0, 1], bm, dt=1 / n, linear=a)[-1] for n in counts]
        errors[points] = [float(((end - truth) / truth).abs().mean()) for end in ends]
        assert rate(counts, errors[points]) == pytest.approx(4 * hurst - 1, abs=0.2)
    assert errors[63] == pytest.approx(errors[3], rel=0.05)


def test_a_slow_decay_survives_float32():
    y0, bm = torch.ones(1, 2), fbm((1, 2), dt=1 / 1000, dtype=F32)
    end = rdeint(lambda t, y: 0 * y, y0, [0, 1], bm, linear=[-0.03, -1e9])[-1]
    assert_close(end, [[np.exp(-0.03), 0]], 2e-6)


@given(st.lists(st.integers(1, 3), max_size=3), st.booleans())
def test_states_of_any_shape_in_either_direction(state, falling):
    y0, a, ts = torch.randn(2, *state, dtype=F64), torch.randn(state, dtype=F64), [1, 0] if falling else [0, 1]
    end = rdeint(lambda t, y: 0 * y[..., None], y0, ts, fbm((2, 1), dt=0.25), linear=a)[-1]
    assert_close(end, y0 * (-a if falling else a).exp())


@pytest.mark.parametrize("mode", ["backprop", "checkpoint"])
@pytest.mark.parametrize(("shape", "dtype"), [((), F64), ((2,), C128), ((2, 2), F64), ((2, 2), C128)])
def test_gradcheck(shape, dtype, mode):
    bm, y0 = fbm((1, 2), dt=0.25), torch.randn(1, 2, dtype=dtype, requires_grad=True)

    def solve(a, y0):
        return rdeint(lambda t, y: y.sin() / 4, y0, [0, 0.25, 1], bm, dt=0.5, linear=a, gradient=mode)

    for a in (torch.zeros(shape, dtype=dtype), torch.randn(shape, dtype=dtype) - 3):
        assert torch.autograd.gradcheck(solve, (a.requires_grad_(), y0), fast_mode=True)


def test_transforms_follow_the_linear_part():
    def end(a):
        return rdeint(lambda t, y: 0 * y, ones(1, 2), [0, 1], bm, linear=a)[-1, 0]

    bm, matrices = fbm((1, 2), dt=0.5), torch.randn(3, 2, 2, dtype=F64)
    assert_close(torch.func.vmap(end)(matrices), torch.matrix_exp(matrices).sum(2))
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        assert_close(jacobian(end)(matrices[0]), jacobian(lambda a: torch.matrix_exp(a).sum(1))(matrices[0]))


def test_the_functions_are_computed_once_for_each_length(monkeypatch):
    shapes, flow = [], exponential.matrix_flow
    monkeypatch.setattr(exponential, "matrix_flow", lambda z, c: shapes.append(z.shape) or flow(z, c))
    a = torch.eye(2, dtype=F64, requires_grad=True)
    rdeint(Smooth(), start(), [0, 0.7, 0.73], None, dt=0.1, linear=a, gradient="checkpoint").sum().backward()
    assert shapes == [(2, 2, 2)]


def test_a_parameter_left_out_of_adjoint_params_gets_no_gradient():
    sde, bm = Smooth(), fbm((3, 2), dt=0.25)
    arguments = {"dt": 0.25, "options": {"linear": sde.rate}}
    torchsde.sdeint_adjoint(sde, start(), [0, 1], bm, adjoint_params=[sde.scale], **arguments).sum().backward()
    assert sde.rate.grad is None
    assert_close(
        sde.scale.grad, *torch.autograd.grad(torchsde.sdeint(sde, start(), [0, 1], bm, **arguments).sum(), sde.scale)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"linear": torch.ones(3, 2)}, r"shape \(3, 2\).*\(\), one rate.*\(2,\), a rate.*\(2, 2\), a matrix"),
        ({"linear": torch.ones(1)}, r"has shape \(1,\)"),
        ({"linear": 1j}, "Make `y0` complex"),
        ({"linear": [0, float("nan")]}, "NaN or infinity"),
        ({"linear": torch.nn.Identity()}, "Put a function in the drift"),
        ({"method": "rk4"}, '"heun3" and "euler"'),
        ({"method": "rkc"}, '"heun3" and "euler"'),
        ({"method": "euler"}, "solves Itô equations"),
        ({"adaptive": True}, "fixed steps"),
        ({"gradient": "reversible"}, "undoes itself"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        rdeint(Smooth(), start(), [0, 1], None, dt=0.5, **{"linear": -1} | change)


def test_no_call_of_torchsde_drops_it():
    arguments, linear = (Smooth(), start(), [0, 1], brownian((3, 2))), {"linear": -1}
    with pytest.raises(ValueError, match="cannot take `linear`"):
        torchsde.sdeint(*arguments, "euler_heun", dt=0.5, options=linear)
    with pytest.raises(ValueError, match="logqp=True cannot"):
        torchsde.sdeint(*arguments, dt=0.5, options=linear, logqp=True)
    with pytest.raises(ValueError, match="backward pass alone"):
        torchsde.sdeint_adjoint(*arguments, "heun3", dt=0.5, adjoint_options=linear)


def test_each_call_reads_it_anew():
    a, bm = -ones(2).requires_grad_().detach(), fbm((1, 2), dt=0.5)
    for _ in range(2):
        end = rdeint(lambda t, y: 0 * y, ones(1, 2), [0, 1], bm, linear=a.requires_grad_())[-1, 0]
        assert_close(gradients(end, a), gradients(a.exp(), a))
        a.detach().mul_(3)
