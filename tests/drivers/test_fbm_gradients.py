"""Gradients in the Hurst index and the correlation."""

import pytest
import torch
from driver_helpers import small_fbm
from equations import assert_close, fbm


def parameter(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def history(bm):
    """Grid values, a point that stays off the grid, one that becomes a node, and later points."""
    early = [bm(0.0, 0.5), bm(0.3), bm(0.5625)]
    bm.refine(2)
    _, u, a = bm(0.31, 0.9, return_U=True, return_A=True)
    return torch.cat([x.flatten() for x in (*early, bm.increments([0, 0.0625, 0.3, 0.5625, 1]), u, a)])


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.95, [0.3], [0.2, 0.7]])
def test_gradcheck_in_hurst(hurst):
    assert torch.autograd.gradcheck(
        lambda h: history(fbm((1, 2), h, dt=1 / 8)), parameter(hurst), atol=1e-7, rtol=1e-6, check_forward_ad=True
    )


def test_gradcheck_on_a_long_grid():
    def sample(hurst):
        return fbm((1, 1), hurst, dt=1 / 300).increments([0, 0.1234, 0.5, 1])

    assert torch.autograd.gradcheck(sample, parameter(0.8), atol=1e-7, rtol=1e-6)


def test_gradcheck_in_correlation():
    def sample(hurst, rho):
        return small_fbm(hurst=hurst, correlation=rho).increments([0, 0.3, 1])

    assert torch.autograd.gradcheck(sample, (parameter(0.3), parameter(-0.7)))


def test_asking_for_a_gradient_changes_no_value():
    assert_close(history(small_fbm(hurst=parameter(0.3))), history(small_fbm(hurst=0.3)), rtol=0)


def test_an_optimiser_step_gives_the_path_of_a_fresh_driver():
    hurst = parameter(0.3)
    bm, optimiser = small_fbm(hurst=hurst), torch.optim.Adam([hurst], lr=0.05)
    history(bm)
    for _ in range(2):
        optimiser.zero_grad()
        bm(0.3, 0.9).square().sum().backward()
        optimiser.step()
    fresh = small_fbm(hurst=hurst.item())
    history(fresh)
    assert abs(hurst.item() - 0.3) > 0.05
    assert_close(bm.increments([0, 0.3, 0.31, 0.4375, 1]), fresh.increments([0, 0.3, 0.31, 0.4375, 1]), rtol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_first_use_without_gradients_does_not_lose_them(mode):
    first, second = parameter(0.3), parameter(0.3)
    bm = small_fbm(hurst=first)
    with mode():
        bm(0.3)
    bm(0.3).sum().backward()
    small_fbm(hurst=second)(0.3).sum().backward()
    assert_close(first.grad, second.grad, rtol=0)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_torch_func(transform):
    def sample(hurst):
        return small_fbm(hurst=hurst).increments(torch.tensor([0, 0.3, 1]))

    hurst = parameter(0.3)
    assert_close(transform(sample)(hurst.detach()), torch.autograd.functional.jacobian(sample, hurst), rtol=0)


def test_a_second_derivative_is_refused():
    hurst = parameter(0.3)
    (slope,) = torch.autograd.grad(small_fbm(hurst=hurst)(1.0).sum(), hurst, create_graph=True)
    with pytest.raises(RuntimeError, match="Second derivatives"):
        slope.backward()


def test_an_index_that_leaves_its_range_is_refused():
    hurst = parameter(0.3)
    bm = small_fbm(hurst=hurst)
    hurst.data.fill_(1.25)
    with pytest.raises(ValueError, match=r"1\.25.*clamp"):
        bm(1.0)
