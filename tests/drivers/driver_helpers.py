"""Small drivers, and the truth that they are compared with."""

from contextlib import contextmanager
from unittest import mock

import mpmath
import numpy as np
import torch
from equations import F64, assert_close, fbm

import torchrough
from torchrough.drivers.sampler import circulant, library, white
from torchrough.drivers.sampler.keys import Keys
from torchrough.drivers.streams import Streams

KINDS = ("fbm", "gaussian", "path")


def small_fbm(t0=0.0, t1=1.0, **options):
    """With the size and the grid of `gaussian` and `path`."""
    return fbm(t0=t0, t1=t1, **{"size": (3, 2), "hurst": 0.3, "dt": (t1 - t0) / 8, **options})


def gaussian(covariance=torch.minimum, size=(3, 2), t0=0.0, t1=1.0, **options):
    options = {"dtype": F64, "entropy": 7, "dt": (t1 - t0) / 8, **options}
    return torchrough.GaussianDriver(covariance, t0, t1, size, **options)


def path(**options):
    values = np.random.default_rng(7).standard_normal((3, 9, 2))
    return torchrough.PathDriver(values, np.linspace(0, 1, 9), **options)


def make(kind, **options):
    return {"fbm": small_fbm, "gaussian": gaussian, "path": path}[kind](**options)


@contextmanager
def unit_normals():
    """Give path i the i-th unit vector for all its normals. Summing products over paths then gives the
    exact covariance, since a sample is linear in its normals. A stream that is used twice shows up too."""
    offsets, used = {}, 0

    def first_path_of(key, count, paths):
        nonlocal used
        if key not in offsets:
            offsets[key], used = used, used + count
        assert used <= paths, f"the test needs at least {used} paths"
        return offsets[key]

    def for_each_block(self, key, length, use):
        count = length * self.channels
        normals = np.eye(self.paths, count, -first_path_of(key, count, self.paths))
        use(slice(None), normals.reshape(self.paths, self.channels, length))

    # The sampler adds a row's key to a series' key. With these, the sum is 0 just where the normal is 1.
    def make_keys(self, streams):
        self.streams, self.shape = streams, (streams.paths, streams.channels)
        self.series = (np.arange(streams.channels) - np.arange(streams.paths)[:, None]).astype(np.uint64)

    def rows(self, start, stop):
        batch = self.streams
        first = first_path_of(batch.entropy, stop * batch.channels, batch.paths)
        return (first + np.arange(start, stop) * batch.channels).astype(np.uint64)

    def ziggurat(counters):
        return (counters == 0).astype(float)

    with (
        mock.patch.object(Streams, "for_each_block", for_each_block),
        mock.patch.multiple(Keys, __init__=make_keys, rows=rows),
        mock.patch.object(white, "ziggurat", ziggurat),
        mock.patch.object(circulant, "ziggurat", ziggurat),
        sampling_with(None),
    ):
        yield


def sampling_with(native):
    """Draw with this native library, or with the twin if it is None."""
    return mock.patch.object(library, "for_draw", lambda normals: native)


def fbm_covariance(hurst, intervals):
    """Of the increments over the intervals, by the textbook formula in 60 digits."""
    with mpmath.workdps(60):
        times = {float(t) for interval in intervals for t in interval}
        power = {(s, t): abs(mpmath.mpf(s) - t) ** (2 * hurst) for s in times for t in times}
        rows = [
            [float(power[a, d] + power[b, c] - power[a, c] - power[b, d]) / 2 for c, d in intervals]
            for a, b in intervals
        ]
    return torch.tensor(rows, dtype=F64)


def assert_fbm_law(increments, hurst, intervals, tolerance=1e-10):
    """`increments` is (intervals, paths) under `unit_normals`. Errors are relative to each one's own size."""
    expected = fbm_covariance(hurst, intervals)
    scale = expected.diagonal().sqrt()
    assert_close((increments @ increments.T - expected) / scale / scale[:, None], 0 * expected, tolerance, rtol=0)
