"""The φ-functions, against 80 digits and against SciPy."""

import mpmath
import numpy as np
import pytest
import torch
from equations import F64, assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from torchrough.stiff.phi import elementwise_flow, matrix_flow

SIZES = [10.0**power for power in range(-12, 7)] + [0.5, 0.999, 1.001, 30.0]
ARGUMENTS = [-x for x in SIZES] + [x for x in SIZES if x < 100]


def exact(z, derivative=0):
    with mpmath.workdps(80):
        functions = mpmath.exp, lambda x: mpmath.expm1(x) / x, lambda x: (mpmath.expm1(x) - x) / x**2
        return [complex(mpmath.diff(function, mpmath.mpmathify(z), derivative)) for function in functions]


def elementwise(z):
    flow = elementwise_flow(z, 1.0)
    return torch.stack([flow.keep + flow.change, flow.first, flow.second], dim=1)


def by_matrix(z):
    flow = matrix_flow(z.diag()[None], 1.0)
    return torch.stack([flow.keep[0] + flow.change[0].diag(), flow.first[0].diag(), flow.second[0].diag()], dim=1)


@pytest.mark.parametrize("functions", [elementwise, by_matrix])
@pytest.mark.parametrize("derivative", [0, 1])
def test_all_sizes_at_once_keep_their_digits(functions, derivative):
    z = torch.tensor(ARGUMENTS, dtype=F64, requires_grad=True)
    found = functions(z)
    if derivative:
        found = torch.stack([torch.autograd.grad(x.sum(), z, retain_graph=True)[0] for x in found.T], dim=1)
    truth = np.array([exact(x, derivative) for x in ARGUMENTS]).real
    assert_close(found, truth, 1e-150 if derivative == 0 else 1e-20, rtol=2e-13)


@given(st.floats(-12, 6), st.floats(0.5, 1.5))
def test_the_left_half_plane(power, angle):
    z = 10**power * np.exp(1j * np.pi * angle)
    assert_close(elementwise(torch.tensor([z]))[0], exact(z), 2e-16 / max(1, abs(z)), rtol=1e-14)


def test_a_tiny_change_is_not_rounded_against_one():
    z = torch.tensor([-1e-12, -1e6], dtype=F64)
    for change in (elementwise_flow(z, 1.0).change, matrix_flow(z.diag()[None], 1.0).change[0].diag()):
        assert change[0].item() == pytest.approx(np.expm1(-1e-12), rel=1e-14, abs=0)


@given(st.integers(0, 2**31), st.floats(-3, 2))
def test_any_matrix(seed, power):
    rng = np.random.default_rng(seed)
    z = 10**power * (rng.normal(size=(4, 4)) - 3 * np.eye(4)) * rng.integers(0, 2, (4, 4))  # often singular
    blocks = np.eye(12, k=4)
    blocks[:4, :4] = z
    truth = linalg.expm(blocks / 3)[:4]
    flow = matrix_flow(torch.from_numpy(z)[None], 1 / 3)
    found = torch.cat([flow.keep[0].diag() + flow.change[0], flow.first[0], flow.second[0]], dim=1)
    assert_close(found, truth, 1e-12 * np.abs(truth).max())
