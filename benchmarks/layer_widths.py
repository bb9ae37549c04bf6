"""Where torch's matrix products overtake the kernel: a training step in each loop, as the network widens."""

from collections.abc import Callable
from unittest import mock

import torch
from models import mlp
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio

import torchrough
from torchrough.compiler import kernel

STATE, STEPS = 16, 32


def trainer(width: int, batch: int, in_kernel: bool) -> Callable[[], object]:
    net, y0 = mlp(STATE, width, width, STATE), torch.randn(batch, STATE)
    bm = torchrough.FractionalBrownianInterval(0.0, 1.0, (batch, STATE), dt=1 / STEPS, hurst=0.7)
    scale = 0.1 + in_kernel / 100  # a trace of its own

    def train() -> object:
        ys = torchrough.rdeint(
            lambda t, y: scale * y, y0, [0, 1], bm, "midpoint", drift=lambda t, y: net(y), compile=True
        )
        return torch.autograd.grad(ys[-1].square().mean(), list(net.parameters()))

    with mock.patch.object(kernel, "_has_wide_layers", return_value=not in_kernel):
        train()
    return train


if __name__ == "__main__":
    torch.manual_seed(0)
    print_header(*RATIO_COLUMNS)
    for batch in (1, 32, 512):
        for width in (256, 512, 1024):
            times = alternate(*(trainer(width, batch, in_kernel) for in_kernel in (True, False)), rounds=5)
            print_ratio(f"The kernel, width {width}, batch {batch}", "Inductor's blocks", *times)
