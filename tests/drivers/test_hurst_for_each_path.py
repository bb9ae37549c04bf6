"""`hurst` of shape (batch, 1) or (batch, channels)."""

import pickle

import numpy as np
import pytest
import torch
import torchsde
from driver_helpers import sampling_with
from equations import F64, assert_close, fbm, ones, sde_of
from hypothesis import example, given
from hypothesis import strategies as st
from test_sampler_native import WIDTHS, both_ways, native
from volterra_helpers import cells_of

import torchrough

HURSTS = torch.tensor([[0.3, 0.7], [0.5, 0.45], [0.9, 0.5]], dtype=F64)


def singly(hurst, size, use, **options):
    """Each path from a driver of its own."""
    alone = (fbm((1, *size[1:]), row, first_path=i, **options) for i, row in enumerate(hurst))
    return torch.cat([use(bm) for bm in alone], dim=1)


@pytest.mark.native
@WIDTHS
@given(st.integers(1, 300), st.integers(1, 11), st.sampled_from([(), (1,), (3,), (2, 2)]), st.booleans())
@example(1, 1, (), False)
@example(20_000, 2, (1,), False)
def test_path_i_has_the_bits_of_a_driver_with_its_hurst(flags, cells, paths, channels, by_channel):
    random, size = torch.Generator().manual_seed(cells), (paths, *channels)
    hurst = torch.rand(paths, size[-1] if by_channel and channels else 1, dtype=F64, generator=random).requires_grad_()

    def with_gradient(values):
        return values, torch.autograd.grad(values.sum(), hurst)[0]

    fast, plain = both_ways(lambda: with_gradient(cells_of(fbm(size, hurst, dt=1 / cells))), flags)
    assert all(map(torch.equal, fast, plain))
    with sampling_with(native(flags)), torch.no_grad():
        assert torch.equal(cells_of(fbm(size, hurst, dt=1 / cells)), singly(hurst, size, cells_of, dt=1 / cells))
    with sampling_with(native(flags)):
        assert_close(fast, with_gradient(singly(hurst, size, cells_of, dt=1 / cells)), 1e-11)


@pytest.mark.native
def test_long_paths():
    with sampling_with(native()):
        assert torch.equal(
            cells_of(fbm((3, 2), HURSTS, 1e-5))[:, ::2], singly(HURSTS, (3, 2), cells_of, dt=1e-5)[:, ::2]
        )


def test_the_variance_of_each_path_follows_its_hurst():
    hurst = torch.linspace(0.02, 0.7, 40, dtype=F64)[:, None]
    cells = cells_of(fbm((40, 8), hurst, dt=1 / 512))
    estimate = cells.square().mean((0, 2)).log() / (2 * np.log(1 / 512))
    assert_close(estimate, hurst[:, 0], 0.01, rtol=0)


@pytest.mark.parametrize("columns", [1, 2])
def test_gradcheck(columns):
    def end(hurst):
        return torchrough.rdeint(lambda t, y: y.sin(), ones(3, 2), [0, 1], fbm((3, 2), hurst, dt=0.25))

    assert torch.autograd.gradcheck(end, HURSTS[:, :columns].clone().requires_grad_(), check_forward_ad=True)


@pytest.mark.parametrize(
    "use",
    [
        lambda bm: torchrough.rdeint(lambda t, y: y.cos(), ones(*bm.shape), [0, 0.5, 1], bm, "heun3", 1 / 8),
        lambda bm: torchrough.rdeint(lambda t, y: y.cos(), ones(*bm.shape), [1, 0], bm, "taylor2", 1 / 4),
        lambda bm: torchrough.signature(bm, [0, 0.5, 1], 2),
        lambda bm: pickle.loads(pickle.dumps(bm))(0.25, 0.5)[None],
    ],
)
def test_solves_lifts_and_copies(use):
    assert_close(use(fbm((3, 2), HURSTS, dt=1 / 8)), singly(HURSTS, (3, 2), use, dt=1 / 8))


def test_a_correlation_needs_equal_indices_on_every_path():
    options = {"dt": 0.25, "correlation": 0.6}
    assert_close(cells_of(fbm((3, 2), HURSTS[:, :1], **options)), singly(HURSTS[:, :1], (3, 2), cells_of, **options))
    with pytest.raises(ValueError, match=r"0\.7 and 0\.6 differ"):
        fbm((2, 2), [[0.3, 0.3], [0.7, 0.6]], **options)


def test_the_ito_rules_hold_for_every_path():
    def solve(hurst, g=lambda t, y: y):
        sde = sde_of("diagonal", "ito", f=lambda t, y: 0 * y, g=g)
        return torchsde.sdeint(sde, ones(2, 2), [0, 1], fbm((2, 2), hurst, dt=0.25), "euler", 0.25)

    def first_alone(t, y):
        return torch.stack([y[:, 0], torch.ones_like(y[:, 1])], dim=1)

    assert_close(solve([[0.5], [0.5]]), solve(0.5))
    assert_close(solve([[0.5, 0.2], [0.5, 0.5]], first_alone)[:, 1], solve(0.5, first_alone)[:, 1])
    for hurst in ([[0.5], [0.7]], [[0.5, 0.3], [0.3, 0.5]], [[0.5, 0.5], [0.5, 0.7]]):
        with pytest.raises(ValueError, match="Itô integral has no meaning"):
            solve(hurst)


def test_defaults_and_warnings_follow_the_roughest_path():
    def additive(hurst):
        return torchrough.rdeint(
            lambda t, y: 1 + 0 * t * ones(2, 1), ones(2, 1), [0, 1], fbm((2, 1), hurst, 0.1), drift=lambda t, y: y.sin()
        )

    assert_close(additive([[0.8], [0.1]])[:, 1], additive(0.1)[:, 1])
    with pytest.warns(UserWarning, match=r"H = 0\.2"):
        torchrough.rdeint(lambda t, y: y.sin(), ones(2, 1), [0, 1], fbm((2, 1), [[0.8], [0.2]], 0.1))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda bm: bm.refine(2), "cannot be refined.*dt=0.125"),
        (lambda bm: bm(0.0, 0.3), "t=0.3 is not on it"),
        (lambda bm: torchrough.rdeint(lambda t, y: y, ones(3, 2), [0, 0.3], bm), "t=0.3 is not on it"),
        (lambda bm: torchrough.rdeint(lambda t, y: y, ones(3, 2), [0, 1], bm, dt=0.1), "cannot be refined"),
        (lambda bm: torchrough.monte_carlo(cells_of, bm, 10), "no paths beyond its batch"),
        (lambda bm: fbm((3, 2), HURSTS, levy_area_approximation="matched"), "no matched areas"),
        (lambda bm: fbm((3, 2), HURSTS[:, 0]), r"\(3, 1\) or \(3, 2\): write `hurst\[:, None\]`"),
        (lambda bm: fbm((4, 2), HURSTS), r"has shape \(3, 2\).*\(4, 1\) or \(4, 2\)\."),
        (lambda bm: fbm((3, 2), 2 * HURSTS), "but got 1.4"),
        (lambda bm: torchrough.VolterraDriver(size=(3, 2), hurst=HURSTS), "Only a batched FractionalBrownianInterval"),
        (
            lambda bm: torchsde.sdeint(
                sde_of("diagonal", **dict.fromkeys("fgh", lambda t, y: y)), ones(3, 2), [0, 1], bm, dt=0.25, logqp=True
            ),
            "logqp=True cannot take",
        ),
    ],
)
def test_refusals_leave_the_driver_alone(use, message):
    bm = fbm((3, 2), HURSTS, dt=0.25)
    with pytest.raises(ValueError, match=message):
        use(bm)
    assert torch.equal(cells_of(bm), cells_of(fbm((3, 2), HURSTS, dt=0.25)))
