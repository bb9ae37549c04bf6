import pytest
import torch
from equations import assert_close, fbm, ones, paper_field
from rough_volatility import MOVING, diagonal, driver, left_point, spelt, start, with_rough_coefficient

import torchrough


@pytest.mark.parametrize("spelling", ["diagonal", "general", "f_and_g_prod"])
def test_in_the_kernel(spelling, in_kernel):
    end = torchrough.rdeint(spelt(spelling), start(), [0, 1], driver(), compile=True)[-1]
    assert_close(end, left_point(driver()), 1e-9)


@pytest.mark.parametrize("where", ["late", "far away"])
def test_the_kernel_refuses_too(where, in_kernel):
    with pytest.raises(ValueError, match="only Brownian channels"):
        torchrough.rdeint(
            spelt("diagonal", with_rough_coefficient(MOVING[where])), start(), [0, 1], driver(), compile=True
        )


def test_a_projection_does_not_hide_the_refusal(in_kernel):
    sde = spelt("diagonal", with_rough_coefficient(MOVING["late"]))
    with pytest.raises(ValueError, match="only Brownian channels"):
        torchrough.rdeint(sde, start(), [0, 1], driver(), compile=True, project=lambda t, y: torch.where(y > 0, y, 0))


def test_the_default_for_a_stratonovich_price(in_kernel):
    eager, compiled = (
        torchrough.rdeint(diagonal, start(), [0, 1], driver(kind="fbm"), compile=flag) for flag in (False, True)
    )
    assert_close(compiled, eager, 1e-10)


@pytest.mark.slow
def test_matched_areas(in_kernel):
    bm = fbm((5, 2), 0.3, 1 / 8, levy_area_approximation="matched")
    eager, compiled = (torchrough.rdeint(paper_field, ones(5, 1), [0, 1], bm, compile=flag) for flag in (False, True))
    assert_close(compiled, eager, 1e-8)
