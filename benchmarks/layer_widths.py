"""Wide layers: the kernel beside an earlier release, the machine's best matrix product, and eager steps."""

import math
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch
from models import mlp
from release import compare_with_release, serve_if_asked
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, print_row, seconds

import torchrough
from torchrough.compiler import kernel

STATE, STEPS, STAGES = 16, 32, 2


def trainer(width: int, batch: int, compile: bool = True) -> Callable[[], object]:
    net, y0 = mlp(STATE, width, width, STATE), torch.randn(batch, STATE)
    bm = torchrough.FractionalBrownianInterval(0.0, 1.0, (batch, STATE), dt=1 / STEPS, hurst=0.7)

    def train() -> object:
        ys = torchrough.rdeint(
            lambda t, y: 0.1 * y, y0, [0, 1], bm, "midpoint", drift=lambda t, y: net(y), compile=compile
        )
        return torch.autograd.grad(ys[-1].square().mean(), list(net.parameters()))

    return train


def compare_with_sgemm(batch: int = 256) -> None:
    """A training step counts three products with each weight, though the kernel may repeat the first."""
    print_header("Width", "A whole training step, GFLOP/s", "The best `sgemm`, GFLOP/s", "Share")
    square = torch.randn(2048, 2048)
    # torch's BLAS and NumPy's differ twofold on some processors.
    fastest = min(seconds(partial(x.__matmul__, x)) for x in (square, square.numpy()) for _ in range(20))
    best = 2 * len(square) ** 3 / fastest
    for width in (64, 128, 256, 512):
        train, operations = trainer(width, batch), 3 * 2 * width * (width + 2 * STATE) * batch * STEPS * STAGES
        ours = operations / min(seconds(train) for _ in range(40))
        print_row(str(width), f"{ours / 1e9:.0f}", f"{best / 1e9:.0f}", f"{ours / best:.0%}")


def compare_with_eager() -> None:
    with mock.patch.object(kernel, "_most_weights", return_value=math.inf):
        for batch in (1, 4, 32, 512):
            for width in (256, 512, 1024):
                times = alternate(trainer(width, batch), trainer(width, batch, compile=False), rounds=5)
                print_ratio(f"The kernel, width {width}, batch {batch}", "The eager loop", *times)


WORK = {f"Width {width}, batch 256": partial(trainer, width, 256) for width in (128, 256)}

if __name__ == "__main__":
    torch.manual_seed(0)
    serve_if_asked(WORK, calls=5)
    print_header(*RATIO_COLUMNS)
    compare_with_release(WORK)
    compare_with_eager()
    print()
    compare_with_sgemm()
