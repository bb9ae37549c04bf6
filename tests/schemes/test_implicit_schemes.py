import pytest
import torch
from equations import F64, assert_close, fbm
from scheme_helpers import IMPLICIT, Y0, f, g, grid, path_of

from torchrough import PathDriver, get_tableau, rdeint


@pytest.mark.parametrize("method", IMPLICIT)
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-11), (torch.float32, 1e-4)])
def test_stiff_linear_drift_follows_the_stability_function(method, dtype, tolerance):
    bm, ts, tableau = fbm((4, 1), dt=0.5 / 25, t1=0.5, entropy=0, dtype=dtype), grid(25, 0.5), get_tableau(method)
    ys = rdeint(lambda t, y: 0.1 * y, torch.ones(4, 1, dtype=dtype), ts, bm, method, drift=lambda t, y: -1000 * y)
    a, b = (torch.tensor(part, dtype=F64) for part in (tableau.a, tableau.b))
    z = 0.1 * bm.increments(ts).double() - 20
    factors = 1 + z * (torch.linalg.inv(torch.eye(len(b)) - z[..., None] * a).sum(-1) @ b)[..., None]
    assert_close(ys[1:].double(), factors.cumprod(0), tolerance, rtol=0)
    assert ys[-1].abs().max() < 0.02


@pytest.mark.parametrize("method", IMPLICIT)
def test_nonlinear_stiff_drift(method):
    # y = cos t + X / 10 solves this equation, and attracts every other solution at the rate 1000.
    slopes, ts = torch.tensor([[1.0], [-2.0]], dtype=F64), grid(25, 0.5)
    bm = PathDriver(torch.stack([0 * slopes, slopes], 1))

    def drift(t, y):
        gap = y - t.cos() - t * slopes / 10
        return -1000 * (gap + gap**3) - t.sin()

    ys = rdeint(lambda t, y: 0.1 + 0 * y, torch.full((2, 1), 1.1, dtype=F64), ts, bm, method, drift=drift)
    assert_close(ys[-1], ts[-1].cos() + slopes / 20, 2e-3, rtol=0)


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_large_component_does_not_end_the_iteration_of_small_ones(dtype, compile):
    matrix, small = torch.tensor([[2, 0.6], [-0.8, 1.8]], dtype=dtype), torch.randn(128, 2, dtype=dtype)
    bm, eps = fbm((128, 1), dt=1 / 32, t1=0.25, dtype=dtype), torch.finfo(dtype).eps

    def field(t, y):
        return torch.cat([(y[:, :2] @ matrix).sin(), 0 * y[:, 2:]], 1)[..., None]

    def solved(constant):
        y0 = torch.nn.functional.pad(small, (0, 1), value=constant)
        return rdeint(field, y0, [0, 0.25], bm, "implicit_midpoint", compile=compile)[..., :2]

    for constant in (1e-3 / eps, 1e-1 / eps):
        assert_close(solved(constant), solved(0), 1e3 * eps)


def test_a_large_component_does_not_hide_that_there_is_no_root():
    def drift(t, y):
        return torch.stack([1 + y[:, 0] ** 2, 0 * y[:, 1]], 1)

    bm = fbm((1, 2), dt=1 / 4, dtype=torch.float32)
    with pytest.raises(RuntimeError, match="did not converge"):
        rdeint(lambda t, y: 0 * y, torch.tensor([[3.0, 1e5]]), [0, 0.25], bm, "implicit_midpoint", drift=drift)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_component_may_decay_into_rounding_error(dtype):
    y0, bm = torch.randn(256, 1, dtype=dtype) / 3, fbm((256, 1), 0.5, 1 / 64, dtype=dtype)
    ys = rdeint(
        lambda t, y: (y.exp() - 1) / 3, y0, [0, 1], bm, "implicit_midpoint", drift=lambda t, y: 50 - 50 * y.exp()
    )
    assert ys[-1].abs().max() < 10 * torch.finfo(dtype).eps


def test_a_node_of_a_heat_equation_stays_at_rounding_error():
    def drift(t, u):
        return 400 * torch.nn.functional.pad(u, (1, 1)).diff(n=2) + u - u**3

    u0 = (torch.arange(1, 64, dtype=F64) * torch.pi / 32).sin().repeat(8, 1)
    us = rdeint(lambda t, u: 0.3 * u[..., None], u0, [0, 1], fbm((8, 1), 0.5, 1 / 16), "implicit_midpoint", drift=drift)
    assert_close(us[-1], -us[-1].flip(1), 1e-13)


@pytest.mark.parametrize("method", IMPLICIT)
def test_the_kubo_oscillator_keeps_its_energy(method):
    def turn(t, y):
        return torch.stack([-y[:, 1], y[:, 0]], 1)

    bm, ts = fbm((2, 1), dt=2 / 100, t1=2, entropy=0), grid(100, 2)
    ys = rdeint(lambda t, y: turn(t, y)[..., None] / 2, Y0, ts, bm, method, drift=turn)
    assert_close(ys.square().sum(2), Y0.square().sum(1).expand(101, 2), 1e-9, rtol=0)
    exact = torch.view_as_complex(Y0) * torch.exp(1j * (ts[:, None] + path_of(bm, ts)[..., 0] / 2))
    assert_close(ys, torch.view_as_real(exact), 0.03, rtol=0)


@pytest.mark.parametrize("method", IMPLICIT)
def test_first_and_second_derivatives(method):
    def solve(y0, values, gain):
        return rdeint(lambda t, y: gain * g(t, y), y0, [0, 0.2], PathDriver(values, [0, 0.1, 0.2]), method, drift=f)

    inputs = [x.requires_grad_() for x in (Y0.clone(), torch.randn(2, 3, 2, dtype=F64) / 5, torch.ones((), dtype=F64))]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("method", IMPLICIT)
def test_a_stage_with_no_solution_names_its_time(method):
    def drift(t, y):
        return (t > 0.5) * 100 * (1 + y**2)

    bm = PathDriver(torch.zeros(1, 5, 1, dtype=F64), grid(4, 1))
    with pytest.raises(RuntimeError, match=r"from t=0\.5\b"):
        rdeint(lambda t, y: 0 * y, torch.ones(1, 1, dtype=F64), [0, 1], bm, method, drift=drift)
