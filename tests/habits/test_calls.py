"""Calls that torchsde takes in its stride, and sizes that a library of ours does not."""

import pytest
import torch
import torchsde
from equations import Smooth, assert_close, fbm, geometric, ones, start

import torchrough


@pytest.mark.parametrize("solve", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_options_that_torchsdes_method_ignores_are_warned_of(solve):
    arguments = (Smooth("diagonal", "ito"), start(), [0, 1], fbm((3, 2), 0.5), "euler")
    with pytest.warns(UserWarning, match=r"ignores the options \['dt'\]"):
        ys = solve(*arguments, dt=0.25, options={"dt": 0.1})
    assert torch.equal(ys, solve(*arguments, dt=0.25))


class Subclass(torchsde.ReverseBrownian):
    def __call__(self, *args, **kwargs):
        return super().__call__(*args, **kwargs)


@pytest.mark.parametrize("reverse", [torchsde.ReverseBrownian, Subclass])
def test_a_reversed_driver_is_refined(reverse):
    bm = fbm((3, 2), 0.7, dt=1 / 4)
    end = torchsde.sdeint(geometric(), ones(3, 2), [-1, 0], reverse(bm), "rk4", 1 / 64)[-1]
    assert len(bm.grid) == 65
    assert_close(end, bm(0, 1).exp(), 1e-5)


def test_a_branched_lift_states_its_most_channels():
    values = torch.randn(1, 2, 300)
    with pytest.raises(ValueError, match="300 channels in a branched lift, and the limit is 255"):
        torchrough.branched_signature(torchrough.PathDriver(values), [0, 1], 1)
    lift = torchrough.branched_signature(torchrough.PathDriver(values[..., :255]), [0, 1], 1)
    assert_close(lift.values[0], values[..., :255].diff(dim=1)[:, 0], 1e-6)
