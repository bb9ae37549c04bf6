"""Noise that the kernel draws a tile at a time is the noise of the eager loop."""

import tracemalloc

import pytest
import torch
import torchsde
from compiler_helpers import MIDPOINT, assert_same_with_gradients, leaf
from equations import F32, F64, assert_close, fbm, ones, sde_of

import torchrough
from torchrough.compiler.refusals import NoGain
from torchrough.drivers.sampler import library
from torchrough.drivers.undrawn import Undrawn

pytestmark = pytest.mark.slow

GROWTH = sde_of("diagonal", "ito", f=lambda t, y: -y, g=lambda t, y: y.cos() / 2)


@pytest.fixture
def tiles(monkeypatch):
    """Lets small solves draw in tiles, and lists the ranges of steps that do."""
    drawn, sampler = [], Undrawn.sampler
    monkeypatch.setattr(library, "_library", library.Library())
    assert library.for_draw(2**40)
    monkeypatch.setattr("torchrough.drivers.new_brownian.LEAST_VALUES", 0)
    monkeypatch.setattr("torchrough.drivers.fbm.noise._MANY_VALUES", 0)
    monkeypatch.setattr(Undrawn, "sampler", lambda self: drawn.append(self.steps) or sampler(self))
    return drawn


def seeded(solve):
    def with_seed(compile):
        torch.manual_seed(1)
        return solve(compile)

    return with_seed(True), with_seed(False)


@pytest.mark.parametrize(("method", "dtype"), [("euler", F32), ("srk", F64)])
def test_without_bm_on_any_threads_and_without_a_compiler(method, dtype, tiles, in_kernel, monkeypatch):
    y0, ts, before = torch.randn(5003, 3, dtype=dtype), [0, 0.3, 1], torch.get_num_threads()

    def solve(compile):
        return torchsde.sdeint(GROWTH, y0, ts, method=method, dt=1 / 37, options={"compile": compile})

    try:
        torch.set_num_threads(3)
        compiled, eager = seeded(solve)
        torch.set_num_threads(1)
        assert torch.equal(seeded(solve)[0], compiled)
    finally:
        torch.set_num_threads(before)
    assert tiles == [range(38)] * 2
    assert_close(compiled, eager, 100 * torch.finfo(dtype).eps)
    monkeypatch.setattr(library, "for_draw", lambda normals: None)
    assert all(map(torch.equal, seeded(solve), (compiled, eager)))


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint", "reversible"])
def test_the_backward_pass_draws_it_again(gradient, tiles, in_kernel, monkeypatch):
    monkeypatch.setattr("torchrough.gradients.recompute._BLOCK_VALUES", 13 * 37 * 2)
    y0, scale = leaf(37, 1), torch.tensor(0.5, dtype=F64, requires_grad=True)

    def solve(compile):
        options = {"gradient": gradient, "compile": compile}
        return torchrough.rdeint(
            lambda t, y: (scale * y).sin()[..., None], y0, [0, 0.11, 1], None, "ees27", 0.02, **options
        )

    assert_same_with_gradients(seeded(solve), [y0, scale], 1e-6 if gradient == "reversible" else 1e-11)
    assert len(tiles) >= 2


def test_second_derivatives_with_general_noise_of_many_channels(tiles, in_kernel):
    y0, mixing = leaf(21, 2), leaf(2, 19)

    def solve(compile):
        sde = sde_of("general", "ito", f=lambda t, y: -y, g=lambda t, y: y.sin()[..., None] * mixing)
        ys = torchsde.sdeint(sde, y0, [0, 1], method="euler", dt=0.2, options={"compile": compile})
        return torch.autograd.grad(ys.square().sum(), y0, create_graph=True)[0]

    assert_same_with_gradients(seeded(solve), [mixing])
    assert tiles


def test_blocks_of_a_solve_that_stops_and_falling_times(tiles, in_kernel):
    def solve(ts, **options):
        return seeded(
            lambda c: torchrough.rdeint(GROWTH.g, ones(40, 1), ts, None, MIDPOINT, 1 / 301, compile=c, **options)
        )

    assert_close(*solve([0, 1], stop=lambda t, y: y[:, 0] < 0.5))
    assert tiles == [range(128), range(128, 256), range(256, 301)]
    assert_close(*solve([1, 0]))


def test_a_loop_outside_the_kernel_draws_it_in_blocks(tiles, monkeypatch):
    def refuse(*args):
        raise NoGain("The kernel is left out.")

    def solve(compile):
        return torchrough.rdeint(
            lambda t, y: y.tanh(), ones(500, 1), [0, 0.4, 1], None, MIDPOINT, 1 / 400, compile=compile
        )

    monkeypatch.setattr("torchrough.compiler.step.Kernel", refuse)
    monkeypatch.setattr("torchrough.drivers.discrete_path._BLOCK_VALUES", 2**13)
    assert torch.equal(*seeded(solve))
    assert not tiles


def test_no_noise_is_stored(tiles, in_kernel):
    def solve():
        torchsde.sdeint(GROWTH, torch.ones(5003, 3), [0, 1], method="euler", dt=1 / 1000, options={"compile": True})

    solve()
    tracemalloc.start()
    try:
        solve()
        assert tracemalloc.get_traced_memory()[1] < 5003 * 3 * 1000 * 4 / 50
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("hurst", "dtype"), [(0.4, F64), ([0.3, 0.8], F32)])
def test_the_first_solve_on_fbm_keeps_none_and_the_next_sees_the_same(hurst, dtype, tiles, in_kernel):
    def solve(bm, compile=True):
        y0 = torch.ones(203, 2, dtype=dtype)
        return torchrough.rdeint(lambda t, y: y.cos(), y0, [0, 0.5, 1], bm, "heun3", compile=compile)

    def driver():
        return fbm((203, 2), hurst, 1 / 50, dtype=dtype, first_path=5)

    expected = solve(bm := driver())
    assert bm._driver._record.sample is None
    assert torch.equal(solve(bm), expected)
    assert tiles == [range(50)]
    assert_close(solve(bm, compile=False), expected, 100 * torch.finfo(dtype).eps)


def test_a_gradient_keeps_the_fbm_of_its_solve(tiles, in_kernel):
    hurst, y0 = torch.tensor(0.4), leaf(20, 1)
    solutions = seeded(lambda c: torchrough.rdeint(GROWTH.g, y0, [0, 1], fbm((20, 1), hurst, 0.1), MIDPOINT, compile=c))
    hurst.fill_(0.8)
    assert_same_with_gradients(solutions, [y0])
    assert not tiles
