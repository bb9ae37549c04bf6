"""torchsde's own methods on our drivers."""

import pytest
import torch
import torchsde
from equations import Smooth, assert_close, fbm, geometric, gradients, ones, sde_of, start


@pytest.mark.parametrize("method", ["midpoint", "heun", "euler_heun", "milstein", "reversible_heun", "log_ode"])
def test_stratonovich_methods_reach_the_closed_form(method):
    bm = fbm((4, 1), 0.7, levy_area_approximation="foster")
    ys = torchsde.sdeint(geometric(), ones(4, 1), [0, 0.3, 1], bm, method, 1 / 128)
    assert_close(ys[1:], torch.stack([bm(0, 0.3), bm(0, 1)]).exp(), 5e-3)


@pytest.mark.parametrize(("dt", "t1"), [(1e-3, 1.0), (1e-4, 0.3)])
def test_midpoint_in_float32_stays_on_the_grid(dt, t1):
    bm, seen = fbm((2, 1), 0.3, t1=t1, dtype=torch.float32), []
    sde = sde_of(f_and_g_prod=lambda t, y, v: (seen.append(v), (0 * y, v))[1])
    torchsde.sdeint(sde, torch.zeros(2, 1), torch.tensor([0, t1]), bm, "midpoint", dt)
    steps = round(t1 / dt)
    assert len(bm.grid) == steps + 1
    assert torch.equal(torch.stack(seen[-2 * steps :: 2]), bm.increments(bm.grid))


def test_stock_log_ode_gains_from_our_area():
    sde, bm = Smooth(), fbm((16, 2), 0.5, dt=1 / 512, levy_area_approximation="davie")
    with torch.no_grad():
        truth, with_area, without = (
            torchsde.sdeint(sde, start(16), [0, 1], bm, method, dt)[-1]
            for method, dt in (("rk4", 1 / 512), ("log_ode", 1 / 32), ("midpoint", 1 / 32))
        )
    assert (with_area - truth).norm() < (without - truth).norm() / 2


def test_reversible_heun_retraces_our_steps_exactly():
    sde, bm, ts = Smooth(), fbm((3, 2), dt=1 / 64), [0, 0.25, 1]
    direct, adjoint = (
        gradients(solve(sde, start(), ts, bm=bm, method="reversible_heun", dt=1 / 16), *sde.parameters())
        for solve in (torchsde.sdeint, torchsde.sdeint_adjoint)
    )
    assert_close(adjoint, direct, 1e-10)


def test_stock_adaptive_steps_draw_exact_points():
    bm = fbm((2, 1), 0.7)
    ys = torchsde.sdeint(geometric(), ones(2, 1), [0, 1], bm, "midpoint", 0.1, adaptive=True, rtol=1e-3, atol=1e-3)
    assert_close(ys[-1], bm(0, 1).exp(), 0.02)


@pytest.mark.parametrize("method", ["midpoint", "heun3"])
def test_torchsdes_reverse_brownian_undoes_a_solve(method):
    bm = fbm((2, 1), 0.7, dt=1 / 64)
    end = torchsde.sdeint(geometric(), ones(2, 1), [0, 1], bm, method, 1 / 64)[-1]
    negated = sde_of(f=lambda t, y: 0 * y, g=lambda t, y: -y)
    back = torchsde.sdeint(negated, end, [-1, 0], torchsde.ReverseBrownian(bm), method, 1 / 64)[-1]
    assert_close(back, ones(2, 1), 1e-3)


@pytest.mark.parametrize(("method", "options"), [("euler_heun", {"compile": True}), ("midpoint", {"dt": 0.1})])
def test_an_option_that_a_stock_method_ignores_warns(method, options):
    with pytest.warns(UserWarning, match=rf"'{method}' ignores.*'{next(iter(options))}'"):
        torchsde.sdeint(Smooth(), start(), [0, 1], fbm((3, 2)), method, 0.1, options=options)
