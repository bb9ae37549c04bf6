"""The times that `stop` and `project` get, and gradients at a barrier."""

import math
import warnings

import pytest
import torch
import torchsde
from equations import F32, F64, assert_close, fbm, geometric, ones
from hypothesis import given
from hypothesis import strategies as st

from torchrough import rdeint

THROUGH_STOP = "gradient passes through a `stop`"


def still(t, y):
    return 0 * y


def unit(t, y):
    return torch.ones_like(y)


@given(st.sets(st.integers(1, 99), min_size=1, max_size=9), st.booleans(), st.booleans())
def test_both_get_each_output_time_as_it_was_written(hundredths, falling, has_grid):
    ts, seen = sorted([0, *(k / 100 for k in hundredths), 1], reverse=falling), {"stop": set(), "project": set()}

    def stop(t, y):
        seen["stop"].add(float(t))
        return y[:, 0] < 0

    def project(t, y):
        seen["project"].add(float(t))
        return y

    rdeint(still, ones(1, 1), ts, fbm((1, 1), dt=0.01) if has_grid else None, dt=0.01, stop=stop, project=project)
    assert set(ts[:-1]) <= seen["stop"] and set(ts[1:]) <= seen["project"]


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("options", [{}, {"gradient": "checkpoint"}, {"compile": True}])
def test_a_payment_and_a_stop_on_a_date(dtype, options):
    bm, y0 = fbm((2, 1), 0.7, 0.01, dtype=dtype), torch.zeros(2, 1, dtype=dtype, requires_grad=True)
    assert bm.grid[35] != 0.35 and bm.grid[70] != 0.7
    events = {"project": lambda t, y: y - 2.0 * (t == 0.35), "stop": lambda t, y: (t == 0.7).expand(len(y))}
    assert_close(rdeint(unit, y0, [0, 0.35, 0.7, 1], bm, **events, **options)[-1], bm(0, 0.7) - 2, 1e-5)


DATES = torch.tensor([0.35, 0.9], dtype=F64)
ON_THE_DATE = {
    "isin": lambda t: torch.isin(t, DATES),
    "between": lambda t: (t >= 0.35) & (t <= 0.35),
    "behind a branch": lambda t: torch.tensor(bool(t > 0 and t in DATES)),
}


@pytest.mark.parametrize("name", ON_THE_DATE)
def test_other_ways_to_stop_on_a_date(name):
    bm, stop = fbm((1, 1), dt=0.01), lambda t, y: ON_THE_DATE[name](t).expand(1)
    assert rdeint(unit, ones(1, 1), [0, 0.35, 1], bm, stop=stop, full_output=True).stop_times == bm.grid[35]


@pytest.mark.parametrize(
    "ts",
    [torch.tensor([0, 0.35, 1]), torch.linspace(0, 1, 101), sorted({*(0.01 * k for k in range(101)), 0.35})],
    ids=["float32", "float32 linspace", "with a near tie"],
)
def test_a_date_that_ts_holds_only_nearly(ts):
    bm, date = fbm((1, 1), dt=0.01), torch.as_tensor(ts)[(torch.as_tensor(ts) - 0.35).abs().argmin()]
    for pays, count in ((lambda t: t == 0.35, 1), (lambda t: t >= 0.35, 66), (lambda t: t.float() == date, 1)):
        assert rdeint(still, 0 * ones(1, 1), ts, bm, project=lambda t, y, pays=pays: y + pays(t))[-1] == count


def test_a_named_time_is_not_taken_for_an_output_that_is_a_step_away():
    """At 1e7, float32's rounding is as long as a step."""
    ts, pay = torch.tensor([1e7, 1e7 + 4, 1e7 + 8]), lambda t, y: y + (t == 1e7 + 5)
    assert rdeint(still, 0 * ones(1, 1), ts, fbm((1, 1), dt=1.0, t0=1e7, t1=1e7 + 8), project=pay)[-1] == 1


def test_an_end_time_that_differs_from_an_output_time_by_rounding_is_reached():
    bm, ends = fbm((1, 1), 0.7, 0.1), ones(1) * 0.1 * 3
    assert ends > 0.3
    assert_close(rdeint(unit, 0 * ones(1, 1), [0, 0.3, 1], bm, stop=lambda t, y: t >= ends)[-1], bm(0, 0.3))


def count_warnings(work, action="always"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action)
        work()
    return sum(THROUGH_STOP in str(warning.message) for warning in caught)


STOPS = {
    "the state": (lambda t, y: y[:, 0] > 1.2, 1),
    "the state in NumPy": (lambda t, y: torch.from_numpy(y.numpy()[:, 0] > 1.2), 1),
    "the state for a while": (
        lambda t, y: y[:, 0] > 1.2 if 0.2 < t < 0.6 else torch.zeros(len(y), dtype=torch.bool),
        1,
    ),
    "the time in Python and a shape": (lambda t, y: torch.full_like(y[:, 0], float(t) > 0.5, dtype=torch.bool), 0),
    "the time": (lambda t, y: (t >= 0.5).expand(len(y)), 0),
    "the time in Python": (lambda t, y: torch.full((len(y),), float(t) >= 0.5), 0),
    "the time and a shape": (lambda t, y: torch.ones_like(y[:, 0]) * t >= 0.5, 0),
}


@pytest.mark.parametrize("reads", STOPS)
@pytest.mark.parametrize("gradient", ["backprop", "checkpoint"])
def test_a_gradient_warns_once_if_stop_reads_the_state(reads, gradient):
    def solve():
        options = {"stop": STOPS[reads][0], "gradient": gradient}
        y0 = ones(4, 1).requires_grad_()
        return torchsde.sdeint(geometric(), y0, [0, 1], fbm((4, 1), 0.7), "heun3", 1 / 8, options=options)

    assert count_warnings(solve) == 0
    assert count_warnings(lambda: solve().sum().backward()) == STOPS[reads][1]
    assert count_warnings(lambda: [solve().sum().backward() for _ in range(3)], "default") == STOPS[reads][1]


def test_forward_mode_warns_too():
    def solve(y0):
        return rdeint(geometric(), y0, [0, 1], fbm((4, 1), 0.7, 1 / 4), stop=STOPS["the state"][0])

    assert count_warnings(lambda: torch.func.jvp(solve, (ones(4, 1),), (ones(4, 1),))) == 1


def test_survival_weights_give_the_price_and_delta_of_a_barrier_option():
    """A down-and-out call, by the method of images. The recipe is the manual's."""
    sigma, barrier, paths, steps = 0.3, 0.9, 100_000, 4
    spot = torch.tensor(1.0, dtype=F64, requires_grad=True)

    def call(price):
        d = price.log() / sigma + sigma / 2
        return price * torch.special.ndtr(d) - torch.special.ndtr(d - sigma)

    bm = fbm((paths, 1), 0.5, 1 / steps)
    drift = {"drift": lambda t, y: torch.full_like(y, -(sigma**2) / 2)}
    logs = rdeint(lambda t, y: torch.full_like(y, sigma), spot.log().expand(paths, 1), bm.grid, bm, **drift)[..., 0]
    heights = (logs - math.log(barrier)).relu()
    survival = (1 - torch.exp(-2 * heights[:-1] * heights[1:] * steps / sigma**2)).prod(0)
    found, exact = (
        (survival * (logs[-1].exp() - 1).relu()).mean(),
        call(spot) - spot / barrier * call(barrier**2 / spot),
    )
    assert_close(found, exact, 0.002)
    assert_close(*(torch.autograd.grad(price, spot) for price in (found, exact)), 0.01)
