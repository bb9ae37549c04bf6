import pytest
import torchsde
from equations import fbm

from torchrough import branched_signature, log_signature, rough_distance, signature

LIFTS = [signature, log_signature, branched_signature]


@pytest.mark.parametrize("lift", LIFTS)
@pytest.mark.parametrize(("channels", "depth"), [(2, 30), (1, 30), (100, 5), (2, 10**9)])
def test_a_depth_out_of_reach_is_refused_before_anything_is_drawn(lift, channels, depth, monkeypatch):
    bm = fbm((1, channels), dt=1 / 64, entropy=0)
    monkeypatch.setattr(bm._driver, "query", None)
    with pytest.raises(ValueError, match=r"This needs .* the limit is"):
        lift(bm, [0, 1], depth)


@pytest.mark.parametrize("lift", LIFTS)
@pytest.mark.parametrize(
    ("ts", "depth", "message"),
    [([0, 1], 0, "depth"), ([0, 1], 2.0, "depth"), ([0.5], 2, "two ends"), ([0, 1, 0.5], 2, "strictly")],
)
def test_bad_arguments(lift, ts, depth, message):
    with pytest.raises(ValueError, match=message):
        lift(fbm((3, 2), dt=1 / 64, entropy=0), ts, depth)


def test_other_drivers_and_back_ends():
    with pytest.raises(ValueError, match="needs a torchrough driver"):
        signature(torchsde.BrownianInterval(size=(1, 2)), [0, 1], 2)
    with pytest.raises(ValueError, match="pysiglib"):
        signature(fbm((3, 2), dt=1 / 64, entropy=0), [0, 1], 2, backend="iisignature")


@pytest.mark.parametrize("depth", [1, 2])
def test_only_brownian_motion_on_rising_times_has_an_ito_lift(depth):
    with pytest.raises(ValueError, match="Only Brownian motion"):
        branched_signature(fbm((3, 2), dt=1 / 64, entropy=0), [0, 1], depth, ito=True)
    with pytest.raises(ValueError, match="Itô lift needs rising times"):
        branched_signature(fbm((3, 2), 0.5, dt=1 / 64, entropy=0), [1, 0], depth, ito=True)


def test_rough_distance_checks_its_lifts():
    x = branched_signature(fbm((3, 2), dt=1 / 64, entropy=0), [0, 1], 2)
    for y, ts, alpha, message in [
        (x, [0, 1], 0.3, "depth=3"),
        (x, [0, 1], 1.5, "alpha"),
        (x, [0, 0.5, 1], 0.4, "one row for each window"),
        (x.values, [0, 1], 0.4, "result of `branched_signature`"),
        (branched_signature(fbm((1, 2), dt=1 / 64, entropy=0), [0, 1], 2), [0, 1], 0.4, "one batch"),
    ]:
        with pytest.raises(ValueError, match=message):
            rough_distance(x, y, ts, alpha)
