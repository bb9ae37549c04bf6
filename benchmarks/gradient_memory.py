"""The memory and time of a forward and backward pass in each gradient mode. Needs Linux, and 5 GB."""

import torch
from memory import in_new_process, peak_and_time
from models import NeuralSDE
from timing import print_header, print_row
from torch import Tensor, nn

import torchrough

BATCH, STATE, CHANNELS, WIDTH, STEPS, ACCURACY_STEPS = 256, 32, 4, 64, 2048, 256
TARGETS = {"backprop": "", "checkpoint": "≤ 1/8", "reversible": "≤ 1/20"}


class Model(NeuralSDE):
    def __init__(self, steps: int, dtype: torch.dtype) -> None:
        torch.manual_seed(0)
        super().__init__(STATE, CHANNELS, WIDTH)
        self.to(dtype)
        self.y0 = nn.Parameter(torch.randn(BATCH, STATE, dtype=dtype))
        self.bm = torchrough.FractionalBrownianInterval(0, 1, (BATCH, CHANNELS), dtype, dt=1 / steps, hurst=0.4)
        self.bm(0.0, 1.0)  # draws the path, which is no part of the gradient's cost

    def gradient(self, mode: str) -> Tensor:
        ys = torchrough.rdeint(self, self.y0, [0.0, 1.0], self.bm, "ees27", gradient=mode)
        parts = torch.autograd.grad(ys[-1].square().mean(), list(self.parameters()))
        return nn.utils.parameters_to_vector(parts)


def measure(mode: str, steps: int) -> tuple[int, float]:
    Model(2, torch.float32).gradient("checkpoint")  # loads the code that a first call loads
    model = Model(steps, torch.float32)
    return peak_and_time(lambda: model.gradient(mode))


def print_memory() -> None:
    print_header(f"ees27, float32, {STEPS} steps", "Extra peak, MB", "Of backprop's", "Target", "s", "Of backprop's")
    results = {}
    for mode, target in TARGETS.items():
        peak, time = results[mode] = in_new_process(measure, mode, STEPS)
        full_peak, full_time = results["backprop"]
        share = "1" if mode == "backprop" else f"1/{full_peak / max(peak, 1):.0f}"
        print_row(mode, f"{peak / 1e6:,.0f}", share, target, f"{time:.1f}", f"{time / full_time:.2f}×")


def print_accuracy() -> None:
    print_header(f"ees27, H = 0.4, {ACCURACY_STEPS} steps", "Relative distance from backprop", "Target")
    for dtype in (torch.float64, torch.float32):
        model = Model(ACCURACY_STEPS, dtype)
        exact, found = model.gradient("backprop"), model.gradient("reversible")
        print_row(f"reversible, {dtype}", f"{(found - exact).norm() / exact.norm():.1e}", "≤ 1e-6")


def main() -> None:
    print_memory()
    print()
    print_accuracy()


if __name__ == "__main__":
    main()
