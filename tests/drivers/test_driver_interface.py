"""Every kind of `bm` behind the one interface, and a new kind that needs nothing else."""

import numpy as np
import pytest
import torch
import torchsde
from equations import F64, assert_close, brownian, fbm, geometric, gradients, ones

import torchrough
from torchrough.drivers.adapters import as_driver
from torchrough.drivers.discrete_path import ControlType, DiscretePath
from torchrough.drivers.interface import Driver
from torchrough.times import Times


class Sine(Driver):
    shape, dtype, device = (1, 1), F64, torch.device("cpu")

    def discretise(self, steps, control_type):
        increments = torch.from_numpy(np.diff(np.sin(steps)))[:, None, None]
        return DiscretePath.reading(lambda start, stop: increments[start:stop], steps, control_type, 1, values=1)


@pytest.mark.parametrize("options", [{}, {"gradient": "checkpoint"}, {"gradient": "reversible"}, {"adaptive": True}])
def test_a_new_driver_is_one_class(options):
    y0 = ones(1, 1).requires_grad_()
    end = torchrough.rdeint(geometric(), y0, [0, 1], Sine(), "gauss4", 1 / 16, **options)[-1]
    assert_close(end, y0 * np.exp(np.sin(1)), 1e-4)
    assert_close(gradients(end, y0), gradients(y0 * np.exp(np.sin(1)), y0), 1e-4)


@pytest.mark.parametrize("reversals", [0, 1, 2])
@pytest.mark.parametrize("make", [fbm, brownian])
def test_controls_are_what_queries_give(make, reversals):
    bm = make((3, 2), levy_area_approximation="space-time")
    for _ in range(reversals):
        bm = torchsde.ReverseBrownian(bm)
    driver, times = as_driver(bm, ones(3, 2)), np.array([0, 0.25, 0.5, 1]) - reversals % 2
    steps = driver.locate(Times(times), 0.25, 4).values
    queried = [torch.cat(bm(*times[i : i + 2], return_U=True), dim=1) for i in range(3)]
    assert_close(driver.discretise(steps, ControlType(space_time=True)).read_all(), torch.stack(queried))


def test_a_reversed_driver_refines_its_grid():
    bm = fbm((2, 1), dt=1 / 4)
    torchrough.rdeint(geometric(), ones(2, 1), [-1, 0], torchsde.ReverseBrownian(bm), dt=1 / 64)
    assert len(bm.grid) == 65


def test_a_reversed_brownian_interval_is_asked_in_the_order_of_the_steps():
    solved, asked = (torchsde.ReverseBrownian(brownian((2, 1))) for _ in range(2))
    ys = torchrough.rdeint(lambda t, y: torch.ones_like(y), ones(2, 1), [-1, -0.75, -0.5, 0], solved, dt=0.5)
    assert_close(ys.diff(dim=0), torch.stack([asked(-1, -0.75), asked(-0.75, -0.5), asked(-0.5, 0)]))


def test_a_reversal_with_its_own_answers_is_asked():
    class Negated(torchsde.ReverseBrownian):
        def __call__(self, ta, tb):
            return -super().__call__(ta, tb)

    bm = fbm((2, 1), dt=0.5)
    end = torchrough.rdeint(lambda t, y: torch.ones_like(y), ones(2, 1), [-1, 0], Negated(bm), dt=0.5)[-1]
    assert_close(end, 1 - bm(0, 1))
