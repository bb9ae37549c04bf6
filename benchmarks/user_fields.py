"""A training step of each model of user_models.py: torchsde's own method, and the same call with compile=True."""

import warnings

import torch
import torchsde
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, seconds
from torch import Tensor
from user_models import MODELS, Model

import torchrough  # noqa: F401

BATCH, WIDTH, STEPS = 64, 32, 128


def compare(model: Model) -> None:
    learnt, ts = [p for p in model.parameters() if p.requires_grad], torch.linspace(0, 1, 9)

    def gradient(bm: torchsde.BaseBrownian | None, **options: bool) -> tuple[Tensor, ...]:
        results = torchsde.sdeint(
            model, model.start, ts, bm, model.own_method, 1 / STEPS, logqp=model.logqp, options=options
        )
        loss = sum(result.square().mean() for result in (results if model.logqp else [results]))
        return torch.autograd.grad(loss, learnt, retain_graph=True, materialize_grads=True)

    def brownian() -> torchsde.BrownianInterval:
        return torchsde.BrownianInterval(0.0, 1.0, (BATCH, model.channels), dt=1 / STEPS)

    note = f"first call {seconds(lambda: gradient(None, compile=True)):.1f} s"
    torch.testing.assert_close(gradient(path := brownian(), compile=True), gradient(path), atol=1e-3, rtol=1e-3)
    times = alternate(lambda: gradient(None, compile=True), lambda: gradient(brownian()))
    print_ratio(type(model).__name__, f"`{model.own_method}`", *times, note)


if __name__ == "__main__":
    warnings.filterwarnings("error", "The solve runs eagerly")
    torch.manual_seed(0)
    print_header(*RATIO_COLUMNS)
    for make in MODELS:
        compare(make(BATCH, WIDTH))
