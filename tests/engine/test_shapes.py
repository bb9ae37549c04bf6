"""States and drivers of several dimensions solve as their flat forms do, at H on both sides of each threshold."""

import warnings

import pytest
import torch
from equations import F64, assert_close, fbm, gradients, sde_of

import torchrough
from torchrough.schemes.methods import METHODS

SHAPE = (2, 2, 1, 2)
# The thresholds are 1/6, 1/4, 0.3 and 1/2.
HURSTS = [0.1, 0.2, 0.27, 0.4, 0.5, 0.7, [0.2, 0.5], [0.1, 0.4]]
DIFFUSIONS = {
    "additive": lambda t, y: torch.ones_like(y),
    "elementwise": lambda t, y: y.cos(),
    "coupled": lambda t, y: y.flatten(1).roll(1, 1).view_as(y).cos(),
    "additive in the first channel": lambda t, y: torch.where(torch.arange(4).view(y.shape[1:]) % 2 == 0, 1, y.cos()),
}


def drivers(kind, hurst, correlation):
    """One of the state's shape, and a flat one with the same law and paths."""
    flat = {"hurst": hurst * 2 if isinstance(hurst, list) else hurst}
    if correlation is not None:
        flat["correlation"] = torch.block_diag(*[torch.tensor([[1, correlation], [correlation, 1]], dtype=F64)] * 2)
    settings = {"dtype": F64, "entropy": 0, "dt": 0.1, "t1": 0.2}
    return kind(size=SHAPE, hurst=hurst, correlation=correlation, **settings), kind(size=(2, 4), **flat, **settings)


def outcome(sde, y0, bm, method, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ys = torchrough.rdeint(sde, y0.requires_grad_(), [0, 0.2], bm, method, **options)
        except ValueError as error:
            return None, str(error)
    assert ys.shape == (2, *y0.shape)
    return (ys.flatten(2), gradients(ys, y0)), [str(warning.message) for warning in caught]


def assert_as_flat(pair, g, sde_type="stratonovich", method=None, **options):
    sde, y0 = sde_of("diagonal", sde_type, f=lambda t, y: -y.sin(), g=g), torch.rand(SHAPE, dtype=F64)
    shaped, flat = outcome(sde, y0, pair[0], method, **options), outcome(sde, y0.detach().flatten(1), pair[1], method)
    assert shaped[1] == flat[1]
    assert_close(shaped[0], flat[0], 1e-9)
    return shaped[0]


@pytest.mark.parametrize("hurst", HURSTS, ids=str)
@pytest.mark.parametrize("correlation", [None, 0.5])
@pytest.mark.parametrize("sde_type", ["stratonovich", "ito"])
def test_the_default_method(hurst, correlation, sde_type):
    is_volterra = correlation is not None and isinstance(hurst, list)
    pair = drivers(
        torchrough.VolterraDriver if is_volterra else torchrough.FractionalBrownianInterval, hurst, correlation
    )
    found = [assert_as_flat(pair, g, sde_type, gradient="checkpoint") for g in DIFFUSIONS.values()]
    assert found[0] is not None and (sde_type == "ito" or None not in found)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("hurst", [0.2, 0.5])
def test_every_method(method, hurst):
    pair = drivers(torchrough.FractionalBrownianInterval, hurst, 0.5)
    assert assert_as_flat(pair, DIFFUSIONS["elementwise"], method=method) is not None


@pytest.mark.parametrize("hurst", HURSTS, ids=str)
@pytest.mark.filterwarnings("ignore:.*(converges|too little)")
def test_general_noise_on_a_state_of_several_dimensions(hurst):
    bm, y0, weights = fbm((2, 2), hurst, 1 / 8), torch.rand(SHAPE, dtype=F64), torch.tensor([0.1, -0.05], dtype=F64)
    end = torchrough.rdeint(lambda t, y: y[..., None] * weights, y0, [0, 1], bm)[-1]
    assert_close(end, y0 * (bm(0, 1) @ weights).exp().view(2, 1, 1, 1), 1e-3)


def test_the_ito_lift_of_a_correlated_driver():
    pair = drivers(torchrough.FractionalBrownianInterval, 0.5, 0.5)
    assert_close(*(torchrough.branched_signature(bm, [0, 0.2], 2, ito=True).values for bm in pair))
