"""How users keep time: inputs that are held or looked up, ties, dates and units."""

import bisect
import datetime
import math

import numpy as np
import pytest
import torch
import torchcde
import torchsde
from equations import F32, F64, Smooth, assert_close, brownian, fbm, gradients, ones, sde_of, start
from hypothesis import given
from hypothesis import strategies as st

import torchrough
from torchrough.schemes.methods import METHODS

HELD = [0.0, 1.0, 0.0, 2.0]
LOOKUPS = {
    "closed left": lambda knots, t: torch.searchsorted(knots, t, right=True) - 1,
    "closed right": lambda knots, t: torch.searchsorted(knots, t) - 1,
    "in the knots' dtype": lambda knots, t: (knots < t.to(knots)).sum() - 1,
    "in Python": lambda knots, t: bisect.bisect_left(knots.tolist(), float(t)) - 1,
}


def held_input(knots, lookup, sde_type="stratonovich"):
    def f(t, y):
        return torch.full_like(y, HELD[max(0, min(int(LOOKUPS[lookup](knots, t)), 3))])

    return sde_of("diagonal", sde_type, f=f, g=lambda t, y: 0 * y)


@pytest.mark.parametrize("lookup", ["closed left", "closed right"])
@pytest.mark.parametrize(
    "method",
    [*METHODS, "euler", "milstein", "srk", "midpoint", "heun", torchrough.get_tableau("area_rk")],
    ids=lambda method: str(method)[:17],
)
def test_each_step_of_each_method_reads_its_own_interval(method, lookup):
    knots = torch.arange(5, dtype=F64)
    sde = held_input(knots, lookup, "ito" if method in ("euler", "srk") else "stratonovich")
    ys = torchrough.rdeint(sde, 0 * ones(1, 1), knots, fbm((1, 1), 0.5, t1=4.0), method, dt=1)
    assert_close(ys.flatten(), torch.tensor([0, 0, 1, 1, 3], dtype=F64))


@pytest.mark.parametrize("lookup", LOOKUPS)
@pytest.mark.parametrize(("state", "knot_dtype"), [(F32, F32), (F32, F64), (F64, F32), (F64, F64)])
@given(first=st.sampled_from([0, -0.2, 0.7, 20.2]), width=st.floats(0.05, 3), more=st.tuples(*[st.booleans()] * 3))
def test_held_inputs_in_any_precision_and_direction(lookup, state, knot_dtype, first, width, more):
    at_outputs, backwards, on_grid = more
    knots, last = torch.linspace(first, first + 4 * width, 5, dtype=knot_dtype), first + 4 * width
    ts = knots if at_outputs else torch.tensor([first, last], dtype=F64)
    bm = torchrough.FractionalBrownianInterval(first, last, (1, 1), state, dt=width, hurst=0.5) if on_grid else None
    y0 = torch.zeros(1, 1, dtype=state)
    ys = torchrough.rdeint(held_input(knots, lookup), y0, ts.flip(0) if backwards else ts, bm, "rk4", width)
    assert float(ys[-1]) == pytest.approx(-3 * width if backwards else 3 * width, rel=1e-3)


def test_adaptive_steps_need_not_shrink_at_a_jump():
    knots = torch.arange(5, dtype=F64)
    ys = torchrough.rdeint(held_input(knots, "closed left"), 0 * ones(1, 1), knots, None, "rk4", 1, adaptive=True)
    assert float(ys[-1]) == pytest.approx(3, abs=1e-12)


def integral(rate, method="rk4", dtype=F64, ts=(0, 1), dt=0.25):
    sde = sde_of(f=lambda t, y: rate(t) * torch.ones_like(y), g=lambda t, y: 0 * y)
    return float(torchrough.rdeint(sde, torch.zeros(1, 1, dtype=dtype), ts, None, method, dt)[-1])


def test_smooth_fields_keep_their_accuracy():
    assert integral(lambda t: 4 * t**3) == pytest.approx(1, abs=1e-15)
    assert integral(lambda t: 4 * float(t) ** 3) == pytest.approx(1, abs=1e-13)
    assert integral(lambda t: math.sqrt(t), "heun", dt=1) == pytest.approx(0.5, abs=1e-6)
    assert integral(lambda t: HELD[int(t)], ts=(0, 4), dt=1) == pytest.approx(3)
    assert integral(lambda t: t % 1, "heun", ts=(0, 4), dt=1) == pytest.approx(2)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_case_of_its_own_at_an_end_of_the_solve_is_kept(dtype):
    assert integral(lambda t: 4.0 * (t == 0) + t.floor(), "heun", dtype, dt=1) == 2.5
    assert integral(lambda t: t**-0.3 if t > 0 else 0, "heun", dtype, dt=1) == pytest.approx(0.5)
    assert integral(lambda t: 1 / (1 - t) if float(t) < 1 else 0, "heun", dtype, dt=1) == pytest.approx(0.5)


def test_a_cursor_that_only_moves_forwards():
    class Cursor:
        noise_type, sde_type, index = "diagonal", "stratonovich", 0

        def f(self, t, y):
            while float(t) >= self.index + 1:
                self.index += 1
            return torch.full_like(y, HELD[self.index])

        def g(self, t, y):
            return 0 * y

    assert float(torchrough.rdeint(Cursor(), 0 * ones(1, 1), [0, 4], None, "rk4", 1)[-1]) == pytest.approx(3)


def test_a_held_input_inside_a_transform():
    def end(y0):
        sde = sde_of(f=lambda t, y: y * (t > 1), g=lambda t, y: 0 * y)
        return torchrough.rdeint(sde, y0, [0, 2], None, "heun", 1)[-1].sum()

    assert torch.func.grad(end)(ones(1, 1)) == 2.5


def test_eulers_times_may_be_keys_in_python():
    rates = {0.0: 1, 0.25: 2, 0.5: 3, 0.75: 6}
    assert integral(lambda t: rates[t.item()], torchrough.Tableau([[0]], [1])) == 3


def test_torchsdes_numbers_survive_a_jump_inside_a_step():
    sde, bm = sde_of("diagonal", "ito", f=lambda t, y: (t > 0.3) * t.sin() * y, g=lambda t, y: y), brownian((3, 2))
    ts = torch.tensor([0, 0.5, 1], dtype=F64)
    assert_close(*(torchsde.sdeint(sde, start(), ts, bm, "euler", 1 / 8, options=o) for o in ({"progress": False}, {})))


@pytest.mark.parametrize("dtype", [F32, F64])
def test_the_adjoint_on_torchcdes_linear_control(dtype):
    class Field(torch.nn.Linear):
        def forward(self, t, z):
            return super().forward(z).tanh().view(-1, 4, 3)

    field, z0 = Field(4, 12, dtype=dtype), torch.randn(5, 4, dtype=dtype)
    control = torchcde.LinearInterpolation((torch.randn(5, 12, 3, dtype=dtype) / 4).cumsum(1))
    more = {"backend": "torchsde", "method": "ees27", "dt": 1.0}
    found, expected = (
        gradients(torchcde.cdeint(control, field, z0, control.interval, adjoint, **more), field.weight)
        for adjoint in (True, False)
    )
    assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("ts", [[0, 0.5, 0.5, 1], [0, 0, 1, 1], [1, 0.5, 0.5, 0, 0], [0.5, 0.5]])
@pytest.mark.parametrize("more", [{}, {"gradient": "reversible"}, {"adaptive": True, "atol": 1}])
@pytest.mark.parametrize("driver", [fbm, brownian])
def test_tied_times_repeat_their_row(ts, more, driver):
    y0, bm, distinct = start().requires_grad_(), driver((3, 2), dt=1 / 8), list(dict.fromkeys(ts))
    found, once = (torchrough.rdeint(Smooth(), y0, times, bm, "ees27", 1 / 4, **more) for times in (ts, distinct))
    expected = once[[distinct.index(t) for t in ts]]
    assert_close((found, gradients(found, y0)), (expected, gradients(expected, y0)))


DAYS = np.array(["2020-01-01", "2020-01-02", "2020-01-04"], dtype="datetime64[s]")


def as_index(zone):
    return pytest.importorskip("pandas").DatetimeIndex(DAYS, tz=zone)


@pytest.mark.parametrize(
    "make",
    [
        lambda: DAYS,
        lambda: list(DAYS.astype("datetime64[ns]")),
        lambda: list(DAYS - DAYS[0]),
        lambda: [datetime.date(2020, 1, day) for day in (1, 2, 4)],
        lambda: as_index(None),
        lambda: as_index("UTC"),
        lambda: as_index(None).to_period("D"),
    ],
)
def test_dates_are_refused_with_a_way_to_convert_them(make):
    dates, values = make(), torch.zeros(1, 3, 1)
    for use in (
        lambda: torchrough.PathDriver(values, dates),
        lambda: torchrough.rdeint(lambda t, y: y, [[1.0]], dates, None, dt=1),
        lambda: torchrough.nn.NeuralRDE(1, 2, 1)(values, dates),
    ):
        with pytest.raises(ValueError, match=r"dates or durations.*np.timedelta64\(1, 'D'\)"):
            use()
    assert torchrough.PathDriver(values, (DAYS - DAYS[0]) / np.timedelta64(1, "D")).t1 == 3


@pytest.mark.parametrize("dt", [np.timedelta64(1, "ns"), datetime.timedelta(days=1)])
def test_a_duration_is_no_step(dt):
    with pytest.raises(ValueError, match="dates or durations"):
        fbm((1, 1), dt=dt)


@pytest.mark.parametrize("solve", [torchsde.sdeint, torchsde.sdeint_adjoint])
@pytest.mark.parametrize("method", ["heun3", "midpoint"])
@pytest.mark.parametrize(("span", "cells"), [(1e-11, 1000), (3e-3, 1000), (1e-11, None)])
def test_the_default_step_on_a_tiny_span_is_warned_of(solve, method, span, cells):
    bm = fbm((3, 2), t1=span, dt=cells and span / cells)
    with pytest.warns(UserWarning, match=r"default dt=0.001.* only [13] step"):
        solve(Smooth(), start(), [0, span], bm, method)
    solve(Smooth(), start(), [0, span], bm, method, dt=1e-3)


@pytest.mark.parametrize("gradient", ["backprop", "reversible"])
def test_a_compiled_step_reads_its_own_interval(gradient):
    knots, held = torch.linspace(0, 1.2, 5), torch.tensor(HELD, dtype=F64, requires_grad=True)
    sde = sde_of(f=lambda t, y: held[torch.bucketize(t, knots[1:-1])].expand_as(y), g=lambda t, y: 0 * y)
    end = torchrough.rdeint(sde, 0 * ones(1, 1), [0, 1.2], None, "ees27", 0.3, compile=True, gradient=gradient)[-1]
    assert_close((end, torch.autograd.grad(end, held)[0]), (0.9 * ones(1, 1), 0.3 * ones(4)))


def test_a_special_case_at_the_start_hides_no_lookup():
    knots, held = torch.arange(5.0), torch.tensor(HELD)

    def drift(t, y):
        return 0 * y if t == 0 else held[torch.bucketize(t, knots[1:-1])].expand_as(y)

    ys = torchrough.rdeint(lambda t, y: 0 * y, torch.zeros(1, 1), knots, None, "rk4", 1, drift=drift)
    assert_close(ys.flatten(), torch.tensor([0.0, 0.0, 1.0, 1.0, 3.0]), 1e-6)


def test_the_default_step_on_a_tiny_span_is_warned_of_without_a_driver():
    with pytest.warns(UserWarning, match="default dt=0.001.* only 1 step"):
        torchsde.sdeint(Smooth(), start(), [0, 1e-11], method="rk4")


@pytest.mark.parametrize("method", ["midpoint", "heun"])
def test_an_option_leaves_torchsdes_methods_their_own_times(method):
    knots, bm = torch.arange(5.0, dtype=F64), brownian((1, 1), t1=4.0)
    held = torch.tensor([3.0, *HELD], dtype=F64)
    sde = sde_of(f=lambda t, y: held[torch.searchsorted(knots, t)].expand_as(y), g=lambda t, y: y / 4)
    options = ({}, {"gradient": "checkpoint"})
    assert_close(*(torchsde.sdeint(sde, ones(1, 1), knots, bm, method, 1.0, options=given) for given in options))
