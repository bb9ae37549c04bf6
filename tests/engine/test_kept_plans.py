"""A kept plan gives what a new one would, and holds on to nothing of the user's."""

import copy
import gc
import random
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torchsde
from equations import F64, Smooth, fbm, ones, sde_of, start
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchrough
from torchrough.engine import plan
from torchrough.equation.facts import FieldFacts


@pytest.fixture(autouse=True)
def made(monkeypatch):
    """The plans that have been made since the store was emptied."""
    plans, new_plan = [], plan._new_plan
    monkeypatch.setattr(plan, "_new_plan", lambda *args: plans.append(1) or new_plan(*args))
    plan._kept.clear()
    return plans


@pytest.fixture
def as_if_compiled(monkeypatch):
    """Keeps the plans of eager solves as it does those of compiled ones, so that a test needs no build."""
    monkeypatch.setattr(FieldFacts, "has_evaluated", False)


def observed(solve):
    """Its result or its error, its warnings, and the state in which it leaves the generator."""
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = solve().tolist()
        except ValueError as error:
            result = str(error)
    return repr(result), [str(warning.message) for warning in caught], torch.get_rng_state().tolist()


def as_in_a_fresh_process(solve):
    found, kept = observed(solve), plan._kept
    plan._kept = plan._KeptPlans()
    try:
        assert found == observed(solve)
    finally:
        plan._kept = kept
    return found


@pytest.mark.parametrize(
    ("sde_type", "hurst", "method"),
    [("stratonovich", 0.4, "heun3"), ("stratonovich", 0.1, None), ("ito", 0.5, None)],
)
def test_new_models_and_drivers_share_a_plan(sde_type, hurst, method, made):
    for entropy in range(3):
        sde = Smooth("additive" if hurst < 0.2 else "diagonal", sde_type)
        sde.rate.data += entropy
        torchrough.rdeint(
            sde, start() + entropy, [0, 1], fbm((3, 2), hurst, entropy=entropy), method, 0.25, compile=True
        )
    assert len(made) == 1


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_layer_that_starts_at_zero_and_then_learns(compile, as_if_compiled):
    layer = torch.nn.Linear(2, 2, dtype=F64)
    torch.nn.init.zeros_(layer.weight)
    sde, bm = sde_of(f=lambda t, y: -(y**3), g=lambda t, y: layer(y)), fbm((3, 2), 0.4, dt=1 / 8)

    def solve(method=None):
        return torchrough.rdeint(sde, start(), [0, 1], bm, method, compile=compile)

    for is_additive in (True, False, False):
        as_in_a_fresh_process(solve)
        assert torch.equal(solve(), solve("heun3")) != is_additive
        solve()[-1].square().sum().backward()
        layer.weight.data -= 0.01 * layer.weight.grad


def test_a_parameter_that_moves_a_root_towards_zero(as_if_compiled):
    floor = torch.tensor(1.0, dtype=F64)
    sde = sde_of("diagonal", "ito", f=lambda t, y: 0 * y, g=lambda t, y: (floor + y * y).sqrt())
    for value, is_smooth in ((1.0, True), (0.0, False), (2.0, True)):
        floor.fill_(value)
        ys, by_euler = (torchrough.rdeint(sde, start(), [0, 1], fbm((3, 2), 0.5, 0.25), m) for m in ("heun3", "euler"))
        assert torch.allclose(ys, by_euler) != is_smooth


def test_indices_that_come_to_couple_the_components(as_if_compiled):
    order, bm = torch.tensor([0, 1]), fbm((3, 2), 0.5, dt=0.25)
    sde = sde_of("diagonal", "ito", f=lambda t, y: 0 * y, g=lambda t, y: y[:, order].sin())
    for _ in range(2):
        as_in_a_fresh_process(lambda: torchrough.rdeint(sde, start(), [0, 1], bm))
        order.copy_(order.flip(0))


def test_warnings_come_with_every_call(made, as_if_compiled):
    for _ in range(2):
        with pytest.warns(UserWarning, match="Lévy area"):
            torchrough.rdeint(Smooth(), start(), [0, 1], fbm((3, 2), 0.2, dt=0.25), "rk4")
    assert len(made) == 1


DIFFUSIONS = {
    "constant": lambda t, y: torch.ones_like(y),
    "smooth": lambda t, y: y.cos(),
    "kinked": lambda t, y: y.abs(),
    "jumping in time": lambda t, y: (t > 0.5) * y,
    "random": lambda t, y: torch.nn.functional.dropout(y, 0.5),
}
CALLS = st.fixed_dictionaries(
    {
        "g": st.sampled_from(list(DIFFUSIONS)),
        "sde_type": st.sampled_from(["ito", "stratonovich"]),
        "hurst": st.sampled_from([0.1, 0.5, (0.2, 0.5)]),
        "grid": st.sampled_from([None, 1 / 4, 1 / 8]),
        "ts": st.sampled_from([(0, 1), (1, 0), (0, 0.3, 0.3, 1), (0.5, 0.5)]),
        "method": st.sampled_from([None, "heun3", "euler", "taylor2"]),
        "dt": st.sampled_from([None, 1 / 4, 1 / 8]),
        "stop": st.sampled_from([None, lambda t, y: y[:, 0] > t]),
        "scale": st.sampled_from([0, 1]),
    }
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(CALLS, CALLS)
def test_no_single_change_is_missed(as_if_compiled, call, other):
    def solve(g, sde_type, hurst, grid, ts, method, dt, stop, scale):
        sde = sde_of("diagonal", sde_type, f=lambda t, y: -(y**3), g=DIFFUSIONS[g])
        return torchrough.rdeint(sde, scale * start(), ts, fbm((3, 2), hurst, grid), method, dt, stop=stop)

    for changes in ({}, {}, *({name: value} for name, value in other.items())):
        as_in_a_fresh_process(lambda changes=changes: solve(**call | changes))


@pytest.mark.filterwarnings("ignore:The solve runs eagerly")
@pytest.mark.parametrize("compile", [False, True])
def test_a_seed_of_pythons_repeats_a_solve(compile):
    def solve():
        random.seed(0)
        return torchrough.rdeint(
            lambda t, y: y * random.random(), start(), [0, 1], fbm((3, 2), dt=0.25), compile=compile
        )

    assert torch.equal(solve(), solve())


def test_a_time_drawn_off_the_grid_is_reused(made):
    bm = fbm((3, 2), 0.7, dt=0.25)
    ends = [
        torchrough.rdeint(lambda t, y: ones(3, 2), 0 * start(), [0, 0.3], each)[-1]
        for each in (copy.deepcopy(bm), bm, bm)
    ]
    assert all(torch.allclose(end, bm(0, 0.3)) for end in ends)


def test_their_number_is_bounded(monkeypatch):
    monkeypatch.setattr(plan, "MOST_PLANS", 3)
    for steps in range(1, 9):
        torchrough.rdeint(Smooth(), start(), [0, 1], None, dt=1 / steps)
    assert len(plan._kept) == 3


@pytest.mark.parametrize("options", [{"progress": False}, {"compile": True}, {"gradient": "checkpoint"}])
@pytest.mark.parametrize(("sde_type", "hurst"), [("ito", 0.5), ("stratonovich", 0.4)])
def test_they_keep_nothing_alive(sde_type, hurst, options, as_if_compiled):
    sde, y0, bm = Smooth("diagonal", sde_type), start().requires_grad_(), fbm((3, 2), hurst, dt=0.25)
    ys = torchsde.sdeint(sde, y0.sin(), [0, 1], bm, dt=0.25, options=options)
    references = [weakref.ref(x) for x in (sde, sde.rate, y0, bm._driver, ys)]
    del sde, y0, bm, ys
    gc.collect()
    assert len(plan._kept) == 1
    assert [reference() for reference in references] == [None] * 5


def test_threads_share_them_safely(monkeypatch, as_if_compiled):
    def solve(case):
        sde = sde_of("diagonal", "ito", f=lambda t, y: -y, g=lambda t, y: y.abs() if case % 2 else y.cos())
        return torchrough.rdeint(sde, start(), [0, 1], fbm((3, 2), 0.5, entropy=case), dt=1 / (1 + case % 3))

    monkeypatch.setattr(plan, "MOST_PLANS", 4)
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(solve, range(48)))), torch.stack(list(map(solve, range(48)))))


def test_probes_leave_counters_alone_and_errors_pass():
    class Counting(Smooth):
        calls, fails = 0, False

        def g(self, t, y):
            self.calls += 1
            if self.fails:
                self.fails = False
                raise KeyError("once")
            return super().g(t, y)

    sde, bm = Counting(), fbm((3, 2), 0.4, dt=0.25)
    torchrough.rdeint(sde, start(), [0, 1], bm)
    assert sde.calls == 1 + 4 * 3
    sde.fails = True
    with pytest.raises(KeyError, match="once"):
        torchrough.rdeint(sde, start(), [0, 1], bm)
