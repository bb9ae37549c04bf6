"""`PathDriver(..., hurst=...)`: a user's own noise solves as the driver that drew it would."""

import pickle
import warnings

import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, fbm, geometric, ones, paper_field, sde_of, start

import torchrough
from torchrough import PathDriver, rdeint


def values_of(bm):
    return torch.nn.functional.pad(bm.increments(bm.grid).cumsum(0).transpose(0, 1), (0, 0, 1, 0))


def own(bm, scale=1):
    return PathDriver(scale * values_of(bm), bm.grid, hurst=bm.hurst)


def outcome(*arguments):
    """The solution or the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ys, error = rdeint(*arguments), None
        except ValueError as refusal:
            ys, error = None, str(refusal)
    return ys, (error, [str(warning.message) for warning in caught])


@pytest.mark.parametrize("hurst", [0.1, 0.3, 0.5, 0.7, [0.2, 0.5]])
@pytest.mark.parametrize("sde_type", ["stratonovich", "ito"])
@pytest.mark.parametrize("noise_type", ["additive", "diagonal", "general"])
@pytest.mark.parametrize("method", [None, "midpoint"])
def test_values_warnings_and_refusals_are_those_of_the_noise(hurst, sde_type, noise_type, method):
    bm = fbm((3, 2), hurst, 1 / 4)
    found, expected = (outcome(Smooth(noise_type, sde_type), start(), [0, 1], x, method) for x in (own(bm), bm))
    assert found[1] == expected[1]
    assert_close(found[0], expected[0])


def test_a_mean_at_small_h_has_no_bias_from_the_stages():
    def f(t, y):
        return torch.stack([0 * y[:, 0], y[:, 0] ** 2], 1)

    def g(t, y):
        return y.new_tensor([[1.0], [0.0]]).expand(len(y), 2, 1)

    end = rdeint(g, 0 * ones(8000, 2), [0, 1], own(fbm((8000, 1), 0.1, 1 / 64)), drift=f)[-1, :, 1]
    assert abs(end.mean() - 1 / 1.2) < 0.025  # without `hurst` it is 0.75


def test_the_ito_error_offers_hurst_first_and_that_works():
    bm = fbm((50, 1), 0.5, 1 / 256)
    with pytest.raises(ValueError, match=r"`PathDriver\(values, ts, hurst=0.5\)`.*Otherwise.*stratonovich"):
        rdeint(geometric("ito"), ones(50, 1), [0, 1], PathDriver(values_of(bm), bm.grid))
    end = rdeint(geometric("ito"), ones(50, 1), [0, 1], PathDriver(values_of(bm), bm.grid, hurst=0.5))[-1]
    assert_close(end, (bm(0, 1) - 0.5).exp(), 0.01)


@pytest.mark.parametrize(
    ("correlations", "cells", "learnt"),
    [([-0.6], 100, False), ([-0.3] * 16, 32, False), ([1], 32, False), ([-0.8, 0.8] * 8, 32, False), ([0], 8, True)],
)
def test_an_ito_integral_is_right_for_any_correlation(correlations, cells, learnt):
    """Of one channel against the other."""
    rho = torch.tensor(correlations, dtype=F64, requires_grad=learnt)[:, None]
    w, z = values_of(bm := fbm((len(rho), 2), 0.5, 1 / cells)).unbind(2)
    v = rho * w + (1 - rho**2).sqrt() * z
    sde = sde_of("diagonal", "ito", f=lambda t, y: 0 * y, g=lambda t, y: torch.stack([y[:, 1], 1 + 0 * y[:, 1]], 1))
    end = rdeint(sde, 0 * ones(len(rho), 2), [0, 1], PathDriver(torch.stack([w, v], 2), bm.grid, hurst=0.5))[-1, :, 0]
    assert_close(end, (v[:, :-1] * w.diff()).sum(1))


def test_a_correlation_that_does_not_matter_costs_no_order():
    bm = fbm((100, 2), 0.5, 1 / 16, correlation=0.7)
    assert_close(*(rdeint(geometric("ito"), ones(100, 2), [0, 1], x) for x in (own(bm), bm)))
    with pytest.raises(ValueError, match="needs independent channels"):
        torchrough.branched_signature(own(bm), [0, 1], 2, ito=True)


def test_correlated_rough_and_brownian_channels_warn_as_their_own_driver_does():
    bm = torchrough.VolterraDriver(0, 1, (200, 2), F64, entropy=0, dt=1 / 16, hurst=[0.3, 0.5], correlation=-0.9)
    with pytest.warns(UserWarning, match="covariation is infinite"):
        rdeint(paper_field, ones(200, 1), [0, 1], own(bm))


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.95, [0.5, 0.95, 0.05, 0.95]])
@pytest.mark.parametrize(("paths", "cells"), [(1, 1), (1, 4), (1, 2048), (300, 8)])
def test_chance_is_taken_for_no_correlation_and_no_scale(hurst, paths, cells):
    for seed in range(5):
        values = values_of(bm := fbm((paths, 4), hurst, 1 / cells, entropy=seed))
        law = PathDriver(torch.cat([values, -values] * 9), bm.grid, hurst=hurst)._driver.law()
        assert law.mixing is None and law.doubt is None


def test_brownian_values_of_another_scale_warn_where_that_matters():
    bm, y0 = own(fbm((100, 2), 0.5, 1 / 16), scale=0.5), ones(100, 2)
    for use in (
        lambda: rdeint(geometric("ito"), y0, [0, 1], bm),
        lambda: torchsde.sdeint(geometric("ito"), y0, [0, 1], bm, "milstein", dt=1 / 16),
        lambda: torchrough.branched_signature(bm, [0, 1], 2, ito=True),
        lambda: torchsde.sdeint(Smooth("general"), y0, [0, 1], bm, "heun3", dt=1 / 16, logqp=True),
    ):
        with pytest.warns(UserWarning, match=r"standard Brownian motion.*variance 0\.2\d"):
            use()
    by_euler = torchsde.sdeint(geometric("ito"), y0, [0, 1], bm, "euler", dt=1 / 16)[-1]
    assert_close(by_euler, (1 + bm.increments(bm.grid)).prod(0))
    assert_close(rdeint(geometric(), y0, [0, 1], bm)[-1], bm(0, 1).exp(), 1e-2)


def test_a_time_off_the_grid_is_refused():
    exact = fbm((2, 1), 0.7, 0.1)
    bm = pickle.loads(pickle.dumps(PathDriver(values_of(exact), torch.linspace(0, 1, 11), hurst=0.7)))
    for use in (
        lambda: bm(0, 0.25),
        lambda: torchrough.signature(bm, [0, 0.25], 2),
        lambda: rdeint(geometric(), ones(2, 1), [0, 0.25], bm),
        lambda: rdeint(geometric(), ones(2, 1), [0, 1], bm, dt=0.05),
        lambda: torchsde.sdeint(geometric(), ones(2, 1), [0, 1], bm, "midpoint"),
    ):
        with pytest.raises(ValueError, match="`hurst` is known only on its grid"):
            use()
    found, expected = (torchsde.sdeint(geometric(), ones(2, 1), [0, 0.3, 1], x, "midpoint", 0.1) for x in (bm, exact))
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize(
    ("values", "hurst", "message"),
    [
        (ones(1, 3, 2), 1.0, "between 0 and 1"),
        (ones(1, 3, 2), [0.5] * 3, "2 channel"),
        (ones(1, 3, 2), torch.tensor(0.5, requires_grad=True), "detach"),
        ([ones(3, 2), ones(2, 2)], 0.5, "missing values or series of unequal length"),
    ],
)
def test_bad_declarations(values, hurst, message):
    with pytest.raises(ValueError, match=message):
        PathDriver(values, hurst=hurst)
