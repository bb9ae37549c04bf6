"""Bad input, limits and failed calls."""

import tracemalloc

import numpy as np
import pytest
import torch
from driver_helpers import KINDS, gaussian, make, small_fbm
from equations import assert_close, fbm

from torchrough.drivers.fbm.points import Points
from torchrough.drivers.fbm.sample import Sample


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"hurst": value}, f"hurst.*{value}") for value in (0.0, 1.0, -0.2, float("nan"), None)],
        ({"hurst": [0.2, 0.3, 0.4]}, r"2 channel.*\(3,\)"),
        ({"dt": 0}, "dt.*positive"),
        ({"dt": float("inf")}, "dt.*finite"),
        ({"t0": 2.0}, "t0=2.0"),
        ({"t0": 1e15, "t1": 1e15 + 1, "dt": 1e-3}, "cannot tell"),
        ({"size": None}, "size.*None"),
        ({"size": (0, 2)}, r"size\[0\]"),
        ({"dtype": torch.float16}, "float16"),
        ({"entropy": -1}, "entropy.*-1"),
        ({"first_path": 1.5}, r"first_path.*1\.5"),
        ({"levy_area_approximation": "exact"}, "davie.*exact"),
        ({"correlation": 1.5}, r"\[-1, 1\].*1\.5"),
        ({"correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"correlation": -0.9, "size": (1, 3)}, "indefinite"),
        ({"correlation": 0.5, "size": (4, 1)}, "two or more"),
        ({"correlation": 0.5, "hurst": [0.2, 0.3]}, "0.2 and 0.3 differ"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        bm = small_fbm(**options)
        bm(bm.t0, bm.t1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda bm: bm(0.75, 0.25), "ta=0.75"),
        (lambda bm: bm(0.0, 1.001), r"1\.001.*\[0\.0, 1\.0\]"),
        (lambda bm: bm(0.0, float("nan")), "finite"),
        (lambda bm: bm(torch.zeros(2), 1.0), "0-d"),
        (lambda bm: bm(torch.tensor(0.5, requires_grad=True)), "detach"),
        (lambda bm: bm.increments([0, 0.5, 0.25, 1]), r"ts\[1\] = 0.5"),
        (lambda bm: bm.increments([[0, 1]]), "1-d"),
        (lambda bm: bm.increments([]), "1-d"),
        (lambda bm: bm.to(dtype=torch.int64), "int64"),
    ],
)
def test_bad_calls(kind, call, message):
    with pytest.raises(ValueError, match=message):
        call(make(kind))


def test_a_query_before_the_span_names_it():
    with pytest.raises(ValueError, match=r"\[0\.3, 500\.0\]"):
        small_fbm(t0=0.3, t1=500.0)(0.0, 1.0)


def test_a_timestamp_just_past_the_span_is_no_rounding_error():
    bm = small_fbm(t0=1.7e9, t1=1.7e9 + 100, dt=0.1)
    assert_close(bm(np.nextafter(bm.t1, np.inf)), bm(bm.t1), 0)
    with pytest.raises(ValueError, match="outside"):
        bm(bm.t1 + 0.05)


@pytest.mark.parametrize("factor", [0, 2.0, True])
def test_bad_factor(factor):
    with pytest.raises(ValueError, match="factor"):
        small_fbm().refine(factor)


def with_points_that_become_nodes():
    bm = fbm((1, 1), 0.3, dt=1 / 8)
    bm.increments(np.arange(1, 200, 2) / 256)
    return bm


@pytest.mark.parametrize(
    "request_too_much",
    [
        lambda: small_fbm(dt=1e-12),
        lambda: fbm((10**6, 10), 0.3, dt=1e-4),
        lambda: small_fbm().refine(10**9),
        lambda: small_fbm().increments(np.linspace(0, 1, 5000)),
        lambda: fbm((1, 1), 0.3, dt=1e-5).increments(np.linspace(0, 1, 4000)),
        lambda: with_points_that_become_nodes().refine(2**21),
        lambda: gaussian(dt=1e-5),
        lambda: gaussian(size=(10**9, 2)),
    ],
)
def test_limits_are_refused_before_allocating(request_too_much):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"the limit is [\d,]+\. (Use|Make)"):
            request_too_much()
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("call", "owner", "name"),
    [
        (lambda bm: bm(0.2, 0.6), Points, "drawn"),
        (lambda bm: bm.refine(4), Sample, "_pass_points_to"),
        (lambda bm: bm.increments(np.linspace(0, 1, 33)), Sample, "_refined"),
    ],
)
def test_an_interrupted_call_leaves_the_same_path(call, owner, name, monkeypatch):
    bm, twin = small_fbm(), small_fbm()
    for t in (0.3, 0.31, 0.32, 0.33, 0.34, 0.35, 0.36):  # one at a time, which leaves spare rows to write in
        assert_close(bm(t), twin(t), 0)
    original = getattr(owner, name)

    def interrupted(*args):
        original(*args)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, interrupted)
        call(bm)
    assert len(bm.grid) == 9
    ts = [0, 0.25, 0.3, 0.45, 0.6, 1]
    assert_close(bm.increments(ts), twin.increments(ts), 0)


def test_a_refused_call_does_not_fix_the_grid():
    bm = small_fbm(dt=None)
    with pytest.raises(ValueError, match="off the driver's grid"):
        bm.increments(np.linspace(0, 1, 6000) ** 2)
    assert bm.grid is None
