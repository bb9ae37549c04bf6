import pytest
import torch
from equations import assert_close, gradients

import torchrough

EULER = torchrough.Tableau([[0]], [1])  # these two are quick to build
MIDPOINT = torchrough.Tableau([[0, 0], [0.5, 0]], [0, 1])
TRACES_LESS = torch.__version__ < "2.13"
needs_newer_torch = pytest.mark.skipif(TRACES_LESS, reason="an older torch traces less")


def both(*args, **kwargs):
    return torchrough.rdeint(*args, **kwargs, compile=True), torchrough.rdeint(*args, **kwargs)


def assert_same_with_gradients(solutions, inputs, tolerance=1e-11):
    assert_close(*solutions, tolerance)
    assert_close(*(gradients(ys, *inputs) for ys in solutions), tolerance)


def leaf(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, requires_grad=True)


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos()
