"""The eager path under `torch.func` and PyTorch's grad modes."""

import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, fbm, start

import torchrough

CASES = [("heun3", "stratonovich"), ("heun3", "ito"), ("gauss4", "stratonovich"), ("log_ode2", "stratonovich")]


@pytest.fixture(params=CASES, ids="-".join)
def end(request):
    method, sde_type = request.param
    sde = Smooth("general", sde_type)
    return lambda y0: torchsde.sdeint(sde, y0, [0, 0.3, 1], fbm((2, 2), 0.5, dt=1 / 8), method, 0.5)[-1]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes_change_no_value(end, mode):
    with mode():
        found = end(start(2))
    assert not found.requires_grad
    assert_close(found, end(start(2)))


@pytest.mark.parametrize("jacobian", [torch.func.jacrev, torch.func.jacfwd])
def test_jacobians_equal_autograds(end, jacobian):
    assert_close(jacobian(end)(start(2)), torch.autograd.functional.jacobian(end, start(2)), 1e-10)


def test_forward_mode_equals_reverse_mode(end):
    direction = start(2).flip(0)
    with torch.no_grad(), torch.autograd.forward_ad.dual_level():
        dual = end(torch.autograd.forward_ad.make_dual(start(2), direction))
        tangent = torch.autograd.forward_ad.unpack_dual(dual).tangent
    assert_close(tangent, torch.autograd.functional.jvp(end, start(2), direction)[1], 1e-10)


def test_vmap_over_starts_parameters_and_data():
    def run(y0, rate, values, method="heun3"):
        bm = torchrough.PathDriver(values)
        return torchrough.rdeint(Smooth().g, y0, [0, 2], bm, method, drift=lambda t, y: rate * y)

    inputs = torch.randn(4, 3, 2, dtype=F64), torch.randn(4, dtype=F64), torch.randn(4, 3, 3, 2, dtype=F64)
    assert_close(torch.func.vmap(run)(*inputs), torch.stack([run(*row) for row in zip(*inputs, strict=True)]))
    with pytest.raises(ValueError, match=r"cannot run under `torch\.func\.vmap`"):
        torch.func.vmap(run)(*inputs, method="gauss4")


def test_func_grad_in_hurst():
    def loss(hurst):
        return torchrough.rdeint(Smooth(), start(), [0, 1], fbm((3, 2), hurst), dt=0.25).sum()

    hurst = torch.tensor(0.4, dtype=F64, requires_grad=True)
    assert_close(torch.func.grad(loss)(hurst.detach()), torch.autograd.grad(loss(hurst), hurst)[0])


def test_low_memory_modes_refuse_transforms():
    with pytest.raises(ValueError, match='Only gradient="backprop"'):
        torch.func.grad(
            lambda y0: torchrough.rdeint(Smooth(), y0, [0, 1], fbm((3, 2)), dt=0.5, gradient="checkpoint").sum()
        )(start())
