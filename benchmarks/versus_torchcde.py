"""A training step of a neural RDE on long series, beside torchcde, whose `logsig_windows` needs signatory."""

import copy
import sys
from collections.abc import Callable
from functools import partial

import torch
import torchcde
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, seconds
from torch import Tensor, nn

import torchrough
from torchrough.nn import NeuralRDE

BATCH, LENGTH, CHANNELS, HIDDEN, DEPTH, WINDOW = 32, 10_000, 3, 32, 2, 20
# What torchdiffeq calls "rk4".
THREE_EIGHTHS = torchrough.Tableau(
    [[0, 0, 0, 0], [1 / 3, 0, 0, 0], [-1 / 3, 1, 0, 0], [1, -1, 1, 0]], [1 / 8, 3 / 8, 3 / 8, 1 / 8]
)


class Peer(nn.Module):
    """The same networks, solved by torchcde."""

    def __init__(self, model: NeuralRDE) -> None:
        super().__init__()
        self.initial, self.field, self.readout = copy.deepcopy((model.initial, model.field, model.readout))

    def windows(self, x: Tensor) -> Tensor:
        clock = (torch.arange(x.shape[1], dtype=x.dtype) / WINDOW).log1p()
        path = torch.cat([x, clock.expand(len(x), -1)[..., None]], dim=2)
        # Up to depth 2, its coordinates (Lyndon words) are also ours (Lyndon brackets).
        return torchcde.linear_interpolation_coeffs(torchcde.logsig_windows(path, DEPTH, WINDOW))

    def forward(self, coefficients: Tensor) -> Tensor:
        path = torchcde.LinearInterpolation(coefficients)
        states = torchcde.cdeint(
            path,
            lambda t, z: self.field(z).view(len(z), HIDDEN, -1),
            self.initial(coefficients[:, 0, :CHANNELS]),
            path.interval,
            adjoint=False,
            method="rk4",
            options={"step_size": 1.0, "perturb": True},  # else a step's first stage reads the window before
        )
        z = states[:, -1]
        return self.readout(z * (1 + z.square().mean(1, keepdim=True)).rsqrt())


def check_equal(ours: NeuralRDE, x: Tensor) -> None:
    """The same outputs, from as many evaluations of the field, but for each library's check of its shape."""
    ours, x = copy.deepcopy(ours).double(), x[:2].double()
    peer, calls = Peer(ours), []
    for model in (ours, peer):
        model.field.register_forward_hook(lambda field, *_: calls.append(field))
    with torch.no_grad():
        torch.testing.assert_close(ours(x), peer(peer.windows(x)), rtol=1e-9, atol=1e-9)
    if abs(calls.count(ours.field) - calls.count(peer.field)) > 1:
        raise AssertionError(f"{calls.count(ours.field)} evaluations, against {calls.count(peer.field)} by the peer")


def training_step(model: nn.Module, read: Callable[[], object], labels: Tensor) -> Callable[[], None]:
    optimiser = torch.optim.Adam(model.parameters())

    def step() -> None:
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(read()), labels).backward()
        optimiser.step()

    return step


def main() -> None:
    torch.manual_seed(0)
    x, labels = torch.randn(BATCH, LENGTH, CHANNELS).cumsum(1) / LENGTH**0.5, torch.randint(2, (BATCH,))
    ours = NeuralRDE(CHANNELS, HIDDEN, 2, DEPTH, WINDOW, method=THREE_EIGHTHS)
    check_equal(ours, x)
    peer, compiled = Peer(ours), NeuralRDE(CHANNELS, HIDDEN, 2, DEPTH, WINDOW, method=THREE_EIGHTHS, compile=True)
    compiled.load_state_dict(ours.state_dict())
    windows, coefficients = ours.windows(x), peer.windows(x)
    print(
        f"First gradient: {seconds(training_step(copy.deepcopy(compiled), lambda: windows, labels)):.1f} s",
        file=sys.stderr,
    )
    with torch.enable_grad():  # the graph that training runs
        torch.testing.assert_close(compiled(windows), ours(windows), rtol=1e-3, atol=1e-3)

    cases: dict[str, tuple[Callable[[], object], Callable[[], object]]] = {
        "log-signatures in the step": (lambda: x, partial(peer.windows, x)),
        "log-signatures precomputed": (lambda: windows, lambda: coefficients),
    }
    for case, (our_input, peer_input) in cases.items():
        steps = (training_step(model, our_input, labels) for model in (ours, compiled))
        *our_times, peer_time = alternate(*steps, training_step(peer, peer_input, labels), rounds=5)
        for note, time in zip(("eager", "compile=True"), our_times, strict=True):
            print_ratio(f"Training step, length {LENGTH:,}, {case}", "torchcde", time, peer_time, note)


if __name__ == "__main__":
    print_header(*RATIO_COLUMNS)
    main()
