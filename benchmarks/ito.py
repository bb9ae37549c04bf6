"""Itô equations: the cost of the drift correction, and torchsde's own methods with and without `compile`."""

from functools import partial

import torch
import torchsde
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio
from torch import Tensor

import torchrough  # noqa: F401

TS = torch.tensor([0.0, 1.0])


class Tanh(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self) -> None:
        super().__init__()
        self.a = torch.nn.Parameter(torch.tensor(0.8))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return -y

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return 0.5 * torch.tanh(self.a * y + torch.sin(t))


class CorrectedByHand(Tanh):
    sde_type = "stratonovich"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        y = y if y.requires_grad else y.detach().requires_grad_()
        g = self.g(t, y)
        return super().f(t, y) - 0.5 * torch.autograd.grad(g, y, g, create_graph=True)[0]


class Kinked(Tanh):
    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return 0.5 * torch.relu(self.a * y + torch.sin(t))


class TwoStates:
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return 1.5 * (0.5 - y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return 0.3 * y.clamp(min=0).sqrt()


def training_step(sde: Tanh, method: str = "heun3") -> Tensor:
    torch.manual_seed(0)
    bm = torchsde.BrownianInterval(0.0, 1.0, (4, 1), dt=0.01) if method == "euler" else None
    ys = torchsde.sdeint(sde, torch.ones(4, 1), TS, bm, method=method, dt=0.01)
    return torch.autograd.grad(ys[-1].sum(), sde.a)[0]


def main() -> None:
    print_header(*RATIO_COLUMNS)
    torch.testing.assert_close(training_step(Tanh()), training_step(CorrectedByHand()))
    for work, sde, peer, theirs in (
        ("smooth g", Tanh(), "Corrected by hand", partial(training_step, CorrectedByHand())),
        ("g with a ReLU", Kinked(), "torchsde's `euler`, told `dt`", partial(training_step, Kinked(), "euler")),
    ):
        times = alternate(partial(training_step, sde), theirs, rounds=15)
        print_ratio(f"Eager `heun3`, forward and backward, {work}", peer, *times)
    for method in ("euler", "milstein", "srk"):
        for paths in (64, 4096):
            solve = partial(torchsde.sdeint, TwoStates(), torch.ones(paths, 2), TS, method=method, dt=1e-3)
            times = alternate(partial(solve, options={"compile": True}), solve, rounds=5)
            print_ratio(f"`{method}` compiled, {paths} paths", "The same call without the option", *times)


if __name__ == "__main__":
    main()
