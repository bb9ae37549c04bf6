"""Lookups by time, potentials and counters compile, and the kernel takes what a small field may hold."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from compiler_helpers import EULER, MIDPOINT, assert_same_with_gradients, both, leaf, needs_newer_torch
from equations import F64, assert_close, fbm, ones, start

import torchrough


def test_lookups_by_time(in_kernel, monkeypatch):
    monkeypatch.setattr("torchrough.compiler.step._TABLE_VALUES", 1)  # a table for every four steps
    knots, rows, wide = 2020 + torch.linspace(0, 1, 6, dtype=F64), leaf(6, 3, 2), leaf(3, 7, 2)

    def g(t, y):
        row = torch.searchsorted(knots, t, right=True)
        with torch.no_grad():
            frozen = 2 * rows[row - 2]
        found = rows[min(row, 5)] + wide[..., torch.bucketize(t, knots), :] + wide[:, -row, None][:, 0] + frozen
        return y.sin() * found + torch.full_like(y, t - 2020) + y.new_full((3, 1), t % 0.5) + torch.full((2,), t / 2020)

    bm = torchrough.FractionalBrownianInterval(2020.0, 2021.0, (3, 2), F64, entropy=1, dt=1 / 13, hurst=0.7)
    assert_same_with_gradients(both(g, start(), bm.grid[[0, 4, 5, 13]], bm, MIDPOINT), [rows, wide])


def test_time_as_a_python_number(in_kernel):
    rows = leaf(4, 3, 2)

    def g(t, y):
        now = t.item()
        return y * math.exp(-t) * math.log(2 + now, 3) + rows[int(3 * t)] * min(now, 0.5) + rows[math.floor(now), :, :1]

    assert_same_with_gradients(both(g, start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 9), MIDPOINT), [rows])


def test_any_function_of_time_and_weights_alone(in_kernel):
    matrix = leaf(2, 2)

    def g(t, y):
        return y @ torch.linalg.matrix_exp(t * matrix) * torch.special.i0(t) + matrix.cumsum(0)[1]

    assert_same_with_gradients(both(g, start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 5), EULER), [matrix])


@needs_newer_torch
def test_windows_whose_length_depends_on_time(in_kernel):
    knots, rows = torch.linspace(0, 1, 6, dtype=F64), leaf(6, 2)

    def g(t, y):
        return y * rows[int(3 * t) : int(3 * t) + 2].mean(0) + rows[knots <= t].mean(0)

    assert_same_with_gradients(both(g, start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 7), EULER), [rows])


@pytest.mark.slow
def test_the_gradient_of_a_state_indexed_by_a_tensor():
    order, scale = torch.tensor([1, 0]), leaf(2)
    solutions = both(lambda t, y: y[:, order] * scale, start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 8))
    assert_same_with_gradients(solutions, [scale])


def by_attribute(energy, y):
    x = y.detach()
    x.requires_grad = True
    return torch.autograd.grad(energy(x).sum(), x)[0] * energy(y)


def in_place(energy, y):
    y.requires_grad_(True)
    return torch.autograd.grad(energy(y).sum(), y, create_graph=True)[0]


def by_func(energy, y):
    return torch.func.grad(lambda x: energy(x).sum())(y)


@pytest.mark.parametrize(
    ("slope", "tracked"),
    [*(pytest.param(*x, marks=needs_newer_torch) for x in ((by_attribute, True), (in_place, False))), (by_func, True)],
)
def test_the_gradient_of_a_potential(slope, tracked, in_kernel):
    depth, y0 = leaf(), start().requires_grad_(tracked)

    def drift(t, y):
        with torch.enable_grad():
            return -slope(lambda x: depth * x.square().sum(1, keepdim=True).cos(), y)

    with torch.set_grad_enabled(tracked):
        solutions = both(lambda t, y: y / 4, y0, [0, 1], fbm((3, 2), dt=1 / 5), MIDPOINT, drift=drift)
    assert_same_with_gradients(solutions, [y0, depth]) if tracked else assert_close(*solutions)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3])
def test_a_counter_in_an_entry_of_a_tensor(size):
    """Each write reads the last twice, which Inductor must not inline."""

    def g(t, y):
        counts[0] += 1
        return y.cos()

    counts = torch.zeros(size)
    assert_close(*both(g, start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 8), MIDPOINT))
    assert counts[0] == 2 * (1 + 8 * 2)


def test_a_counter_in_a_closure(in_kernel):
    def g(t, y):
        nonlocal calls
        calls += 1
        return y

    calls = 0
    assert_close(*both(g, start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 7), EULER))
    assert calls == 2 * (1 + 7)


CALLS = 0


class Tally:
    calls = 0


class Tallies(torch.nn.Module):
    of_class = 0

    def __init__(self):
        super().__init__()
        self.nfe, self.box, self.table, self.other = 0, [0], {"calls": 0, "name": "flow"}, Tally()
        self.register_buffer("evaluations", torch.tensor(0.0))

    def forward(self, t, y):
        global CALLS
        CALLS += 1
        self.nfe += 1
        self.box[0] += 2
        self.table["calls"] += 1
        self.other.calls = self.other.calls + 1
        self.evaluations += 1
        Tallies.of_class += 1
        self.was_called = True
        return y.cos()

    def counts(self):
        own = self.nfe, self.box[0] / 2, self.table["calls"], self.other.calls, float(self.evaluations)
        return np.array([CALLS, Tallies.of_class, *own])


@needs_newer_torch
def test_counters_count_every_call(in_kernel):
    field, in_closure, bm, gains = Tallies(), 0, fbm((3, 2), dt=1 / 7), []

    def g(t, y):
        nonlocal in_closure
        in_closure += 1
        return field(t, y)

    for compile in (False, True, True):
        before = np.append(field.counts(), in_closure)
        # Named, since choosing a method takes trial evaluations, which leave a buffer alone.
        torchrough.rdeint(g, start(), [0, 1], bm, "heun3", compile=compile)
        gains += list(np.append(field.counts(), in_closure) - before)
    assert min(gains) == max(gains) >= 21
    assert type(field.nfe) is int


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-12), (torch.float32, 1e-5)])
@pytest.mark.slow
def test_mixed_dtypes_and_layers_stay_in_the_kernel(dtype, tolerance, in_kernel):
    wide = torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.LayerNorm(6), torch.nn.Linear(6, 6)).to(dtype)
    number, single, per_path = np.float64(0.3), torch.tensor(0.7), torch.rand(6, 6, dtype=dtype)
    y0, counts = leaf(6, 2, dtype=dtype), torch.tensor([2**24 + 1, 2**24])

    def g(t, y):
        hidden = (F.gelu(wide(y)) + F.elu(per_path * y[:, :1]))[:, 1::3]
        switches = 0.5 * (t > 0.3) + 0.1 * (y > 0) + torch.where(y > t, 1, -1) + (counts > 2**24) + t % 0.5
        return hidden * number * np.sqrt(2.0) + single * y + switches

    solutions = both(g, y0, [0, 1], fbm((6, 2), 0.7, dt=1 / 7, dtype=dtype), EULER)
    assert_same_with_gradients(solutions, [y0, *wide.parameters()], tolerance)


def small_and_undefined(t, y):
    columns = [y[:, 0].erf(), y[:, 1].expm1(), 0 * (y[:, 2] - 1).log(), torch.zeros_like(y[:, 3]) * (y[:, 3] / 0)]
    return torch.stack(columns, 1)


@pytest.mark.filterwarnings("ignore:The solution is not finite")
@pytest.mark.parametrize("mix", [lambda y: y, lambda y: y.flip(0)], ids=["kernel", "inductor"])
def test_arithmetic_at_its_edges(mix):
    y0, bm = torch.full((16, 4), 1e-8), fbm((16, 4), 0.7, dt=1 / 4, dtype=torch.float32)
    compiled, eager = both(lambda t, y: small_and_undefined(t, mix(y)), y0, [0, 1], bm, EULER)
    assert eager[-1, :, 2:].isnan().all()
    torch.testing.assert_close(compiled, eager, rtol=1e-5, atol=1e-14, equal_nan=True)


def test_a_learnt_tableau_gets_its_gradient(in_kernel):
    share = torch.tensor(0.4, dtype=F64, requires_grad=True)

    def coefficients(x):
        stages = torch.stack([torch.zeros_like(x), torch.zeros_like(x), x / 2, torch.zeros_like(x)], -1)
        return stages.unflatten(-1, (2, 2)), torch.stack([share * x, (1 - share) * x], -1)

    method = torchrough.FullTableau(coefficients, depth=1)
    assert_same_with_gradients(
        both(lambda t, y: y.cos(), ones(3, 1), [0, 1], fbm((3, 1), 0.7, dt=0.25), method), [share]
    )


def test_a_detached_parameter_leaves_no_graph(in_kernel):
    scale = leaf()
    compiled, eager = both(lambda t, y: scale.detach() * y, ones(3, 1), [0, 1], fbm((3, 1), 0.7, dt=0.25), EULER)
    assert not compiled.requires_grad
    assert_close(compiled, eager)


@pytest.mark.parametrize("mix", [lambda y: y, lambda y: y.flip(0)], ids=["kernel", "inductor"])
def test_a_parameter_without_a_gradient_beside_one_with(mix):
    used, unused, bm = leaf(), leaf(), fbm((3, 1), 0.7, dt=1 / 16)
    solutions = both(lambda t, y: used * unused.detach() * mix(y), ones(3, 1), [0, 1], bm, EULER, gradient="checkpoint")
    assert_same_with_gradients(solutions, [used])


@pytest.mark.slow
@needs_newer_torch
def test_inductors_blocks_take_all_these_habits_too(loops):
    knots, rows, field = torch.linspace(0, 1, 4, dtype=F64), leaf(5, 3, 2), Tallies()

    def drift(t, y):
        row = rows[torch.searchsorted(knots, t)]
        return field(t, y) * math.cos(t) - in_place(lambda x: row * (x - x.mean(0)).cos(), y)

    solutions = both(lambda t, y: y / 4, start(), [0, 3 / 7, 1], fbm((3, 2), 0.7, dt=1 / 7), EULER, drift=drift)
    assert_same_with_gradients(solutions, [rows])
    assert field.nfe == 2 * (1 + 7)
    assert loops() == ["The solve runs in Inductor's blocks, and not in the kernel, because it mixes paths."]
