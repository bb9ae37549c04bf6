import mpmath
import numpy as np
import pytest
import torch
from divergences import increment_covariance
from equations import F64, assert_close
from hypothesis import given
from hypothesis import strategies as st

from torchrough.drivers.fbm import whitening
from torchrough.drivers.fbm.whitening import Whitening


@given(st.floats(0.02, 0.95), st.integers(1, 200), st.floats(-6, 6), st.integers(0, 99))
def test_any_grid_gives_the_inverse_of_choleskys_factor(hurst, steps, scale, seed):
    generator = torch.Generator().manual_seed(seed)
    times = torch.rand(steps + 1, dtype=F64, generator=generator).add(0.1).cumsum(0) * 10**scale
    white = torch.randn(steps, 2, dtype=F64, generator=generator)
    moves = torch.linalg.cholesky(increment_covariance(times, hurst)) @ white
    assert_close(Whitening(hurst)(times.numpy(), moves[..., None])[..., 0], white, 1e-7)


@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.99])
def test_tiny_steps_at_late_times_keep_their_digits(hurst, monkeypatch):
    monkeypatch.setattr(whitening, "_BLOCK", 3)
    times = 1000 + np.cumsum([0, 1, 1e-9, 1, 1e-9, 1e-7, 2, 1, 1e-9, 3, 1])
    with mpmath.workdps(60):
        exact = [mpmath.mpf(time) for time in times]
        powers = np.array([[abs(s - t) ** (2 * mpmath.mpf(hurst)) for s in exact] for t in exact])
        factor = mpmath.cholesky(mpmath.matrix((-np.diff(np.diff(powers, axis=0), axis=1) / 2).tolist()))
        inverse = torch.tensor(np.array((factor**-1).tolist(), dtype=float))
    deviations = torch.from_numpy(np.diff(times) ** hurst)
    assert_close(Whitening(hurst)(times, deviations.diag()[..., None])[..., 0], inverse * deviations, 1e-11)


@pytest.mark.parametrize("hurst", [0.3, 0.5, [0.2, 0.8], [0.5, 0.5]])
@pytest.mark.parametrize("most_blocks", [1, 16])
def test_gradients(hurst, most_blocks, monkeypatch):
    monkeypatch.setattr(whitening, "_BLOCK", 3)
    monkeypatch.setattr(whitening, "_MOST_BLOCKS_IN_GRAPH", most_blocks)
    times, moves = np.linspace(0, 2, 9) ** 2, torch.linspace(-1, 2, 16, dtype=F64).reshape(8, 1, 2).requires_grad_()
    hurst = torch.tensor(hurst, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda h, a: Whitening(h)(times, a), (hurst, moves), fast_mode=True, check_forward_ad=True
    )
