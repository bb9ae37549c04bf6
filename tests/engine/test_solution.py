"""`full_output=True`: the time at which each path stopped, and the loop that ran."""

import io
import math

import pytest
import torch
from equations import F64, assert_close, fbm, ones
from scipy.stats import norm

import torchrough

EULER = torchrough.Tableau([[0]], [1])
LOOPS = [{}, {"gradient": "checkpoint"}, {"compile": True}]


def unit(t, y):
    return torch.ones_like(y)


def first_passage(bm, times, barrier):
    """From the path's own values at `times`, but for the last, at which no step starts."""
    hit = torch.nn.functional.pad(bm.increments(times).cumsum(0)[:-1, :, 0], (0, 0, 1, 0)) >= barrier
    return torch.where(hit.any(0), times[hit.int().argmax(0)], math.inf)


@pytest.mark.parametrize("options", LOOPS)
@pytest.mark.parametrize("falling", [False, True])
def test_stop_times_are_the_paths_first_passages(falling, options):
    bm, barrier = fbm((50, 1), 0.7, dt=1 / 300), torch.linspace(-0.1, 1, 50, dtype=F64)
    times, y0 = bm.grid.flip(0) if falling else bm.grid, (0 * ones(50, 1)).requires_grad_()
    arguments, options = (unit, y0, times[[0, 77, -1]], bm, EULER), options | {"stop": lambda t, y: y[:, 0] >= barrier}
    solution = torchrough.rdeint(*arguments, full_output=True, **options)
    expected = first_passage(bm, times, barrier)
    assert expected.isinf().any() and (expected == times[0]).any() and len(expected.unique()) > 9
    assert torch.equal(solution.stop_times, expected)
    assert torch.equal(solution.ys, torchrough.rdeint(*arguments, **options))
    assert solution.loop == ("kernel" if "compile" in options else "eager")
    assert_close(torch.autograd.grad(solution.ys[-1].sum(), y0)[0], ones(50, 1))


def test_the_law_of_a_brownian_first_passage():
    """By the reflection principle, with Broadie, Glasserman and Kou's shift of the barrier for discrete steps."""
    solution = torchrough.rdeint(
        unit, torch.zeros(20_000, 1), [0, 1], None, EULER, 1 / 64, stop=lambda t, y: y[:, 0] >= 0.5, full_output=True
    )
    assert solution.stop_times.dtype == torch.float32
    for time in (0.25, 0.75):
        expected = 2 * norm.sf((0.5 + 0.5826 / 8) / time**0.5)
        assert (solution.stop_times <= time).double().mean() == pytest.approx(expected, abs=0.012)


def test_a_solve_that_ends_early():
    ends = torch.tensor([0.5, 2.0, 1.25], dtype=F64)
    solution = torchrough.rdeint(
        unit, ones(3, 2, 2), [0, 1000], None, dt=0.25, stop=lambda t, y: t >= ends, full_output=True
    )
    assert torch.equal(solution.stop_times, ends)
    assert solution.ys.shape == (2, 3, 2, 2)


@pytest.mark.parametrize("ts", [[0, 1], [0.5, 0.5]])
def test_without_stop_no_path_stops(ts):
    solution = torchrough.rdeint(unit, ones(3, 1) + 0j, ts, None, dt=0.5, full_output=True)
    assert torch.equal(solution.stop_times, torch.full((3,), math.inf, dtype=F64))
    assert solution.loop == "eager"


def test_timestamps_keep_their_digits():
    now, y0 = 1.7e9, torch.zeros(1, 1)
    bm = torchrough.PathDriver(torch.arange(9.0)[None, :, None], now + torch.arange(9, dtype=F64))
    solution = torchrough.rdeint(unit, y0, [now, now + 8], bm, stop=lambda t, y: y[:, 0] > 2.5, full_output=True)
    assert solution.stop_times.tolist() == [now + 3]


def test_a_solve_that_could_not_be_compiled_says_so():
    with pytest.warns(UserWarning, match="runs eagerly"):
        solution = torchrough.rdeint(
            lambda t, y: y if t < 0.3 else -y, ones(3, 1), [0, 1], None, dt=0.5, compile=True, full_output=True
        )
    assert solution.loop == "eager"


@pytest.mark.slow
def test_inductors_blocks_say_so():
    bm = fbm((3, 1), 0.7, dt=1 / 8)
    options = {"stop": lambda t, y: y[:, 0] > 1.05, "full_output": True}
    compiled, eager = (
        torchrough.rdeint(lambda t, y: y.flip(0), ones(3, 1), [0, 1], bm, EULER, compile=flag, **options)
        for flag in (True, False)
    )
    assert compiled.loop == "inductor"
    assert torch.equal(compiled.stop_times, eager.stop_times)


def test_a_plain_load_opens_it():
    solution = torchrough.rdeint(unit, ones(3, 1), [0, 1], None, dt=0.5, full_output=True)
    torch.save(solution, file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue())).ys, solution.ys)


def test_the_flag_is_checked():
    with pytest.raises(ValueError, match="`full_output` must be True or False, but got 'yes'"):
        torchrough.rdeint(unit, ones(3, 1), [0, 1], None, dt=0.5, full_output="yes")
