import math

import pytest
import torch
import torchsde
from equations import F64, assert_close, fbm, paper_field
from scheme_helpers import LIFTED, Y0, f, g, grid, scipy_solution, timed_fields

from torchrough import PathDriver, convergence_study, log_signature, rdeint


def bracket(v, w):
    return lambda z: torch.func.jacrev(w)(z) @ v(z) - torch.func.jacrev(v)(z) @ w(z)


@pytest.mark.parametrize("depth", [2, 3])
def test_log_ode_follows_the_lie_brackets(depth):
    a, b, c = (lambda z, i=i: timed_fields(z)[:, i] for i in range(3))
    ab, ac, bc = bracket(a, b), bracket(a, c), bracket(b, c)
    third = [(a, ab), (a, ac), (ab, b), (a, bc), (ac, b), (ac, c), (b, bc), (bc, c)]
    basis = [a, b, c, ab, ac, bc, *(bracket(*pair) for pair in third)]
    ts, values = 1 + grid(4, 0.5), torch.randn(1, 5, 2, dtype=F64) / 2
    coordinates = log_signature(PathDriver(torch.cat([values, ts[None, :, None]], 2)), [0, 4], depth)[0, 0]
    z, slopes = torch.cat([Y0[0], ts[:1]]), [0]
    for fraction in (0, 0.5, 0.5, 1):
        slopes.append(sum(x * v(z + fraction * slopes[-1]) for x, v in zip(coordinates, basis, strict=False)))
    expected = z + (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6
    found = rdeint(g, Y0[:1], [1, 1.5], PathDriver(values, ts), f"log_ode{depth}", 0.5, drift=f)[-1, 0]
    assert_close(found, expected[:2], 1e-11, rtol=0)


@pytest.mark.parametrize("method", LIFTED)
@pytest.mark.parametrize("direction", [1, -1])
def test_local_order_with_drift_and_time(method, direction):
    values, errors = torch.randn(2, 4, 2, dtype=F64), []
    for size in (0.004, 0.002):
        ts, order = 1 + grid(3, 4 * size), list(range(4))[::direction]
        bm = PathDriver(size * values, ts)
        end = rdeint(g, Y0, ts[order][::3], bm, method, 4 * size, drift=f)[-1]
        errors.append((end - scipy_solution(Y0, ts[order], size * values[:, order])).norm())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4 if method.endswith("3") else 3, abs=0.15)


@pytest.mark.parametrize("method", LIFTED)
def test_gradcheck(method):
    def solve(y0, values, gain):
        return rdeint(lambda t, y: gain * g(t, y), y0, [0, 0.5], PathDriver(values, grid(2, 0.5)), method, 0.5, drift=f)

    inputs = [x.requires_grad_() for x in (Y0.clone(), torch.randn(2, 3, 2, dtype=F64) / 5, torch.ones((), dtype=F64))]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("method", ["taylor2", "log_ode2", "area_rk"])
def test_signs_of_a_brownian_intervals_areas(method):
    # The state is (W1, W2, ∫ W1 dW2, ∫ W1 dt, ∫ t dW2), which a step of depth 2 gets exactly.
    def noise(t, y):
        one, zero = torch.ones_like(y[:, 0]), torch.zeros_like(y[:, 0])
        columns = [one, zero, zero, zero, zero], [zero, one, y[:, 0], zero, t * one]
        return torch.stack([torch.stack(column, 1) for column in columns], 2)

    def drift(t, y):
        return y[:, :1] * y.new_tensor([0, 0, 0, 1, 0])

    bm = torchsde.BrownianInterval(0.0, 0.5, (3, 2), F64, entropy=0, levy_area_approximation="foster")
    end = rdeint(noise, torch.zeros(3, 5, dtype=F64), [0, 0.5], bm, method, 0.5, drift=drift)[-1]
    w, u, a = bm(0.0, 0.5, return_U=True, return_A=True)
    assert_close(end, torch.stack([*w.T, w.prod(1) / 2 + a[:, 0, 1], u[:, 0], w[:, 1] / 2 - u[:, 1]], 1), 1e-11, rtol=0)


def test_torchsdes_areas_mean_what_we_take_them_to():
    bm = torchsde.BrownianInterval(0.0, 1.0, (2000, 2), F64, entropy=0, levy_area_approximation="foster")
    (w1, u1, a1), (w2, u2, a2), (_, u, a) = (
        bm(*span, return_U=True, return_A=True) for span in ((0.0, 0.5), (0.5, 1.0), (0.0, 1.0))
    )
    assert_close(u, u1 + u2 + w1 / 2, 1e-11, rtol=0)
    # The whole interval's area has its own noise, so Chen's relation holds only in the mean.
    swept = (w1[:, 0] * w2[:, 1] - w1[:, 1] * w2[:, 0]) / 2
    assert ((a - a1 - a2)[:, 0, 1] * swept).mean() > 0.5 * swept.square().mean()


@pytest.mark.parametrize(("method", "areas"), [("taylor3", "foster"), ("log_ode2", "space-time")])
def test_a_brownian_interval_without_the_lift_is_refused(method, areas):
    bm = torchsde.BrownianInterval(0.0, 1.0, (2, 2), F64, levy_area_approximation=areas)
    with pytest.raises(ValueError, match="needs a lift of depth"):
        rdeint(g, Y0, [0, 1], bm, method, 0.5)


def three_fields(t, y):
    return torch.cat([y.cos(), y.sin()], 1)[:, torch.tensor([[1, 5, 0], [5, 0, 4], [3, 1, 2]])]


@pytest.mark.parametrize(
    ("noise", "drift", "y0", "channels"),
    [(paper_field, None, [1.0], 2), (three_fields, lambda t, y: y.roll(1, 1).sin() - y, [1.0, 0.5, -0.5], 3)],
)
def test_a_lift_beats_the_simplified_rate(noise, drift, y0, channels):
    # The first quarter of the span, and of the steps, of benchmarks/rates.py.
    bm, y0 = fbm((64, channels), dt=1 / 16 / 1024, t1=1 / 16, entropy=0), torch.tensor(y0, dtype=F64).repeat(64, 1)
    truth = rdeint(noise, y0, grid(32, 1 / 16), bm, "rk4", drift=drift)
    studies = {
        method: convergence_study(noise, y0, bm, (8, 32), method, drift=drift, exact=lambda ts: truth)
        for method in ("heun3", *LIFTED)
    }
    baseline = studies.pop("heun3").errors[-1].mean()
    for method, study in studies.items():
        assert study.rate > 0.5 or method == "taylor2", method
        assert baseline > 5 * study.errors[-1].mean(), method
