"""heun3 against torchsde's midpoint at equal field evaluations, and against a loop written by hand."""

from typing import Any

import torch
import torchsde
from models import SMALL_NETWORKS, NeuralSDE, paper
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, seconds
from torch import Tensor

import torchrough

F64 = torch.float64


def eager_with_sampling(paths: int = 4096, steps: int = 1024) -> None:
    sde, y0 = paper(torch), torch.ones(paths, 1, dtype=F64)

    def ours() -> Tensor:
        bm = torchrough.FractionalBrownianInterval(0.0, 0.25, (paths, 2), F64, hurst=0.5)
        return torchsde.sdeint(sde, y0, [0, 0.25], bm, "heun3", 0.25 / steps)

    def theirs(hinted: bool) -> Tensor:
        dt = 0.25 / (1.5 * steps)
        bm = torchsde.BrownianInterval(0, 0.25, (paths, 2), F64, dt=dt) if hinted else None
        return torchsde.sdeint(sde, y0, [0, 0.25], bm, "midpoint", dt)

    # Each draws its own paths, so the two agree in law.
    torch.testing.assert_close(ours()[-1].std(), theirs(True)[-1].std(), atol=0.03, rtol=0)
    our_time, *peer_times = alternate(ours, lambda: theirs(False), lambda: theirs(True), rounds=5)
    for note, time in zip(("peer's default noise", "peer's noise is told dt"), peer_times, strict=True):
        print_ratio("Paper's equation, eager, sampling included", "torchsde `midpoint`", our_time, time, note)


def eager_overhead(paths: int, steps: int = 1024) -> None:
    g, y0 = paper(torch).g, torch.ones(paths, 1, dtype=F64)
    bm = torchrough.FractionalBrownianInterval(0.0, 0.25, (paths, 2), F64, dt=0.25 / steps, hurst=0.4)

    def ours() -> Tensor:
        return torchrough.rdeint(g, y0, [0, 0.25], bm)[-1]

    def slope(y: Tensor, dx: Tensor) -> Tensor:
        matrix = g(None, y)
        return matrix[..., 0] * dx[:, :1] + matrix[..., 1] * dx[:, 1:]

    def by_hand() -> Tensor:
        y = y0
        for dx in bm.increments(bm.grid).contiguous():
            first = slope(y, dx)
            second = slope(y.add(first, alpha=1 / 3), dx)
            y = y.add(first, alpha=1 / 4).add(slope(y.add(second, alpha=2 / 3), dx), alpha=3 / 4)
        return y

    torch.testing.assert_close(ours(), by_hand())
    print_ratio(f"Paper's equation, eager, {paths} path(s)", "a bare loop", *alternate(ours, by_hand, rounds=5))


def training_step(name: str, sde: Any, batch: int, compile: bool = True, steps: int = 128) -> None:
    y0, size = torch.randn(batch, sde.state), (batch, sde.channels)

    def gradient(bm: torchsde.BaseBrownian, method: str, dt: float, **options: bool) -> Tensor:
        loss = torchsde.sdeint(sde, y0, [0, 1], bm, method, dt, options=options)[-1].square().mean()
        return torch.cat([grad.flatten() for grad in torch.autograd.grad(loss, list(sde.parameters()))])

    def ours() -> Tensor:
        bm = torchrough.FractionalBrownianInterval(0.0, 1.0, size, entropy=0, hurst=0.5)
        return gradient(bm, "heun3", 1 / steps, compile=compile)

    def theirs() -> Tensor:
        dt = 1 / (1.5 * steps)
        return gradient(torchsde.BrownianInterval(0.0, 1.0, size, dt=dt), "midpoint", dt)

    note = f"first call {seconds(ours):.1f} s" if compile else ""
    same_path = torchrough.FractionalBrownianInterval(0.0, 1.0, size, entropy=0, dt=1 / steps, hurst=0.5)
    torch.testing.assert_close(ours(), gradient(same_path, "midpoint", 1 / steps), atol=2e-3, rtol=0.02)
    work = f"Training step, {name}, {'compiled' if compile else 'eager'}, batch {batch}"
    print_ratio(work, "torchsde `midpoint`", *alternate(ours, theirs), note)


def main() -> None:
    torch.manual_seed(0)
    eager_with_sampling()
    for paths in (4096, 1):
        eager_overhead(paths)
    for compile in (True, False):
        for batch in (32, 256):
            training_step("neural SDE", NeuralSDE(), batch, compile)
    for name, (network, batch) in SMALL_NETWORKS.items():
        training_step(name, network(), batch)


if __name__ == "__main__":
    print_header(*RATIO_COLUMNS)
    main()
