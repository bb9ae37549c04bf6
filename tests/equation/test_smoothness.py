"""Which step an Itô equation gets: the corrected one for a smooth diffusion, and else the left point."""

import math

import pytest
import torch
import torch.nn.functional as F
from equations import F64, assert_close, fbm, sde_of
from torch import nn

import torchrough
from torchrough.equation.recording import Recording

torch.manual_seed(0)
SCALE = torch.tensor([0.5, 0.2, 0.3, 0.4], dtype=F64, requires_grad=True)
NET = nn.Sequential(nn.Linear(4, 8), nn.LayerNorm(8), nn.SiLU(), nn.Dropout(), nn.Linear(8, 4)).double().eval()
EACH = nn.Sequential(nn.Linear(1, 4), nn.Softplus(), nn.Linear(4, 1), nn.Sigmoid()).double()


def filled(t, y):
    out = torch.zeros_like(y)
    out[:, :2] = y[:, :2].sin()
    out *= 0.5
    return out


SMOOTH = {
    "a network": lambda t, y: NET(y),
    "a network for each component": lambda t, y: torch.cat([EACH(part) for part in y.split(1, dim=1)], dim=1),
    "kinks in parameters and time": lambda t, y: SCALE.relu() * (t - 0.3).abs() * (t > 0.01) * y,
    "time in Python": lambda t, y: math.cos(t) * y + torch.full_like(y, t),
    "a root away from zero": lambda t, y: (1 + y**2).sqrt() + torch.sqrt(SCALE + y * y) + y.exp() ** 0.5,
    "a quotient away from zero": lambda t, y: 1 / (1.5 + y.cos()) + y / (1 + t) + y.exp().log1p(),
    "a mask on time": lambda t, y: torch.where(t > 0.02, y, y.sin()),
    "a fill in place": filled,
    "shapes": lambda t, y: F.elu(y.reshape(y.size(0), 2, 2)).flatten(1).to(y.dtype) * y.new_ones(len(y), 1),
}
ROUGH = {
    "relu": lambda t, y: y.relu(),
    "a root that may meet zero": lambda t, y: (y**2 + t).sqrt(),
    "a power": lambda t, y: (y + 9) ** 0.7,
    "a pole": lambda t, y: 1 / (y.cos() + SCALE),
    "a norm": lambda t, y: y.norm(dim=1, keepdim=True) * y,
    "two values normalised": lambda t, y: F.layer_norm(y.view(-1, 2, 2), (2,)).flatten(1),
    "a branch on the state": lambda t, y: y if y.max() < 9 else -y,
    "a count": lambda t, y: y * len(y[y > 0.5]) / 9,
    "the batch's mean": lambda t, y: y - y.mean(0),
}
Y0 = torch.rand(3, 4, dtype=F64)


def one_step(g, sde_type="ito", f=lambda t, y: 0 * y, method="heun3"):
    bm = fbm((3, 4), 0.5, dt=0.1, t1=0.1)
    return torchrough.rdeint(sde_of("diagonal", sde_type, f=f, g=g), Y0, [0, 0.1], bm, method)[-1], bm(0, 0.1)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_diffusion_gets_the_correction(name):
    g = SMOOTH[name]

    def corrected(t, y):
        slopes = [(g(t, y + shift) - g(t, y - shift)) / 2e-6 for shift in 1e-6 * torch.eye(4, dtype=F64)]
        return -g(t, y) * torch.stack(slopes, dim=2).diagonal(dim1=1, dim2=2) / 2

    assert_close(one_step(g)[0], one_step(g, "stratonovich", corrected)[0], 1e-8)


def test_a_freed_temporary_is_not_taken_for_a_later_tensor():
    """Python gives its address to the next storage, and a write into the state turns the correction off."""
    recording = Recording()
    recording.evaluate("g", lambda t, y: filled(t, y) + 1, torch.zeros(()), Y0)
    assert not any(map(recording.writes_into, [torch.ones(3, 4) for _ in range(5000)]))


@pytest.mark.parametrize("name", ROUGH)
def test_any_other_gets_the_left_point(name):
    end, dw = one_step(ROUGH[name])
    assert_close(end, Y0 + ROUGH[name](torch.tensor(0.0), Y0) * dw)


def test_a_method_of_order_one_takes_the_left_point():
    end, dw = one_step(lambda t, y: y, method=torchrough.Tableau([[0]], [1]))
    assert_close(end, Y0 * (1 + dw))


def test_the_correction_makes_no_graph_of_its_own():
    assert not one_step(lambda t, y: y.roll(1, 1).sin())[0].requires_grad
