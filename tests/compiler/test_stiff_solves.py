"""Compiled stiff solves, against the eager ones."""

import pytest
import torch
from compiler_helpers import assert_same_with_gradients, both
from equations import F64, assert_close, fbm, ones, sde_of
from stiff_equations import laplacian, laplacian_matrix, sine

import torchrough

pytestmark = pytest.mark.slow
TS = [0, 0.25, 0.3125, 1]


def noise(t, u):
    return u[..., None].sin() / 4


def test_rkc_takes_the_same_stages_as_its_radius_jumps(in_kernel):
    scale, u0, bm = ones().requires_grad_(), sine(3, 15).requires_grad_(), fbm((3, 1), dt=1 / 32)

    def f(t, u):
        return scale * torch.where((t >= 0.4) & (t < 0.7), 3.0, 0.01) * laplacian(u + u**3)

    for mode in ("backprop", "checkpoint"):
        assert_same_with_gradients(both(noise, u0, TS, bm, "rkc", drift=f, gradient=mode), [scale, u0], 1e-9)
        scale.detach().mul_(1.5)


@pytest.mark.parametrize("method", ["rkc", "heun3"])
def test_an_ito_equation_with_boundaries(method, in_kernel):
    scale, u0 = ones().requires_grad_(), (sine(5, 7) * torch.arange(1, 6)[:, None]).requires_grad_()
    options = {"stop": lambda t, u: u[:, 3] < 0.3, "project": lambda t, u: (u * u + 1e-4).sqrt()}
    options |= {} if method == "rkc" else {"linear": laplacian_matrix(7) / 4}
    sde = sde_of("scalar", "ito", f=lambda t, u: scale * (laplacian(u) / 4 if method == "rkc" else -u), g=noise)
    assert_same_with_gradients(
        both(sde, u0, TS, fbm((5, 1), 0.5, 1 / 16), method, 1 / 8, **options), [scale, u0], 1e-10
    )


@pytest.mark.parametrize("shape", [(3,), (3, 3)])
def test_a_learnt_linear_part_on_steps_of_two_lengths(shape, in_kernel):
    a, y0 = (torch.randn(shape, dtype=F64) - 2).requires_grad_(), torch.randn(5, 3, dtype=F64)
    for _ in range(2):
        assert_same_with_gradients(both(noise, y0, TS, fbm((5, 1), dt=1 / 16), "heun3", 1 / 8, linear=a), [a])
        a.detach().mul_(7)


def test_a_complex_linear_part_runs_in_inductors_blocks():
    y0, a = torch.randn(2, 3, dtype=torch.complex128), [-1, 100j, -1e4 + 5j]
    compiled, eager = both(noise, y0, [0, 1], fbm((2, 1), dt=1 / 16), linear=a, full_output=True)
    assert compiled.loop == "inductor"
    assert_close(compiled.ys, eager.ys)


def test_rkc_on_a_convolution_runs_in_inductors_blocks():
    stencil = 100 * torch.tensor([[[[0, 1, 0], [1, -4, 1], [0, 1, 0]]]], dtype=F64)
    arguments = noise, torch.rand(2, 1, 8, 8, dtype=F64), TS, fbm((2, 1), dt=1 / 16), "rkc"
    options = {"drift": lambda t, u: torch.conv2d(u, stencil, padding=1) + 5 - u**3, "full_output": True}
    compiled, eager = both(*arguments, **options)
    assert compiled.loop == "inductor"
    assert_close(compiled.ys, eager.ys)


def test_rkc_on_a_random_field_runs_eagerly():
    arguments = noise, sine(2, 7), TS, fbm((2, 1), dt=1 / 16), "rkc"
    options = {"drift": lambda t, u: laplacian(u) + torch.dropout(u, 0.5, True)}
    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="may take a step twice"):
        found = torchrough.rdeint(*arguments, **options, compile=True)
    torch.manual_seed(0)
    assert_close(found, torchrough.rdeint(*arguments, **options))
