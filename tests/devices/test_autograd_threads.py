"""Autograd runs a device's nodes on a thread of its own, and each thread numbers the nodes that it makes from 0."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from comparison import END, STEPS, Neural, with_gradients
from equations import sde_of
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchrough

TS = [0, END / 2, END]


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint"])
@pytest.mark.parametrize(
    ("method", "sde_type"),
    [("milstein", "ito"), ("euler", "ito"), ("taylor2", "stratonovich"), ("heun3", "stratonovich")],
)
def test_a_stopped_path_leaves_the_gradient_finite(agrees, method, sde_type, gradient):
    def work(at):
        scale, weights = at.tensor([0.5], learnt=True), at.tensor([[1.0]], learnt=True)
        sde = sde_of("diagonal", sde_type, f=lambda t, y: y.log() @ weights, g=lambda t, y: scale * y.sqrt())
        options = {"stop": lambda t, y: y[:, 0] <= 0, "gradient": gradient}
        ys = torchrough.rdeint(sde, at.tensor([[3.0], [4.0], [-2.0]]), TS, at.fbm((3, 1), 0.5), method, **options)
        return with_gradients(ys, scale, weights)

    agrees(work)


def test_a_stopped_path_in_a_potential_has_finite_second_derivatives(agrees):
    def work(at):
        scale, y0 = at.tensor([0.5], learnt=True), at.tensor([[3.0], [4.0], [-2.0]], learnt=True)

        def force(t, y):
            return torch.autograd.grad((scale * y**1.5).sum(), y, create_graph=True)[0]

        ys = torchrough.rdeint(force, y0, TS, at.fbm((3, 1)), stop=lambda t, y: y[:, 0] <= 0)
        return with_gradients(torch.autograd.grad(ys.sum(), y0, create_graph=True)[0], scale)

    agrees(work)


class Checkpointed(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = nn.LayerNorm(16)

    def forward(self, x):
        return checkpoint(self.norm, x, use_reentrant=False)


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint"])
def test_a_fused_normalisation_has_its_third_derivative(agrees, gradient):
    def work(at):
        sde = at.module(Neural, between=Checkpointed)
        return with_gradients(torchrough.rdeint(sde, at.normal(4, 2), TS, at.fbm(), "taylor2", gradient=gradient), sde)

    agrees(work)


@pytest.mark.parametrize("method", ["taylor2", "implicit_midpoint"])
def test_checkpoints_solve_each_segment_once(agrees, method):
    def work(at):
        scale, calls = at.tensor(0.5, learnt=True), []

        def g(t, y):
            calls.append(t)
            return scale * y

        for _ in range(2):  # the first call makes the plan
            calls.clear()
            torchrough.rdeint(g, at.tensor([[1.0]]), TS, at.fbm((1, 1), dt=END / 64), method, gradient="checkpoint")
        return [at.tensor(len(calls))]

    agrees(work, 0.1)


def next_number(tensor):
    return tensor.view_as(tensor).grad_fn._sequence_nr()


@pytest.mark.parametrize("method", ["heun3", "taylor2"])
def test_an_outer_checkpoint_is_not_misled_by_the_numbers_of_older_nodes(device, method):
    """Its second pass runs on the device's thread, where the solve's nodes get the numbers that the inputs' have."""
    sde, x = Neural().to(device), torch.randn(4, 2).to(device).requires_grad_()
    bm = torchrough.FractionalBrownianInterval(0, END, (4, 2), device=device, dt=END / STEPS, hurst=0.4)

    def solve(y0, context):
        return torchrough.rdeint(sde.g, y0, TS, bm, method, drift=lambda t, y: y * context).sin()

    def encoded_and_solved():
        numbers = []
        probe = x * 1
        probe.register_hook(lambda gradient: numbers.append(torch.autograd._get_sequence_nr()))
        probe.sum().backward()
        while next_number(x) < numbers[0] + 100:
            pass
        return with_gradients(checkpoint(solve, x.sin(), x.tanh(), use_reentrant=False), x, sde)

    with ThreadPoolExecutor(1) as pool:  # a new thread, whose count is not yet past the device's
        found = pool.submit(encoded_and_solved).result()
    torch.testing.assert_close(found, with_gradients(solve(x.sin(), x.tanh()), x, sde))
