import pytest
import torch
from equations import F64, assert_close, fbm, paper_field
from scheme_helpers import Y0, f, g, grid, path_of, timed_fields

from torchrough import PathDriver, branched_signature, rdeint
from torchrough.trees import b_series

ONE = torch.ones((), dtype=F64)


@pytest.mark.parametrize("depth", [2, 3])
def test_one_segment_gives_the_simplified_milstein_scheme(depth):
    dx, y = torch.randn(2, 2, dtype=F64), Y0[:, :1]
    v = dx[:, :1] * y.cos() + dx[:, 1:] * y.sin()
    slope = dx[:, 1:] * y.cos() - dx[:, :1] * y.sin()
    expected = y + v + slope * v / 2 + (depth == 3) * (slope**2 * v - v**3) / 6
    found = rdeint(paper_field, y, [0, 1], PathDriver(torch.stack([0 * dx, dx], 1)), f"taylor{depth}")[-1]
    assert_close(found, expected, 1e-11, rtol=0)


@pytest.mark.parametrize("depth", [2, 3])
def test_a_step_is_the_b_series_with_time_as_a_channel(depth):
    ts, values = 1 + grid(4, 0.5), torch.randn(1, 5, 2, dtype=F64)
    lift = branched_signature(PathDriver(torch.cat([values, ts[None, :, None]], 2)), [0, 4], depth)
    expected = b_series(timed_fields, torch.cat([Y0[0], ts[:1]]), lift.values[0, 0], lift.trees)
    found = rdeint(g, Y0[:1], [1, 1.5], PathDriver(values, ts), f"taylor{depth}", 0.5, drift=f)[-1, 0]
    assert_close(found, expected[:2], 1e-11, rtol=0)


@pytest.mark.parametrize("depth", [2, 3])
def test_a_step_with_the_ito_lift_is_its_b_series(depth):
    bm = fbm((2, 2), 0.5, dt=0.25 / 16, t1=0.25, entropy=0, correlation=0.4)
    lift = branched_signature(bm, [0, 0.25], depth, ito=True)
    end = rdeint(lambda t, y: g(ONE, y), Y0, [0, 0.25], bm, f"taylor{depth}", 0.25, lift=lift)[-1]
    assert_close(end, b_series(lambda y: g(ONE, y), Y0, lift.values[0], lift.trees), 1e-11, rtol=0)


@pytest.mark.parametrize(("depth", "tolerance"), [(2, 5e-3), (3, 5e-4)])
def test_the_ito_lift_gives_the_ito_solution(depth, tolerance):
    bm, ts, y0 = fbm((4, 1), 0.5, dt=0.25 / 64, t1=0.25, entropy=0), grid(4), torch.ones(4, 1, dtype=F64)
    ys = rdeint(lambda t, y: y, y0, ts, bm, f"taylor{depth}", lift=lambda ts: branched_signature(bm, ts, 3, ito=True))
    assert_close(ys, (path_of(bm, ts) - ts[:, None, None] / 2).exp(), tolerance, rtol=0)


def test_the_ito_lift_agrees_with_the_corrected_drift():
    class Ito:
        sde_type, noise_type = "ito", "general"
        f, g = staticmethod(f), staticmethod(g)

    bm = fbm((2, 2), 0.5, dt=1 / 16 / 64, t1=1 / 16, entropy=0)
    lift = branched_signature(bm, grid(8, 1 / 16), 3, ito=True)
    ys = rdeint(g, Y0, [0, 1 / 16], bm, "taylor3", 1 / 128, drift=f, lift=lift)
    assert_close(ys, rdeint(Ito(), Y0, [0, 1 / 16], bm, "heun3"), 3e-4, rtol=0)


def test_a_lift_of_something_else_is_refused():
    bm = fbm((2, 2), dt=0.25 / 8, t1=0.25, entropy=0)
    other = fbm((2, 2), dt=0.25 / 8, t1=0.25, entropy=0, first_path=2)
    for lift, ts, message in [
        (branched_signature(bm, grid(8), 2), grid(1), "depth=3"),
        (branched_signature(bm, grid(4), 3), grid(1), "one row for each window"),
        (branched_signature(other, grid(8), 3), grid(1), "not over this driver"),
        (branched_signature(bm.to(torch.float32), grid(8), 3), grid(1), "float32"),
        (branched_signature(bm, grid(8), 3), grid(1).flip(0), "forwards only"),
    ]:
        with pytest.raises(ValueError, match=message):
            rdeint(g, Y0, ts, bm, "taylor3", lift=lift)
