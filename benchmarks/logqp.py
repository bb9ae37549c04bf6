"""The time and memory of a latent SDE's training step, with `logqp` on a new fBm of learnt H. Needs Linux."""

import torch
import torchsde
from memory import in_new_process, peak_and_time
from timing import print_header, print_row
from torch import Tensor, nn
from user_models import mlp

import torchrough

BATCH, STATE, WIDTH, OUTPUTS = 64, 4, 32, 30


class Latent(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self) -> None:
        super().__init__()
        self.posterior, self.prior = mlp(STATE, WIDTH, STATE), mlp(STATE, WIDTH, STATE)
        self.scale, self.hurst = nn.Parameter(torch.ones(STATE)), nn.Parameter(torch.tensor(0.3))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.posterior(y)

    def h(self, t: Tensor, y: Tensor) -> Tensor:
        return self.prior(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.scale.expand_as(y)

    def train_once(self, steps: int, options: dict[str, object]) -> None:
        bm = torchrough.FractionalBrownianInterval(size=(BATCH, STATE), hurst=self.hurst)
        ts = torch.linspace(0, 1, OUTPUTS)  # off the grid, but for the ends
        y0 = torch.zeros(BATCH, STATE)
        ys, terms = torchsde.sdeint(self, y0, ts, bm, "euler", 1 / steps, options=options, logqp=True)
        (ys.square().mean() + terms.mean()).backward()


def measure(steps: int, options: dict[str, object]) -> tuple[int, float]:
    torch.manual_seed(0)
    model = Latent()
    for _ in range(2):  # loads and builds what a first call does
        model.train_once(50, options)
    torch.optim.Adam(model.parameters())  # as any training loop would, which imports Dynamo
    return peak_and_time(lambda: model.train_once(steps, options))


def main() -> None:
    counts = (1000, 10_000)
    print_header("Loop", *(f"{steps:,} steps" for steps in counts))
    modes = {"compiled": {"compile": True}, "eager": {}, "eager, checkpoints": {"gradient": "checkpoint"}}
    for name, options in modes.items():
        results = [in_new_process(measure, steps, options) for steps in counts]
        print_row(name, *(f"{time:.2g} s, {peak / 1e6:,.0f} MB" for peak, time in results))


if __name__ == "__main__":
    main()
