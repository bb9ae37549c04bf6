"""A driver's settings after it is made: parameters that are unfrozen, and attributes that are assigned."""

import copy

import pytest
import torch
from equations import F64, assert_close, fbm, ones
from torch import nn

import torchrough


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(ones(1), requires_grad=False)
        self.bm = gaussian(self.covariance)

    def covariance(self, s, t):
        return self.scale * torch.minimum(s, t)


def gaussian(covariance):
    return torchrough.GaussianDriver(covariance, 0, 1, (4, 1), F64, entropy=0, dt=0.25)


def test_a_covariance_follows_a_frozen_parameter():
    model = Scaled()
    before, other = model.bm(0, 1), copy.deepcopy(model)
    model.load_state_dict({"scale": 4 * ones(1)})
    assert_close(model.bm(0, 1), 2 * before)
    other.requires_grad_()
    assert_close(other.bm(0, 1), before)
    assert_close(torch.autograd.grad(other.bm(0, 1).sum(), other.scale)[0], before.sum(0) / 2)


def test_a_covariance_follows_a_frozen_parameter_that_is_replaced():
    model = Scaled()
    before = model.bm(0, 1)
    model.load_state_dict({"scale": 4 * ones(1)}, assign=True)
    assert_close(model.bm(0, 1), 2 * before)


def test_a_covariance_that_detaches_a_parameter_stays_fixed():
    scale = nn.Parameter(ones(1))
    bm = gaussian(lambda s, t: scale.detach() * torch.minimum(s, t))
    before = bm(0, 1)
    scale.data.mul_(4)
    assert torch.equal(bm(0, 1), before)


def test_a_covariance_follows_a_tensor_once_it_requires_grad():
    scale = ones(1)
    bm = gaussian(lambda s, t: scale * torch.minimum(s, t))
    before = bm(0, 1)
    scale.mul_(4)
    assert torch.equal(bm(0, 1), before)
    scale.requires_grad_()
    assert_close(bm(0, 1), 2 * before)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: fbm((3, 2), dt=0.5, correlation=x),
        lambda x: torchrough.VolterraDriver(size=(3, 2), entropy=0, dt=0.5, hurst=0.3, correlation=x),
    ],
)
def test_a_correlation_that_is_unfrozen_later(make):
    late, early = nn.Parameter(torch.tensor(0.1), requires_grad=False), nn.Parameter(torch.tensor(0.5))
    bm = make(late)
    late.requires_grad_().data.fill_(0.5)
    assert_close(torch.autograd.grad(bm(0, 1).sum(), late), torch.autograd.grad(make(early)(0, 1).sum(), early))


def test_values_that_are_unfrozen_later():
    values = nn.Parameter(ones(1, 3, 1), requires_grad=False)
    bm = torchrough.PathDriver(values)
    values.requires_grad_()
    assert torch.autograd.grad(bm(0, 2).sum(), values)[0].flatten().tolist() == [-1, 0, 1]


@pytest.mark.parametrize("name", ["dt", "correlation", "first_path", "size", "hurst", "entropy"])
def test_assigning_a_setting_is_refused(name):
    with pytest.raises(AttributeError, match=f"`{name}` is fixed.*Make a new one"):
        setattr(fbm((2, 2)), name, 1)
    with pytest.raises(AttributeError, match="is fixed"):
        setattr(type("Own", (torchrough.FractionalBrownianInterval,), {})(size=(1, 1), hurst=0.3), name, 1)


def test_other_attributes_and_those_of_a_subclass_are_the_users():
    class Own(torchrough.FractionalBrownianInterval):
        def __init__(self, dt):
            super().__init__(size=(1, 1), dt=dt, hurst=0.3)
            self.dt = dt

    bm = fbm((1, 1))
    bm.label = "noise"
    assert (Own(0.5).dt, bm.label) == (0.5, "noise")
