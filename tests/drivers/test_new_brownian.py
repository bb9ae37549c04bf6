"""The Brownian motion of a call without `bm`, which is drawn a block of steps at a time."""

import tracemalloc

import numpy as np
import pytest
import torch
from equations import assert_close

import torchrough
from torchrough.drivers.discrete_path import ControlType
from torchrough.drivers.new_brownian import NewBrownian

STEPS = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 30))
CONTROLS = pytest.mark.parametrize("control_type", [ControlType(), ControlType(space_time=True), ControlType(2)])


def discretised(shape, control_type, dtype=torch.float64, steps=STEPS):
    return NewBrownian(dtype, torch.device("cpu"), shape, entropy=3).discretise(steps, control_type)


@CONTROLS
@pytest.mark.parametrize("channels", [1, 3, 20])
def test_a_step_is_the_same_in_any_block_batch_and_dtype(control_type, channels):
    path = discretised((5, channels), control_type)
    whole = path.read_all()
    for start, stop in ((21, 29), (0, 1), (3, 11), (21, 29)):
        assert torch.equal(path.read(start, stop), whole[start:stop])
    assert torch.equal(discretised((2, channels), control_type).read_all(), whole[:, :2])
    assert_close(discretised((5, channels), control_type, torch.float32).read_all(), whole.float(), 1e-5)


def test_joint_law_of_increments_and_integrals():
    steps = np.array([0.0, 0.5, 2.5])
    path = discretised((100_000, 1), ControlType(space_time=True), steps=steps)
    x = torch.cat([path.read(0, 1)[0], path.read(1, 2)[0]], dim=1)
    expected = torch.block_diag(*(torch.tensor([[h, h**2 / 2], [h**2 / 2, h**3 / 3]]) for h in np.diff(steps)))
    scale = expected.diagonal().sqrt()
    assert_close(x.T @ x / len(x) / scale / scale[:, None], expected / scale / scale[:, None], 0.015, rtol=0)


def test_lifts_of_different_blocks_are_independent():
    path = discretised((20_000, 2), ControlType(2), steps=np.array([0.0, 1.0, 2.0]))
    x = torch.cat([path.read(0, 1)[0, :, :2], path.read(1, 2)[0, :, :2]], dim=1)
    assert_close(x.T @ x / len(x), torch.eye(4, dtype=x.dtype), 0.04, rtol=0)


@CONTROLS
def test_memory_is_flat_in_the_steps(control_type):
    """The path would take 80 GB."""
    steps = np.linspace(0, 1, 10**6 + 1)
    tracemalloc.start()
    try:
        last = discretised((1000, 10), control_type, steps=steps).read(10**6 - 1, 10**6)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10**7
    assert float(last[..., :10].var()) == pytest.approx(1e-6, rel=0.06)


@pytest.mark.parametrize("gradient", ["checkpoint", "reversible"])
def test_the_backward_pass_reads_the_noise_of_the_forward_pass(gradient):
    def slope(gradient):
        torch.manual_seed(0)
        y0 = torch.ones(3, 1, dtype=torch.float64, requires_grad=True)
        ys = torchrough.rdeint(lambda t, y: y.sin()[..., None], y0, [0, 1], None, "ees27", 0.01, gradient=gradient)
        return torch.autograd.grad(ys[-1].sum(), y0)[0]

    assert_close(slope(gradient), slope("backprop"), 1e-7, rtol=0)
