import copy
import math
import pickle

import pytest
import torch
import torchsde
from driver_helpers import unit_normals
from equations import F32, F64, Smooth, assert_close, fbm, geometric, ones, sde_of, start
from hypothesis import given
from hypothesis import strategies as st

import torchrough


def values_of(bm):
    return bm.increments(bm.grid).cumsum(0)


def bridge(size=(3, 2), hurst=0.4, **options):
    return fbm(size, hurst, 1 / 8, **options).given([0.5, 1], [[[0.3] * size[1]], [[-1.0] * size[1]]])


@given(st.floats(0.03, 0.97), st.sets(st.integers(0, 89), min_size=1), st.booleans(), st.floats(-0.8, 0.8))
def test_the_law_is_the_conditional_one(hurst, nodes, is_forecast, correlation):
    nodes = sorted(nodes | set(range(70 * is_forecast)))
    seen = torch.randn(len(nodes), 1, 2, dtype=F64)
    with unit_normals():
        bm = fbm((361, 2), hurst, 0.1, 11, t0=2, correlation=correlation)
        paths = values_of(bm.given(bm.grid[1:][nodes], seen)).transpose(0, 1).flatten(1)
    t = bm.grid[1:] - 2
    free = (t ** (2 * hurst) + t[:, None] ** (2 * hurst) - (t - t[:, None]).abs() ** (2 * hurst)) / 2
    weights = torch.linalg.solve(free[nodes][:, nodes], free[nodes]).T
    channels = torch.tensor([[1, correlation], [correlation, 1]], dtype=F64)
    mean, deviations = paths[-1], paths - paths[-1]  # the last path's normals are all 0
    assert_close(mean, (weights @ seen[:, 0]).flatten(), 1e-7)
    assert_close(deviations.T @ deviations, torch.kron(free - weights @ free[nodes], channels), 1e-7)


@pytest.mark.parametrize("size", [(), (3,), (3, 2), (3, 2, 2)])
def test_each_path_passes_through_its_own_values(size):
    values = torch.randn(3, *size, dtype=F64)
    values[0] = 0
    bm = fbm(size, [0.1, 0.9] if len(size) > 1 else 0.3, 0.1).given(torch.tensor([0, 0.3, 0.7]), values)
    expected, _ = values.clone(), values.zero_()
    assert_close(torch.stack([bm(0.0, t) for t in (0, 0.3, 0.7)]), expected, 1e-14)
    assert bm.to(F32)(0.0, 0.7).dtype == F32


@pytest.mark.slow
def test_a_long_past():
    bm = fbm((2, 1), 0.8, 1, 20_000)
    past = values_of(bm)
    forecast = values_of(bm.given(bm.grid[1:-9], past[:-9]))
    assert_close(forecast[:-9], past[:-9], 1e-10)
    assert 0 < (forecast - past)[-9].abs().min() < 4


def test_the_first_driver_is_left_alone_and_its_future_is_not_leaked():
    bm = fbm((4000, 1), 0.5, 0.25)
    before = values_of(bm)
    forecast = bm.given([0.5], before[1:2])
    after = values_of(forecast)
    assert abs(torch.corrcoef(torch.stack([(x[3] - x[1])[:, 0] for x in (before, after)]))[0, 1]) < 0.06
    assert_close(values_of(bm.refine(2))[1::2], before)
    assert torch.equal(values_of(forecast), after)


def test_a_forecast_from_more_of_a_bridge_does_not_know_its_future():
    bm = fbm((4000, 1), 0.5, 0.25)
    truth = bm.given([0.25], ones(1, 1, 1))
    forecast = bm.given([0.25, 0.5], values_of(truth)[:2])
    assert (forecast(0, 1) - truth(0, 1)).var() == pytest.approx(1, abs=0.07)


def test_gradients():
    def paths(values, hurst, correlation):
        return values_of(fbm((2, 2), hurst, 1 / 8, correlation=correlation).given([0.25, 0.75], values))

    inputs = [torch.tensor(x, dtype=F64, requires_grad=True) for x in (torch.randn(2, 1, 2).tolist(), 0.3, 0.5)]
    assert torch.autograd.gradcheck(paths, inputs, fast_mode=True, check_forward_ad=True)
    assert_close(
        torch.func.grad(lambda h: paths(inputs[0].detach(), h, 0.5).sum())(inputs[1].detach()),
        torch.autograd.grad(paths(*inputs).sum(), inputs[1])[0],
    )


def test_learnt_settings_are_read_at_each_use():
    hurst, end = torch.tensor([0.3, 0.6], dtype=F64), torch.nn.Parameter(ones(1, 1, 2))
    bm = fbm((3, 2), hurst, 0.25).given([1], end)
    for change in (end, hurst, end):
        with torch.inference_mode():
            values_of(bm)
        with torch.no_grad():
            change += 0.1
            assert_close(values_of(bm), values_of(fbm((3, 2), hurst.tolist(), 0.25).given([1], end.tolist())))
        assert_close(torch.autograd.grad(bm(0, 1).sum(), end)[0], 3 * ones(1, 1, 2))


@pytest.mark.parametrize(("hurst", "noise_type"), [(0.4, "general"), (0.1, "additive"), (0.5, "diagonal")])
def test_it_solves_as_the_same_values_do_when_declared(hurst, noise_type):
    bm, sde = bridge(hurst=hurst), Smooth(noise_type)
    values = torch.nn.functional.pad(values_of(bm).transpose(0, 1), (0, 0, 1, 0))
    expected = torchrough.rdeint(sde, start(), [0, 1], torchrough.PathDriver(values, bm.grid, hurst=hurst))
    assert_close(torchrough.rdeint(sde, start(), [0, 1], bm), expected)
    assert_close(torchsde.sdeint(sde, start(), torch.tensor([0.0, 1.0]), bm, dt=1 / 8), expected)


def test_an_ito_equation_on_a_brownian_bridge():
    bm = fbm((2000, 1), 0.5, 1 / 512).given([1], [[[0.8]]])
    end = torchrough.rdeint(geometric("ito"), ones(2000, 1), [0, 1], bm)[-1]
    assert_close(end, math.exp(0.8 - 0.5) * ones(2000, 1), 0.005)


def test_means():
    """On a Brownian bridge from 0 to 1, X(t) has the mean t and the variance t (1 - t)."""

    def integral_of_square(chunk):
        return values_of(chunk).square().mean(0)[:, 0]

    bm = fbm((4096, 1), 0.5, 1 / 4).given([1], [[[1.0]]])
    for sobol in (False, True):
        mean, error = torchrough.monte_carlo(integral_of_square, bm, 2**14, sobol=sobol, progress=False)
        assert abs(mean - 5 / 8) < 4 * error < (0.001 if sobol else 0.02)
    result = torchrough.expectation(integral_of_square, bm, 0.02, progress=False)
    assert abs(result.mean - 1 / 2) < 2 * result.error


def test_copies_keep_the_values_and_the_refusals():
    bm = bridge()
    for other in (copy.copy(bm), copy.deepcopy(bm), pickle.loads(pickle.dumps(bm))):
        assert_close(values_of(other), values_of(bm))
        with pytest.raises(ValueError, match="cannot be refined"):
            other.refine(2)


def with_logqp(bm, method):
    sde = sde_of(
        "general", "ito", f=lambda t, y: y, h=lambda t, y: -y, g=lambda t, y: torch.eye(2).double().expand(3, 2, 2)
    )
    return torchsde.sdeint(sde, start(), torch.tensor([0.0, 1.0]), bm, method, dt=1 / 8, logqp=True)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: bridge()(0, 0.3), "known only on its grid"),
        (lambda: bridge().increments(torch.linspace(0, 1, 17)), "known only on its grid"),
        (lambda: torchsde.sdeint(Smooth(), start(), torch.tensor([0.0, 1.0]), bridge()), "dt=0.125"),
        (lambda: with_logqp(bridge(hurst=0.5), "euler"), "logqp.*`given`"),
        (lambda: with_logqp(bridge(hurst=0.5), "heun3"), "logqp.*`given`"),
        (lambda: bridge().given([0.25], ones(1, 1, 2)), "all at once"),
        (lambda: bridge(levy_area_approximation="matched"), "matched"),
        (lambda: bridge(hurst=torch.rand(3, 1)), "for each path"),
        (lambda: bridge(correlation=1.0), "singular"),
        (lambda: fbm((3, 1)).given([1], ones(1, 1, 1)), "Make the driver with `dt`"),
        (lambda: fbm((3, 1), dt=0.25).given([0.3], ones(1, 1, 1)), "t=0.3 is not on it"),
        (lambda: fbm((3, 1), dt=0.25).given([1, 0.5], ones(2, 1, 1)), "increasing"),
        (lambda: fbm((3, 1), dt=0.25).given([0.5, 0.5 + 1e-16], ones(2, 1, 1)), "mean the node 0.5"),
        (lambda: fbm((3, 1), dt=0.25).given([0, 1], ones(2, 1, 1)), r"values - values\[0\]"),
        (lambda: fbm((3, 1), dt=0.25).given([0.5, 1], ones(2)), r"\(2, 3, 1\) or \(2, 1, 1\)"),
        (lambda: fbm((3, 1), dt=0.25).given([1], [[[None]]]), "missing"),
        (lambda: torchrough.monte_carlo(values_of, fbm((3, 1), dt=1).given([1], ones(1, 3, 1)), 9), "each of 3 paths"),
    ],
)
def test_refusals(use, message):
    with pytest.raises(ValueError, match=message):
        use()
