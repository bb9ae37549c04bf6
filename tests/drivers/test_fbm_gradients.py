"""Gradients in the Hurst index and the correlation."""

import pytest
import torch
from driver_helpers import small_fbm
from equations import F64, assert_close, fbm

import torchrough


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


def volterra(hurst):
    return torchrough.VolterraDriver(0, 1, (2, 1), F64, entropy=1, dt=0.25, hurst=hurst)


def gaussian(hurst):
    return torchrough.GaussianDriver(lambda s, t: hurst * s.minimum(t), 0, 1, (2, 1), F64, entropy=1, dt=0.25)


@pytest.mark.parametrize("inner", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x, hurst: (x * fbm((2, 1), hurst, 0.25)(0, 0.5)).sin().sum(),
        lambda x, hurst: (x * volterra(hurst)(0, 0.5)).sin().sum(),
        lambda x, hurst: (x * gaussian(hurst)(0, 0.5)).sin().sum(),
        lambda x, hurst: fbm((2, 1), hurst, 0.25).log_prob(x.expand(4, 2, 1)).sum(),
        lambda x, hurst: fbm((2, 1), hurst, 0.25).given([0.5], x.expand(1, 1, 1))(0, 1).sin().sum(),
    ],
    ids=["fbm", "volterra", "gaussian", "log_prob", "given"],
)
def test_the_derivative_in_h_of_a_transform_in_something_else(loss, inner):
    def slope(hurst):
        return inner(loss)(torch.tensor(0.7, dtype=F64), hurst)

    hurst = torch.tensor(0.3, dtype=F64)
    truth = (slope(hurst + 1e-6) - slope(hurst - 1e-6)) / 2e-6
    for outer in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(outer(slope)(hurst), truth, 1e-6)
    assert_close(torch.autograd.grad(slope(hurst.requires_grad_()), hurst)[0], truth, 1e-6)


def test_vmap_over_h_says_what_to_do():
    with pytest.raises(ValueError, match="an H for each path"):
        torch.func.vmap(lambda hurst: fbm((2, 1), hurst, 0.25)(0, 1))(torch.tensor([0.3, 0.6]))
