"""`compile=True` off the CPU, where Inductor writes the code. For the simulator it writes the CPU's."""

import logging

import pytest
import simulator
import torch
from comparison import END, Neural, Place, with_gradients

import torchrough
from torchrough.nn import NeuralRDE


@pytest.fixture(autouse=True)
def what_torch_compile_needs(device, monkeypatch):
    """Inductor has no C++ wrapper for the device, as without a CUDA toolkit, and torchrough has no compiler."""
    if device.type == simulator.NAME:
        simulator.add_to_inductor()
    monkeypatch.setattr("torchrough.native.build._cached_or_compiled", lambda *_: pytest.fail("It built C++."))


@pytest.mark.parametrize(
    ("method", "sde_type", "options"),
    [
        ("midpoint", "stratonovich", {}),
        ("euler", "ito", {"gradient": "checkpoint", "project": lambda t, y: y.clamp(min=-1)}),
    ],
)
def test_a_solve_runs_in_inductors_blocks(device, method, sde_type, options):
    def solved(device, compile):
        torch.manual_seed(0)
        at = Place(device, torch.float32)
        sde, y0, bm = at.module(Neural, "general", sde_type), at.normal(4, 2, learnt=True), at.fbm(hurst=0.5)
        solution = torchrough.rdeint(sde, y0, [0, END], bm, method, compile=compile, full_output=True, **options)
        return solution.loop, [x.cpu() for x in with_gradients(solution.ys, y0, sde)]

    (loop, found), (_, expected) = solved(device, True), solved(torch.device("cpu"), False)
    assert loop == "inductor"
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_a_neural_rde(device, caplog):
    x, model = torch.randn(4, 9, 2).to(device), NeuralRDE(2, 4, 1, method="midpoint").to(device)
    compiled = NeuralRDE(2, 4, 1, method="midpoint", compile=True).to(device)
    compiled.load_state_dict(model.state_dict())
    with caplog.at_level(logging.INFO, "torchrough"), torch.no_grad():
        torch.testing.assert_close(compiled(x), model(x), atol=1e-4, rtol=1e-4)
    assert "in Inductor's blocks" in caplog.text


def test_an_implicit_method_warns_and_runs_eagerly(device):
    at = Place(device, torch.float32)
    arguments = lambda t, y: y.sin(), at.normal(4, 2), [0, END], at.fbm(), "implicit_midpoint"
    with pytest.warns(UserWarning, match="runs eagerly"):
        found = torchrough.rdeint(*arguments, compile=True)
    assert torch.equal(found, torchrough.rdeint(*arguments))
