"""Random numbers that a field draws inside the kernel: their laws, their independence and their gradients."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchsde
from compiler_helpers import EULER, leaf
from equations import F32, F64, assert_close, fbm, ones, sde_of
from scipy import stats

import torchrough
from torchrough.compiler.draws import threefry

PATHS, STEPS = 4001, 6
LAWS = [
    (torch.rand_like, stats.uniform()),
    (torch.randn_like, stats.norm()),
    (lambda y: torch.empty_like(y).exponential_(2.0), stats.expon(scale=0.5)),
    (lambda y: torch.empty_like(y).uniform_(-2, 3), stats.uniform(-2, 5)),
    (lambda y: torch.normal(torch.ones_like(y), 3.0), stats.norm(1, 3)),
]


def slopes(drift, y0):
    """The drift's value in each of Euler's unit steps."""
    bm = fbm(y0.shape, 0.5, dt=1.0, t1=STEPS, dtype=y0.dtype)
    return torchrough.rdeint(lambda t, y: 0 * y, y0, bm.grid, bm, EULER, drift=drift, compile=True).diff(dim=0)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known answers of Random123
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry(counter, key, expected):
    assert tuple(map(int, threefry(*torch.tensor([*counter, *key])))) == expected


@pytest.mark.parametrize("dtype", [F32, pytest.param(F64, marks=pytest.mark.slow)])
def test_laws_and_independence(dtype, in_kernel):
    def drift(t, y):
        return torch.cat([draw(y[:, :3]) for draw, _ in LAWS], 1)

    drawn = slopes(drift, torch.zeros(PATHS, 3 * len(LAWS), dtype=dtype)).double().numpy()
    for part, (_, law) in zip(np.split(drawn, len(LAWS), axis=2), LAWS, strict=True):
        assert stats.kstest(part.ravel(), law.cdf).pvalue > 1e-3
    neighbours = np.concatenate([drawn[:, :-1], drawn[:, 1:]]).transpose(0, 2, 1).reshape(-1, PATHS - 1)
    assert np.abs(np.corrcoef(neighbours) - np.eye(len(neighbours))).max() < 5 / math.sqrt(PATHS)


def test_the_seed_decides_the_draws_and_a_shared_draw_is_shared(in_kernel):
    def drift(t, y):
        return torch.cat([torch.rand((), dtype=F64).expand(5, 1), torch.rand_like(y[:, 1:])], 1)

    torch.manual_seed(3)
    first, second = slopes(drift, 0 * ones(5, 2)), slopes(drift, 0 * ones(5, 2))
    torch.manual_seed(3)
    assert torch.equal(slopes(drift, 0 * ones(5, 2)), first)
    assert not (first == second).any()
    assert [len(first[..., column].unique()) for column in (0, 1)] == [STEPS, 5 * STEPS]


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint", "adjoint"])
def test_the_gradient_sees_the_masks_of_the_solve(gradient, in_kernel, monkeypatch):
    """The solution is linear in its start, so its gradient is its own ratio to that."""
    monkeypatch.setattr("torchrough.gradients.recompute._BLOCK_VALUES", 2**12)
    sde, y0 = sde_of("diagonal", "ito", f=lambda t, y: F.dropout(y, 0.25), g=lambda t, y: 0 * y), leaf(200, 2)
    solve, options = (
        (torchsde.sdeint_adjoint, {}) if gradient == "adjoint" else (torchsde.sdeint, {"gradient": gradient})
    )
    more = {"adjoint_params": ()} if gradient == "adjoint" else {}
    end = solve(sde, y0, [0, 1], method="euler", dt=1 / 40, options={"compile": True, **options}, **more)[-1]
    assert_close(torch.autograd.grad(end.sum(), y0)[0], end / y0)
    kept = (end / y0).log() / math.log1p(1 / 40 / 0.75)
    assert_close(kept, kept.round(), 1e-9)
    assert float(kept.detach().mean()) == pytest.approx(30, abs=4 * math.sqrt(40 * 0.25 * 0.75 / 400))


def test_a_gradient_with_a_graph_sees_them_too(in_kernel):
    sde, y0 = sde_of("diagonal", f=lambda t, y: F.dropout(y, 0.25), g=lambda t, y: 0 * y), leaf(5, 2)
    options = {"method": "midpoint", "dt": 1 / 40, "options": {"compile": True}, "adjoint_params": ()}
    end = torchsde.sdeint_adjoint(sde, y0, [0, 1], **options)[-1]
    assert_close(torch.autograd.grad(end.sum(), y0, create_graph=True)[0], end / y0)


def test_newtons_method_refuses_draws():
    with pytest.warns(UserWarning, match="runs eagerly.*draws random numbers"):
        bm = fbm((2, 1), dt=0.5)
        torchrough.rdeint(lambda t, y: y + 0 * torch.rand_like(y), ones(2, 1), [0, 1], bm, "gauss4", compile=True)
