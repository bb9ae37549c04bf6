"""How the grid is fixed and refined, and which times count as lying on it."""

import pickle

import numpy as np
import pytest
import torch
from driver_helpers import gaussian, small_fbm
from equations import F64, assert_close, fbm


def off_grid_points(bm):
    return len(bm._driver._record.levels[-1].points)


def clock(dt, steps, start=0.0):
    t = torch.tensor(start)
    for _ in range(steps):
        yield t, t + dt
        t = t + dt


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("dt", "cells"), [(0.1, 10), (0.01, 100), (0.3, 4), (5.0, 1)])
def test_no_sliver_cell(dtype, dt, cells):
    assert len(small_fbm(dt=torch.tensor(dt, dtype=dtype)).grid) == cells + 1


def test_first_use_fixes_the_grid():
    bm = small_fbm(dt=None)
    assert_close(bm(0.5, 0.5), torch.zeros(3, 2, dtype=F64), 0)
    assert bm.grid is None
    with pytest.raises(ValueError, match="no grid"):
        bm.refine(2)
    assert_close(bm(0.0, 0.01), small_fbm(dt=0.01)(0.0, 0.01), 0)
    assert len(bm.grid) == 101


def test_finer_steps_refine_by_themselves():
    bm = small_fbm(dt=None)
    coarse = bm.increments(torch.linspace(0, 1, 17))
    bm._driver.refine(1 / 256, 1)
    assert len(bm.grid) == 257
    fine = bm.increments(torch.linspace(0, 1, 8193))
    assert (len(bm.grid), off_grid_points(bm)) == (8193, 0)
    assert_close(fine.unflatten(0, (16, -1)).sum(1), coarse, rtol=0)


@pytest.mark.parametrize("hidden", [False, True])
def test_rounded_times_are_grid_points(hidden):
    bm, ts = small_fbm(dt=1e-3), torch.linspace(0, 1, 1001)
    assert_close(bm.increments(ts.double() if hidden else ts), bm.increments(bm.grid), 0)
    assert off_grid_points(bm) == 0


def test_a_float64_time_near_a_node_is_its_own_point():
    bm = small_fbm(hurst=0.1)
    assert bm(0.5, 0.5 + 1e-9).abs().max() > 1e-2


def test_float64_clock():
    bm = small_fbm(dt=1e-4)
    assert_close(bm.increments(np.cumsum([0] + [1e-4] * 10_000)), bm.increments(bm.grid), 0)


def test_a_time_too_small_for_its_cell_is_the_start():
    assert_close(small_fbm(hurst=0.9)(1e-200), torch.zeros(3, 2, dtype=F64), 0)


# From 0.6875, steps of 1e-4 drift by half a cell, as they do from 0, in a third of the queries.
@pytest.mark.parametrize(("dt", "grid_dt", "start"), [(1e-3, None, 0.0), (1e-3, 2.5e-4, 0.0), (1e-4, 1e-4, 0.6875)])
def test_drifting_float32_clock_stays_on_the_grid(dt, grid_dt, start):
    bm, steps = small_fbm(dt=grid_dt), round((1 - start) / dt)
    answers = torch.stack([bm(*tick) for tick in clock(dt, steps, start)])
    assert off_grid_points(bm) == 0
    assert_close(answers, bm.increments(np.linspace(start, 1, steps + 1)), 0)
    assert float(answers.var()) == pytest.approx(dt**0.6, rel=0.06)


@pytest.mark.parametrize("make", [small_fbm, gaussian])
def test_a_clock_reading_keeps_its_meaning(make):
    bm, ticks = make(dt=2e-3), list(clock(2e-3, 250, start=0.5))
    answers = [bm(float(ta), float(tb)) for ta, tb in ticks]
    last = ticks[-1][1]
    assert abs(float(last) - 1) > 1e-6
    for same in (bm, pickle.loads(pickle.dumps(bm))):
        assert_close(same(*ticks[200]), answers[200], 0)
        assert_close(same(0.0, last), bm(0.0, 1.0), 0)


def test_a_clock_that_drifts_by_a_cell_is_refused():
    bm = small_fbm(t0=1000.0, t1=1001.0, dt=1e-3)
    with pytest.raises(ValueError, match=r"drifted.*float64"):
        for tick in clock(1e-3, 1000, start=1000.0):
            bm(*tick)


def test_a_time_between_a_reading_and_its_node_is_refused():
    bm, ticks = small_fbm(dt=1e-3), list(clock(1e-3, 100, start=0.5))
    for tick in ticks:
        bm(*tick)
    reading = float(ticks[-1][1])
    with pytest.raises(ValueError, match="out of order"):
        bm(*sorted([reading, (reading + 0.6) / 2]))


def test_a_clock_whose_step_misses_the_grid_is_not_moved():
    bm = small_fbm(dt=0.01)
    for tick in clock(0.0101, 20):
        bm(*tick)
    assert off_grid_points(bm) == 20


def test_a_point_keeps_its_value_when_a_clock_lands_on_it():
    bm, ticks = small_fbm(dt=1e-3), list(clock(1e-3, 300))
    before = bm(ticks[-1][1])
    assert off_grid_points(bm) == 1
    assert_close(sum(bm(*tick) for tick in ticks), before, rtol=0)


def test_refinement_that_would_merge_two_values_is_refused():
    bm = small_fbm(dt=0.5)
    first = bm(torch.tensor(0.3))
    second = bm(0.3)
    with pytest.raises(ValueError, match="merge"):
        bm.refine(5)
    assert_close(bm(torch.tensor(0.3)), first, 0)
    assert_close(bm(0.3), second, 0)


def test_a_rounded_point_keeps_its_value_when_it_becomes_a_node():
    bm = small_fbm(hurst=0.1, dt=0.5)
    before = bm(torch.tensor(0.3))
    assert_close(bm.refine(5)(0.3), before, rtol=0)
    assert off_grid_points(bm) == 0


@pytest.mark.parametrize("correlation", [None, 0.5])
@pytest.mark.parametrize("learnt", [False, True])
@pytest.mark.parametrize("ts", [np.linspace(0, 1, 9), [0, 0.5, 1], [0, 0.1, 0.15, 0.9]])
def test_paths_are_last_in_memory(ts, learnt, correlation):
    hurst = torch.tensor(0.3, requires_grad=learnt)
    assert fbm((5, 2), hurst, dt=1 / 8, correlation=correlation).increments(ts).stride(1) == 1
