"""Statistics whose means are known, in the limit and on every grid."""

import math

import torch
from equations import fbm
from scipy import special

import torchrough

BATCH = 8192
MATCHED = {"levy_area_approximation": "matched"}


def coarse_fbm(**options):
    """Many Brownian paths of four cells, unless the options say otherwise."""
    return fbm(**{"size": (BATCH, 1), "hurst": 0.5, "dt": 1 / 4, "entropy": 0, **options})


def expectation(*args, **options):
    return torchrough.expectation(*args, progress=False, **options)


def steps(bm):
    return bm.increments(bm.grid)


def end(bm):
    return bm(0, 1)[:, 0]


class GeometricBrownian:
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, y):
        return y

    def g(self, t, y):
        return y / 2


def euler(bm):
    """Its mean is (1 + 1/n)^n on n cells."""
    return torchrough.rdeint(GeometricBrownian(), torch.ones(bm.shape, dtype=bm.dtype), [0, 1], bm, "euler")[-1, :, 0]


def euler_by_hand(bm):
    dx = steps(bm)[..., 0]
    return (1 + 1 / len(dx) + dx / 2).prod(0)


def maximum(bm):
    """For Brownian motion it has the law of |W(1)| in the limit."""
    return steps(bm)[..., 0].cumsum(0).amax(0).relu()


def time_average_of_square(bm):
    """∫ X² dt by the trapezoid rule. Its mean tends to 1 / (2H + 1)."""
    squares = steps(bm)[..., 0].cumsum(0) ** 2
    return (squares.sum(0) - squares[-1] / 2) / len(squares)


def squared_integral_on_polygon(bm):
    first, second = steps(bm).unbind(2)
    return ((first.cumsum(0) - first / 2) * second).sum(0) ** 2


def squared_integral(bm):
    def g(t, y):
        return torch.stack([torch.ones_like(y[:, 0]), y[:, 0]], dim=1)

    return torchrough.rdeint(g, torch.zeros(bm.shape, dtype=bm.dtype), [0, 1], bm, "area_rk")[-1, :, 1] ** 2


def mean_squared_integral(hurst):
    """E(∫X¹dX²)², by Neuenkirch, Tindel and Unterberger, arXiv 0902.0497."""
    return hurst / 2 * (special.beta(2 * hurst, 2 * hurst) + 1 / (4 * hurst - 1))


def chance_to_reach(barrier):
    return math.erfc(barrier / math.sqrt(2))
