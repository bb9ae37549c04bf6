import copy
import pickle

import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

from torchrough.nn import NeuralRDE

MODES = ["backprop", "checkpoint", "reversible"]


def gradients(gradient, form, per_window):
    torch.manual_seed(0)
    model = NeuralRDE(2, 4, 3, window=2, form=form, method="ees27", gradient=gradient).double()
    x = torch.randn(3, 22, 2, dtype=torch.float64)
    x[0, 15:], x[1, 3:6, 0] = torch.nan, torch.nan
    loss = model(x.requires_grad_(), per_window=per_window).square().sum()
    return torch.autograd.grad(loss, [x, *model.parameters()])


@pytest.mark.parametrize(("form", "per_window"), [("columns", False), ("columns", True), ("brackets", False)])
def test_gradient_modes_agree(form, per_window):
    expected = gradients("backprop", form, per_window)
    assert all(part.abs().max() > 1e-3 for part in expected)
    assert_close(gradients("checkpoint", form, per_window), expected, rtol=0, atol=1e-12)
    assert_close(gradients("reversible", form, per_window), expected, rtol=0, atol=1e-8)


def test_low_memory_modes_keep_no_graph_of_the_steps():
    def nodes(gradient):
        output = NeuralRDE(2, 4, 3, method="ees25", gradient=gradient)(torch.randn(2, 65, 2))
        pending, seen = [output.grad_fn], set()
        while pending:
            if (node := pending.pop()) is not None and node not in seen:
                seen.add(node)
                pending += [parent for parent, _ in node.next_functions]
        return len(seen)

    assert max(nodes("checkpoint"), nodes("reversible")) < nodes("backprop") / 10


@pytest.mark.parametrize("gradient", MODES)
def test_gradients_to_data_and_times_match_finite_differences(gradient):
    model = NeuralRDE(2, 4, 1, method="ees27", gradient=gradient).double()
    x, ts = torch.randn(2, 7, 2, dtype=torch.float64), torch.rand(2, 7, dtype=torch.float64).add(0.1).cumsum(1)
    x[0, 2, 1], x[1, 5:], ts[1, 5:] = torch.nan, torch.nan, torch.nan
    assert torch.autograd.gradcheck(model, (x.requires_grad_(), ts.requires_grad_()), atol=1e-8, rtol=1e-5)


def lagged_noise(count, length):
    """White noise in each channel. The label is the sign with which the second follows the first."""
    labels, noise = torch.arange(count) % 2, torch.randn(count, length + 1, 2)
    follower = 0.8 * (2 * labels - 1)[:, None] * noise[:, :-1, 0] + 0.6 * noise[:, 1:, 1]
    return torch.stack([noise[:, 1:, 0], follower], dim=2), labels


def spirals(count, length):
    """The label is the direction of turning."""
    labels = torch.arange(count) % 2
    angles = torch.linspace(0, 10, length) * (2 * labels - 1)[:, None] + 2 * torch.pi * torch.rand(count, 1)
    return 2**0.5 * torch.stack([angles.cos(), angles.sin()], dim=2), labels


def late_storm(count, length):
    """Random walks. The label is whether the last tenth is three times as volatile."""
    labels, steps = torch.arange(count) % 2, torch.randn(count, length, 2) / length**0.5
    steps[labels == 1, -length // 10 :] *= 3
    return steps.cumsum(1), labels


@pytest.mark.parametrize(
    ("task", "length", "options"),
    [
        (lagged_noise, 25, {}),
        (lagged_noise, 200, {}),
        (spirals, 100, {}),
        (spirals, 13, {"form": "brackets"}),
        # A steady variance must not drown the other channels, and a late change of it must still show.
        pytest.param(spirals, 400, {"variation": True}, marks=pytest.mark.slow),
        pytest.param(spirals, 400, {"variation": True, "window": 20}, marks=pytest.mark.slow),
        pytest.param(late_storm, 401, {"variation": True, "window": 20, "depth": 1}, marks=pytest.mark.slow),
    ],
)
def test_the_defaults_learn(task, length, options):
    model, losses = NeuralRDE(2, 8, 2, **options), []
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(60 if "window" in options else 20):
        x, labels = task(32, length)
        optimiser.zero_grad()
        loss = cross_entropy(model(x), labels)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    x, labels = task(200, length)
    assert max(losses) < 1
    assert (model(x).argmax(1) == labels).float().mean() > 0.95


def test_a_long_noisy_series_starts_with_a_tame_loss_and_gradient():
    model = NeuralRDE(3, 16, 2)
    loss = cross_entropy(model(torch.randn(8, 4000, 3)), torch.arange(8) % 2)
    loss.backward()
    assert loss < 1
    assert torch.nn.utils.get_total_norm([p.grad for p in model.parameters()]) < 30


def test_copies_are_equal_and_independent():
    model, x = NeuralRDE(2, 4, 3), torch.randn(2, 9, 2)
    expected, copies = model(x), [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    torch.nn.init.zeros_(model.field.outer.weight)
    assert all(torch.equal(other(x), expected) for other in copies)


def test_autocast():
    model, x = NeuralRDE(2, 4, 3), torch.randn(2, 9, 2)
    with torch.autocast("cpu", torch.bfloat16):
        lowered = model(x)
    assert_close(lowered.float(), model(x), rtol=0, atol=0.03)
