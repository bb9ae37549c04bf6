"""The index that a GaussianDriver reads from its covariance: it sets the slowest rate, and the default method."""

import math

import pytest
import torch

import torchrough


def index(covariance, cells):
    bm = torchrough.GaussianDriver(covariance, 0, 1, (1, 1), entropy=0, dt=1 / cells)
    return bm._driver.law().hursts[0]


@pytest.mark.parametrize("cells", [2, 7, 100])
@pytest.mark.parametrize("hurst", [0.02, 0.25, 0.3, 0.499, 0.5, 0.95])
def test_fbm_has_exactly_its_index(hurst, cells):
    assert index(torchrough.bifractional_covariance(hurst, 1), cells) == hurst


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [
        (torch.minimum, 0.5),
        (lambda s, t: torch.minimum(s, t) - s * t, 0.5),
        (lambda s, t: (-(s - t).abs()).exp(), 0.5),
        (lambda s, t: torch.minimum(s, t).clamp(max=0.3), 0.5),
        (torchrough.riemann_liouville_covariance(0.07), 0.07),
        (lambda s, t: (-8 * (s - t) ** 2).exp(), 1),
        (lambda s, t: (2 * math.pi * s).cos() * (2 * math.pi * t).cos(), 1),
    ],
    ids=["brownian", "bridge", "ornstein-uhlenbeck", "stopped", "volterra", "smooth", "turning in the middle"],
)
def test_other_processes_have_their_local_index(covariance, expected):
    assert index(covariance, 100) == expected


def test_a_brownian_covariance_gets_the_default_method_of_brownian_motion():
    bm = torchrough.GaussianDriver(torch.minimum, 0, 1, (3, 1), entropy=0, dt=0.01)
    default, named = (
        torchrough.rdeint(lambda t, y: torch.ones_like(y), torch.ones(3, 1), [0, 1], bm, method, drift=lambda t, y: -y)
        for method in (None, "heun3")
    )
    assert torch.equal(default, named)
