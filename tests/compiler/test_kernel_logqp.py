import pytest
import torch
import torchsde
from compiler_helpers import MIDPOINT
from divergences import dense_terms
from equations import F64, Smooth, assert_close, fbm, gradients, start

pytestmark = pytest.mark.slow

GRID = torch.linspace(0, 1, 9, dtype=F64)


def check(sde, channels, door=torchsde.sdeint, **options):
    hurst = torch.tensor(0.4, dtype=F64, requires_grad=True)

    def solve(door, **options):
        bm = fbm((3, channels), hurst)
        ys, terms = door(sde, start(), GRID, bm, MIDPOINT, dt=1 / 8, logqp=True, options=options)
        return ys, terms, gradients(ys[1:] + terms[..., None], hurst, *sde.parameters())

    found = solve(door, compile=True, **options)
    assert_close(found, solve(torchsde.sdeint, **options), 1e-9)
    return found


def test_values_and_gradients_in_the_kernel(in_kernel):
    sde = Smooth("diagonal")
    ys, terms, _ = check(sde, 2)
    assert_close(terms, dense_terms(sde, GRID, ys, [0.4, 0.4]), 1e-9)
    check(sde, 2, torchsde.sdeint_adjoint)


def test_stopped_paths_and_torchsdes_further_channel_in_the_kernel(in_kernel):
    check(Smooth("diagonal"), 3, stop=lambda t, y: y[:, 0] > 0.5)


def test_a_prior_alone_can_be_trained_in_the_kernel(in_kernel):
    sde, rate = Smooth("diagonal").requires_grad_(False), torch.tensor(1.5, dtype=F64, requires_grad=True)
    sde.h = lambda t, y: -rate * y
    ys, terms = torchsde.sdeint(sde, start(), GRID, fbm((3, 2)), MIDPOINT, 1 / 8, logqp=True, options={"compile": True})
    assert_close(gradients(terms, rate), gradients(dense_terms(sde, GRID, ys.detach(), [0.4, 0.4]), rate), 1e-9)


def test_an_additive_matrix_in_float32_is_inverted_ahead_of_the_kernel(in_kernel):
    sde = Smooth("additive", "ito").float()
    sde.g = lambda t, y: (sde.scale * t + torch.eye(2)).expand(3, 2, 2)

    def solve(**options):
        bm = fbm((3, 2), dtype=torch.float32)
        terms = torchsde.sdeint(sde, start().float(), GRID, bm, "euler", 1 / 8, logqp=True, options=options)[1]
        return terms, gradients(terms, *sde.parameters())

    assert_close(solve(compile=True), solve(), 1e-5)
