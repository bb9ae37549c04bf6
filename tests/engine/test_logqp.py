"""`logqp` on fBm, against closed forms, Gaussian laws and dense matrices."""

import math

import pytest
import torch
import torchsde
from divergences import dense_terms, noise_covariance
from equations import F64, Smooth, assert_close, fbm, gradients, ones, sde_of, start
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal, kl_divergence

import torchrough

GRID = torch.linspace(0, 1, 9, dtype=F64)
CORRELATION = torch.tensor([[1, 0.6], [0.6, 1]], dtype=F64)


def solve(sde, bm, ts=GRID, method="heun3", y0=None, dt=1 / 8, door=torchsde.sdeint, **more):
    return door(sde, start(bm.shape[0]) if y0 is None else y0, ts, bm, method, dt=dt, logqp=True, **more)


def constant(value):
    return lambda t, y: torch.as_tensor(value, dtype=y.dtype).expand(len(y), *torch.as_tensor(value).shape)


def for_unit_shift(hurst):
    return math.gamma(1.5 - hurst) / (4 * hurst * math.gamma(3 - 2 * hurst) * math.gamma(hurst + 0.5))


@pytest.mark.parametrize("hurst", [0.3, 0.7, 0.9])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_constant_shift_has_its_closed_form_at_every_output_time(hurst, dtype):
    sde = sde_of("diagonal", "ito", f=lambda t, y: 3 - y, h=lambda t, y: -y, g=constant([2.0]))
    ts = torch.tensor([0, 0.5, 0.7777, 1.25, 2], dtype=F64)
    _, terms = solve(sde, fbm((2, 1), hurst, t1=2.0, dtype=dtype), ts, "euler", torch.ones(2, 1, dtype=dtype), 1 / 256)
    expected = 1.5**2 * for_unit_shift(hurst) * ts[1:, None].expand(-1, 2) ** (2 - 2 * hurst)
    assert terms.dtype == dtype
    torch.testing.assert_close(terms.double().cumsum(0), expected, rtol=0.002, atol=0)


def test_finer_grids_rise_to_the_closed_form():
    sde = sde_of("diagonal", "ito", f=constant([1.0]), h=constant([0.0]), g=constant([1.0]))
    totals = [solve(sde, fbm((1, 1), 0.1), [0, 1], "euler", ones(1, 1), 1 / steps)[1] for steps in (256, 1024)]
    coarse, fine = (1 - total.item() / for_unit_shift(0.1) for total in totals)
    assert 0 < 3.5 * fine < coarse < 0.02


def law_of_euler(rate, force, g, times, covariance):
    """Of the states after each step of dy = (force(t) - rate y) dt + g dX, from 0."""
    (state, channels), steps = g.shape, len(times) - 1
    mean, weights, means, rows = torch.zeros(state, dtype=F64), torch.zeros(state, steps * channels, dtype=F64), [], []
    for step, (t, length) in enumerate(zip(times, times.diff(), strict=False)):
        mean, weights = mean + (force(t) - rate * mean) * length, weights * (1 - rate * length)
        weights[:, step * channels : (step + 1) * channels] = g
        means, rows = [*means, mean], [*rows, weights]
    return MultivariateNormal(torch.cat(means), torch.cat(rows) @ covariance @ torch.cat(rows).T)


LAWS = {
    "one H": ([[1, 0.5], [-0.3, 0.8]], [0.3, 0.3], None),
    "unequal H": ([[1, 0.5], [-0.3, 0.8]], [0.2, 0.75], None),
    "a Brownian channel": ([[1, 0.5], [-0.3, 0.8]], [0.5, 0.2], None),
    "correlated": ([[1, 0.5], [-0.3, 0.8]], [0.7, 0.7], CORRELATION),
    "correlated Brownian": ([[1, 0.5], [-0.3, 0.8]], [0.5, 0.5], CORRELATION),
    "more channels than states": ([[1, 0.5]], [0.3, 0.3], None),
    "a correlated channel that is unused": ([[1, 0]], [0.3, 0.3], CORRELATION),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("rate", [1.0, 2.5], ids=["same feedback", "other feedback"])
def test_the_mean_is_the_divergence_of_two_gaussian_laws(law, rate):
    g, hursts, correlation = LAWS[law]
    g, paths = torch.tensor(g, dtype=F64), 2 if rate == 1 else 20000
    steps = torch.cat([GRID, GRID.new_tensor([0.3])]).sort().values  # with one time off the grid
    sde = sde_of("additive", "ito", f=lambda t, y: (3 * t).cos() - rate * y, h=lambda t, y: -y, g=constant(g))
    bm = fbm((paths, 2), torch.tensor(hursts, dtype=F64), dt=1 / 8, correlation=correlation)
    totals = solve(sde, bm, steps, "euler", torch.zeros(paths, len(g), dtype=F64))[1].cumsum(0)
    for count in (1, 3, 9):
        covariance = noise_covariance(steps[: count + 1], hursts, correlation)
        posterior = law_of_euler(rate, lambda t: (3 * t).cos(), g, steps[: count + 1], covariance)
        exact = kl_divergence(posterior, law_of_euler(1.0, lambda t: 0, g, steps[: count + 1], covariance))
        found = totals[count - 1]
        assert abs(found.mean() - exact) < 4 * found.std() / paths**0.5 + 1e-10


@pytest.mark.parametrize(
    ("noise_type", "sde_type", "method"),
    [
        *(("general", "stratonovich", name) for name in (None, "heun3", "gauss4", "log_ode2", "midpoint", "heun")),
        *(("diagonal", "stratonovich", name) for name in ("ees25", "milstein", "reversible_heun")),
        *(("additive", "ito", name) for name in (None, "euler", "milstein", "srk", "rk4")),
    ],
)
def test_each_method_keeps_its_path_and_sums_the_shifts_along_it(noise_type, sde_type, method):
    sde, bm = Smooth(noise_type, sde_type), fbm((3, 2), dt=1 / 8, levy_area_approximation="space-time")
    if noise_type == "additive":
        sde.g = lambda t, y: (CORRELATION * (1 + t)).expand(3, 2, 2)
    ys, terms = solve(sde, bm, method=method)
    assert_close(ys, torchsde.sdeint(sde, start(), GRID, bm, method, 1 / 8))
    assert_close(terms, dense_terms(sde, GRID, ys, [0.4, 0.4]), 1e-9)


@given(st.floats(0.3, 0.49), st.floats(0.3, 0.9), st.sets(st.integers(0, 200), min_size=2, max_size=6))
def test_any_output_times_get_the_terms_of_their_steps(first, second, ticks):
    sde, ts = Smooth("diagonal"), torch.tensor(sorted(ticks), dtype=F64) / 200
    bm = fbm((3, 2), torch.tensor([first, second], dtype=F64), dt=1 / 8)
    steps = torch.cat([GRID[(ts[0] < GRID) & (ts[-1] > GRID)], ts]).unique()
    _, terms = solve(sde, bm, ts, dt=None)
    each = dense_terms(sde, steps, torchsde.sdeint(sde, start(), steps, bm, "heun3", 1 / 8), [first, second])
    assert_close(terms.cumsum(0), each.cumsum(0)[torch.searchsorted(steps, ts[1:]) - 1], 1e-9)


@pytest.mark.parametrize("correlated", [False, True])
def test_torchsdes_channel_for_the_log_ratio_is_ignored(correlated):
    correlation = torch.tensor([[1, 0.6, 0.3], [0.6, 1, -0.2], [0.3, -0.2, 1]], dtype=F64) if correlated else None
    sde, bm = Smooth("diagonal"), fbm((3, 3), dt=1 / 8, correlation=correlation)
    ys, terms = solve(sde, bm, method="midpoint")
    assert ys.shape == (9, 3, 2)
    assert_close(terms, dense_terms(sde, GRID, ys, [0.4, 0.4], CORRELATION if correlated else None), 1e-9)


def test_a_learnt_index_at_one_half_gives_torchsdes_value():
    sde, learnt = Smooth("diagonal", "ito"), torch.tensor(0.5, dtype=F64, requires_grad=True)
    sde.g = constant([0.5, 2.0])
    assert_close(*(solve(sde, fbm((3, 3), hurst), method="euler") for hurst in (learnt, 0.5)), 1e-10)


def test_steps_may_span_several_cells_and_a_driver_may_run_backwards():
    sde, bm = Smooth(), fbm((3, 2), dt=1 / 32)
    for driver, ts in ((bm, GRID), (torchsde.ReverseBrownian(bm), GRID - 1)):
        ys, terms = solve(sde, driver, ts)
        assert_close(terms, dense_terms(sde, ts, ys, [0.4, 0.4]), 1e-9)


def test_names_choose_the_two_drifts():
    sde, swapped = Smooth(), Smooth()
    swapped.f, swapped.h = sde.h, sde.f
    renamed = solve(sde, fbm((3, 2)), names={"drift": "h", "prior_drift": "f"})
    assert_close(renamed, solve(swapped, fbm((3, 2))))


def test_a_prior_that_jumps_at_the_nodes_is_read_inside_each_step():
    values, knots = torch.arange(11.0), torch.linspace(0, 1, 11)
    sde = sde_of(f=constant([0.0]), g=constant([1.0]))
    sde.h = lambda t, y: values[torch.searchsorted(knots, t, right=True) - 1].expand_as(y)
    _, terms = solve(sde, fbm((1, 1), dtype=torch.float32), knots, y0=torch.zeros(1, 1), dt=0.1)
    sde.h = lambda t, y: (10 * t).round().expand_as(y)
    exact = torch.linspace(0, 1, 11, dtype=F64)
    assert_close(terms.double(), dense_terms(sde, exact, ones(11, 1, 1), [0.4]), 1e-5)


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
@pytest.mark.parametrize("hurst", [0.35, 0.5, [0.6, 0.6]])
def test_gradients_reach_the_model_the_start_and_the_drivers_law(noise_type, hurst):
    def terms(y0, rate, scale, hurst, correlation):
        sde = Smooth(noise_type)
        del sde.rate, sde.scale
        sde.rate, sde.scale = rate, scale
        # Without grad, H = 1/2 on independent channels would take torchsde's quadrature.
        bm = fbm((2, 2), hurst, correlation=None if hurst.ndim else correlation)
        return solve(sde, bm, [0, 0.4, 1], y0=y0, dt=0.25)[1]

    values = (start(2), [0.5, -0.3], 0.4, hurst, 0.3)
    inputs = [torch.as_tensor(value, dtype=F64).requires_grad_() for value in values]
    assert torch.autograd.gradcheck(terms, inputs, fast_mode=True)


@pytest.mark.parametrize("channels", [2, 3])
@pytest.mark.parametrize(
    "mode",
    [
        {"options": {"gradient": "checkpoint"}},
        {"options": {"gradient": "reversible"}, "method": "ees25"},
        {"door": torchsde.sdeint_adjoint},
        {"door": torchsde.sdeint_adjoint, "method": "midpoint"},
        {"door": torchsde.sdeint_adjoint, "method": "reversible_heun"},
    ],
    ids=["checkpoint", "reversible", "adjoint", "adjoint of midpoint", "adjoint of reversible_heun"],
)
def test_the_low_memory_modes_give_the_same_gradient(mode, channels):
    sde, y0 = Smooth("diagonal"), start().requires_grad_()
    hurst, correlation, rate = (torch.tensor(x, dtype=F64, requires_grad=True) for x in (0.4, 0.3, 1.5))
    sde.h = lambda t, y: -rate * y

    def gradient(**more):
        ys, terms = solve(sde, fbm((3, channels), hurst, correlation=correlation), GRID[::4], y0=y0, **more)
        return gradients(ys[1:] + terms[..., None] / 9, y0, hurst, correlation, rate, *sde.parameters())

    assert_close(gradient(**mode), gradient(method=mode.get("method", "heun3")), 1e-10)


def test_torch_func_differentiates_and_maps_it():
    def total(y0):
        return solve(Smooth(), fbm((3, 2), dt=1 / 8), y0=y0)[1].sum()

    y0 = start().requires_grad_()
    assert_close(torch.func.grad(total)(start()), torch.autograd.grad(total(y0), y0)[0], 1e-10)
    assert_close(torch.func.vmap(total)(torch.stack([start(), -start()]))[1], total(-start()), 1e-10)


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint"])
def test_a_stopped_path_adds_nothing_after_its_end(gradient):
    sde, ends = Smooth("diagonal"), torch.tensor([0, 0.5, 2], dtype=F64)
    sde.h = lambda t, y: -sde.scale * y * (ends[:, None] - t - 0.01).sqrt()  # NaN after the end
    options = {"stop": lambda t, y: t >= ends, "project": lambda t, y: y.abs(), "gradient": gradient}
    ys, terms = solve(sde, fbm((3, 2)), options=options)
    assert gradients(terms, *sde.parameters()).isfinite().all()
    sde.h = lambda t, y: -sde.scale * y * (ends[:, None] - t - 0.01).abs().sqrt()
    assert_close(terms, dense_terms(sde, GRID, ys, [0.4, 0.4]) * (GRID[:-1, None] < ends), 1e-9)


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_a_lost_path_spoils_neither_its_past_nor_the_others(noise_type):
    sde, broken = Smooth(noise_type), Smooth(noise_type)
    broken.f = lambda t, y: sde.f(t, y).masked_fill((t > 0.6) & (torch.arange(3) == 1)[:, None], torch.nan)
    with pytest.warns(UserWarning, match="not finite"):
        _, terms = solve(broken, fbm((3, 2)), method="midpoint")
    expected = solve(sde, fbm((3, 2)), method="midpoint")[1]
    expected[5:, 1] = torch.nan
    torch.testing.assert_close(terms, expected, equal_nan=True)


@pytest.mark.parametrize(
    ("noise_type", "g"), [("diagonal", [2.0, 0]), ("scalar", [[2.0], [0]]), ("general", [[2.0, 0], [0, 0]])]
)
def test_a_component_without_noise_needs_one_drift(noise_type, g):
    scale, bm = torch.ones((), dtype=F64, requires_grad=True), fbm((3, 1 if noise_type == "scalar" else 2))
    sde = sde_of(noise_type, f=constant([3.0, 1]), h=constant([0.0, 1]), g=lambda t, y: scale * constant(g)(t, y))
    alone = sde_of(f=constant([3.0]), h=constant([0.0]), g=constant([2.0]))
    terms = solve(sde, bm)[1]
    assert_close(terms, dense_terms(alone, GRID, ones(9, 3, 1), [0.4]), 1e-9)
    assert_close(torch.autograd.grad(terms.sum(), scale)[0], -2 * terms.sum(), 1e-9)
    sde.h = constant([0.0, 0.5])
    with pytest.warns(UserWarning, match="no noise at t=0 on path 0, so the true divergence is infinite"):
        solve(sde, bm)


@pytest.mark.parametrize(
    ("bm", "more", "message"),
    [
        (fbm((3, 2)), {"adaptive": True}, "Drop `adaptive=True`"),
        (fbm((3, 2)), {"method": "euler_heun"}, "cannot use the method 'euler_heun'"),
        (fbm((3, 3), torch.tensor([0.3, 0.5, 0.5])), {}, "3 channels drive 2 component"),
        (fbm((3, 3), torch.full((3,), 0.4, requires_grad=True)), {}, "each has its own H"),
        (torchrough.VolterraDriver(0, 1, (3, 2), F64, entropy=1, dt=1 / 8, hurst=0.4), {}, r"0\.4 and it is no fBm"),
        (torchrough.PathDriver(ones(3, 2, 2)), {}, "PathDriver and it is no fBm"),
    ],
)
def test_what_has_no_exact_divergence_is_refused(bm, more, message):
    sde = Smooth()
    sde.g = lambda t, y: ones(3, 2, bm.shape[1])
    with pytest.raises(ValueError, match=message):
        solve(sde, bm, **more)


def test_a_prior_of_the_wrong_shape_is_refused():
    sde = Smooth()
    sde.h = lambda t, y: y[:, :1]
    with pytest.raises(ValueError, match=r"`h` must have shape \(3, 2\), but has shape \(3, 1\)"):
        solve(sde, fbm((3, 2)))


def test_shapes_are_reported_without_torchsdes_further_channel():
    sde = Smooth("diagonal")
    sde.h = lambda t, y: y[:, :1]
    with pytest.raises(ValueError, match=r"`h` must have shape \(3, 2\), but has shape \(3, 1\)"):
        solve(sde, fbm((3, 3)))


def test_torchsdes_further_channel_has_no_area_to_warn_of():
    sde = sde_of(f=constant([1.0]), h=constant([0.0]), g=lambda t, y: 2 + y.sin())
    ys, terms = solve(sde, fbm((3, 2), 0.2), method="rk4", y0=ones(3, 1))
    assert_close(terms, dense_terms(sde, GRID, ys, [0.2]), 1e-9)


@pytest.mark.parametrize("method", [None, "euler", "midpoint", "euler_heun", "reversible_heun"])
@pytest.mark.parametrize("channels", [2, 3])
def test_at_one_half_a_component_may_lack_noise_and_bm_the_further_channel(method, channels):
    sde_type, scale = "ito" if method == "euler" else "stratonovich", torch.ones((), dtype=F64, requires_grad=True)
    sde = sde_of("diagonal", sde_type, f=constant([3.0, 1]), h=constant([0.0, 1]))
    sde.g = lambda t, y: scale * constant([2.0, 0])(t, y)
    terms = solve(sde, fbm((3, channels), 0.5), method=method)[1]
    assert_close(terms, ones(8, 3) * 1.5**2 / 2 / 8)
    assert_close(torch.autograd.grad(terms.sum(), scale)[0], -2 * terms.sum())


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("unit", [1, 1e-4, 1e-9])
def test_float32_keeps_its_digits_whatever_the_units_of_a_component(unit, autocast):
    matrix, drift = torch.tensor([[1, 1], [1, 1.01]], requires_grad=True), torch.tensor([1.0, 1.02])
    units = torch.tensor([1, unit])
    sde = sde_of("additive", f=constant(units * drift), h=constant([0.0, 0]))
    sde.g = lambda t, y: (units[:, None] * matrix).expand(3, 2, 2)
    with torch.autocast("cpu", enabled=autocast):
        total = solve(sde, fbm((3, 2), dtype=torch.float32), y0=torch.zeros(3, 2))[1].sum()
    exact = sde_of(f=constant(drift), h=constant([0.0, 0]), g=constant(matrix))
    expected = dense_terms(exact, GRID, ones(9, 3, 2), [0.4, 0.4]).sum()
    assert_close(total.double(), expected, 1e-3)
    assert_close(*(torch.autograd.grad(value, matrix) for value in (total, expected)), 1e-3)


def test_a_large_drift_elsewhere_does_not_hide_a_gap_without_noise():
    sde = sde_of("scalar", f=constant([101.0, 0.01]), h=constant([100.0, 0]), g=constant([[1.0], [0]]))
    with pytest.warns(UserWarning, match="true divergence is infinite"):
        solve(sde, fbm((3, 1), dtype=torch.float32), y0=torch.zeros(3, 2))
