"""Where a solve steps, fixed or adaptive."""

import numpy as np
import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, brownian, fbm, geometric, ones, sde_of, start
from hypothesis import given
from hypothesis import strategies as st

import torchrough


def step_starts(bm, ts, dt, dtype=F64, solve=torchrough.rdeint, **more):
    seen = []
    sde = sde_of(
        "additive", f=lambda t, y: (seen.append(float(t)), -y)[1], g=lambda t, y: torch.ones_like(y)[..., None]
    )
    solve(sde, torch.ones(1, 1, dtype=dtype), ts, bm, torchrough.Tableau([[0]], [1]), dt, **more)
    return np.array(seen[1:])  # the first call checks shapes


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(("dt", "steps"), [(0.1, 10), (0.01, 100)])
@pytest.mark.parametrize("solve", [torchsde.sdeint, torchrough.rdeint])
def test_no_sliver_steps(dtype, dt, steps, solve):
    for ts in (torch.tensor([0, 1]), torch.linspace(0, 1, 11, dtype=dtype), torch.linspace(0, 1, 11).double()):
        for size in (dt, torch.tensor(dt, dtype=dtype)):
            for bm in (None, fbm((1, 1), dtype=dtype), brownian((1, 1), dtype=dtype)):
                assert len(step_starts(bm, ts, size, dtype, solve)) == steps


@pytest.mark.parametrize("ts", [None, torch.linspace(0, 1, 500), np.linspace(1, 3, 500) ** 3])
def test_the_default_step_is_the_drivers_grid(ts):
    bm = torchrough.PathDriver(torch.randn(1, 500, 1, dtype=F64), ts)
    np.testing.assert_array_equal(step_starts(bm, [bm.t0, bm.t1], None), bm.grid[:-1])


@given(
    ticks=st.sets(st.integers(0, 997), min_size=2, max_size=6),
    dt=st.floats(0.02, 1.5),
    kind=st.sampled_from(["none", "fresh", "fine", "data"]),
)
def test_steps_are_short_enough_and_end_at_every_output(ticks, dt, kind):
    ts = np.array(sorted(ticks)) / 997
    data = torchrough.PathDriver(torch.randn(1, 30, 1, dtype=F64), np.linspace(0, 1, 30) ** 2)
    bm = {"none": None, "fresh": fbm((1, 1)), "fine": fbm((1, 1), dt=1 / 256), "data": data}[kind]
    times = np.append(step_starts(bm, ts, dt), ts[-1])
    assert np.diff(times).min() > 0 and np.diff(times).max() <= dt * (1 + 1e-6)
    assert np.isin(ts, times).all()
    if kind in ("fresh", "fine"):
        assert np.isin(times, np.union1d(bm.grid, ts)).all()


def test_outputs_between_steps_have_the_right_variance():
    ts = torch.tensor([0, 0.05, 0.55, 1], dtype=F64)
    ys = torchrough.rdeint(lambda t, y: torch.ones_like(y), 0 * ones(20_000, 1), ts, fbm((20_000, 1), 0.3), dt=0.5)
    assert_close(ys[1:, :, 0].var(1) / ts[1:] ** 0.6, ones(3), 0.03)


def test_one_driver_serves_ever_finer_solves():
    bm = fbm((8, 1))
    ends = [torchsde.sdeint(geometric(), ones(8, 1), [0, 1], bm, "rk4", 1 / steps)[-1] for steps in (16, 256, 2048)]
    errors = [(end - bm(0, 1).exp()).abs().mean() for end in ends]
    assert len(bm.grid) == 2049
    assert errors[2] < errors[1] / 4 < errors[0] / 32


@pytest.mark.parametrize("method", ["rk4", "gauss4", "log_ode2", "area_rk", "taylor3"])
@torch.no_grad()
def test_falling_times_lead_back_to_the_start(method):
    bm, ts = fbm((3, 2), 0.6, dt=1 / 128), torch.tensor([0, 0.3, 1], dtype=F64)
    there = torchrough.rdeint(Smooth(), start(), ts, bm, method, 1 / 16)
    assert_close(torchrough.rdeint(Smooth(), there[-1], ts.flip(0), bm, method, 1 / 16), there.flip(0), 2e-3)


def test_late_times_in_float32_keep_their_step_sizes():
    ys = torchrough.rdeint(lambda t, y: 0 * y, torch.ones(1, 1), [1e6, 1e6 + 1], None, dt=0.01, drift=lambda t, y: -y)
    assert_close(ys[-1], torch.full((1, 1), np.exp(-1)), 1e-5)


def test_one_time_gives_the_start():
    assert torch.equal(torchrough.rdeint(Smooth(), start(), [0.5], fbm((3, 2)), dt=0.1), start()[None])


def test_decay_is_stable_and_blow_up_is_reported():
    ys = torchrough.rdeint(lambda t, y: 0 * y, ones(1, 1), [0, 50], None, dt=0.1, drift=lambda t, y: -y)
    assert 0 < ys[-1] < 1e-21
    sde = sde_of(f=lambda t, y: y**2, g=lambda t, y: torch.zeros_like(y))
    with pytest.warns(UserWarning, match="not finite from the output time t=1.5 on"):
        ys = torchsde.sdeint(sde, ones(1, 1), [0, 0.5, 1.5, 2], method="heun3", dt=0.01)
    assert_close(ys[1], 2 * ones(1, 1), 1e-4)


@pytest.mark.parametrize("make", [lambda: fbm((2, 1), 0.7, dt=1 / 1024), lambda: brownian((2, 1))])
def test_adaptive_errors_follow_the_tolerance(make):
    bm, errors = make(), []
    for tolerance in (1e-2, 1e-5):
        ys = torchsde.sdeint(geometric(), ones(2, 1), [0, 0.3, 1], bm, "rk4", 0.5, True, tolerance, tolerance)
        errors.append((ys[-1] - bm(0.0, 1.0).exp()).abs().max())
    assert errors[1] < min(1e-3, errors[0] / 5)


@pytest.mark.parametrize("ts", [[0, 1], [1, 0]])
def test_adaptive_steps_keep_to_the_grid_and_say_when_it_is_too_coarse(ts):
    bm = fbm((1, 1), dt=1 / 32)
    with pytest.warns(UserWarning, match="Refine the driver's grid"):
        times = step_starts(bm, ts, 0.25, adaptive=True, rtol=1e-9, atol=1e-9)
    assert len(bm.grid) == 33
    assert np.isin(times, bm.grid).all()


def test_adaptive_steps_follow_data_to_the_tolerance_with_gradients():
    values = torch.tensor([[[0.0], [2.0], [-1.0], [1.0]]], dtype=F64, requires_grad=True)
    bm = torchrough.PathDriver(values)
    end = torchrough.rdeint(geometric(), ones(1, 1), [0, 3], bm, "rk4", adaptive=True, rtol=1e-7, atol=1e-7)[-1]
    assert_close(end, ones(1, 1).exp(), 1e-5)
    assert_close(torch.autograd.grad(end, values)[0].flatten(), np.e * torch.tensor([-1, 0, 0, 1], dtype=F64), 1e-3)


def test_adaptive_steps_without_bm():
    sde = sde_of(f=lambda t, y: -5 * y, g=lambda t, y: 0 * y)
    ys = torchsde.sdeint(sde, ones(1, 1), [0, 1], method="heun3", dt=1.0, adaptive=True, rtol=1e-6, atol=1e-8)
    assert_close(ys[-1] * np.exp(5), ones(1, 1), 1e-4)


def test_progress_counts_the_steps(capsys):
    torchrough.rdeint(Smooth(), start(), [0, 1], fbm((3, 2)), dt=0.01, progress=True)
    assert "100/100" in capsys.readouterr().err


def test_adaptive_steps_that_cannot_be_tested_say_so():
    bm = fbm((2, 1), dt=1 / 16)
    with pytest.warns(UserWarning, match="could not test the tolerance, first at t=0,"):
        torchrough.rdeint(lambda t, y: y, ones(2, 1), bm.grid, bm, adaptive=True)
