import pytest
import torch
from equations import F64, assert_close, fbm
from scheme_helpers import Y0, grid

from torchrough import PathDriver, rdeint, signature
from torchrough.schemes.base import StepInterval
from torchrough.schemes.methods import METHODS


def field(t, y, h, dx):
    return h * t * y + dx * y.cos()


@pytest.mark.parametrize("method", ["heun3", "taylor2", "area_rk"])
def test_a_step_is_one_graph(method):
    scheme, move = METHODS[method], torch.randn(2, 1, dtype=F64)
    if scheme.depth > 1:
        scheme, move = scheme.for_channels(1), signature(PathDriver(torch.randn(2, 3, 2, dtype=F64)), [0, 2], 2)[0]
    arguments = field, StepInterval(*torch.tensor([1, 1.1, 0.1], dtype=F64).unbind()), Y0, move
    traced = torch.compile(scheme.step, backend="eager", fullgraph=True)(*arguments)
    assert_close(traced, scheme.step(*arguments), 1e-11, rtol=0)


@pytest.mark.parametrize("method", ["taylor3", "log_ode2", "area_rk"])
def test_fields_that_fill_in_place_or_call_autograd(method):
    def plain(t, y):
        return torch.stack([y.cos(), y.sin()], -1)

    def filled(t, y):
        result = torch.empty(*y.shape, 2, dtype=y.dtype)
        result[..., 0], result[..., 1] = y.cos(), y.sin()
        return result

    def differentiated(t, y):
        with torch.enable_grad():
            y = y if y.requires_grad else y.detach().requires_grad_()
            return torch.stack([torch.autograd.grad(y.sin().sum(), y, create_graph=True)[0], y.sin()], -1)

    expected, *others = (
        rdeint(g, Y0, grid(1), fbm((2, 2), dt=0.25 / 4, t1=0.25, entropy=0), method, 0.25)
        for g in (plain, filled, differentiated)
    )
    for ys in others:
        assert_close(ys, expected, 1e-11, rtol=0)
