"""The elementary functions against mpmath and the C library, over their whole range."""

import functools
import math

import mpmath
import numpy as np
import pytest
import scipy.special
import torch
from native_helpers import DTYPES, VARIANTS, apply, special_values, ulps

# The most ulps by which each may err.
UNARY = {"sin": 2.5, "cos": 2.5, "tan": 4, "asin": 3.5, "acos": 3.5, "atan": 2.5, "exp": 1.5, "exp2": 1.5, "expm1": 2.5}
UNARY |= {"log": 1.5, "log2": 0.6, "log10": 0.6, "log1p": 2, "sinh": 3, "cosh": 2, "tanh": 3.5, "asinh": 3, "acosh": 3}
UNARY |= {"atanh": 3, "erf": 2, "erfc": 5, "sqrt": 0.5, "floor": 0, "ceil": 0, "trunc": 0, "round": 0}
BINARY = {"pow": 1.1, "atan2": 3, "hypot": 1.5, "fmod": 0}
LIMITS = UNARY | BINARY
EXPRESSIONS = [f"math::{name}(a)" for name in UNARY] + [f"math::{name}(a, b)" for name in BINARY]
IN_MPMATH = {"exp2": lambda x: 2**x, "log2": lambda x: mpmath.log(x, 2), "pow": mpmath.power}
IN_NUMPY = {"pow": np.float_power, "erf": scipy.special.erf, "erfc": np.vectorize(math.erfc)}

each_build = pytest.mark.parametrize(
    ("variant", "dtype"), [(variant, dtype) for variant in VARIANTS for dtype in DTYPES]
)


def native(name, *inputs, variant="native"):
    return apply(EXPRESSIONS, list(LIMITS).index(name), *inputs, variant=variant)


def library(name, *inputs):
    function = IN_NUMPY.get(name) or getattr(np, f"arc{name[1:]}" if name.startswith("a") else name)
    with np.errstate(all="ignore"):
        return torch.from_numpy(function(*(x.double().numpy() for x in inputs)))


def arguments(name, dtype, count):
    """Random ones of every size, and more where a function changes its method or loses digits."""
    generator, info = torch.Generator().manual_seed(count), torch.finfo(dtype)
    least, most = math.log(info.tiny * info.eps), math.log(info.max)

    def uniform(low, high):
        return low + (high - low) * torch.rand(count, dtype=torch.float64, generator=generator)

    def sized(low, high):
        return uniform(low, high).exp() * uniform(-1, 1).sign()

    near_one = 1 + sized(math.log(info.eps), 0)
    kinds = [sized(least, most), sized(-10, 25), uniform(-1, 1), uniform(-4, 4), uniform(-30, 30), near_one, -near_one]
    kinds += [uniform(1.5 * least, 1.5 * most), sized(0, 22).round() * (math.pi / 2), sized(0, 40).round() / 2]
    x = torch.cat(kinds).to(dtype)
    if name in UNARY:
        return [x]
    y = x[torch.randperm(len(x), generator=generator)]
    if name == "pow":  # results of every size
        y = torch.cat([uniform(least, most) for _ in kinds]).to(dtype) / x.abs().log()
        y = torch.where(x < 0, y.round(), y)
    return [x, y]


@functools.cache
def exact_values(name):
    """Arguments in float64, and the results as sums of two numbers."""
    inputs = arguments(name, torch.float64, 25)
    rough = library(name, *inputs)
    usual = rough.isfinite() & (rough != 0) & torch.stack(inputs).isfinite().all(0)
    if name in ("erf", "erfc", "tanh", "expm1"):  # mpmath overflows on the way to their limits
        usual &= inputs[0].abs() < 1e3
    inputs, function = [x[usual] for x in inputs], IN_MPMATH.get(name) or getattr(mpmath, name)
    with mpmath.workdps(40):
        values = [function(*map(mpmath.mpf, row)) for row in torch.stack(inputs, 1).tolist()]
        return inputs, *torch.tensor([(float(v), float(v - float(v))) for v in values], dtype=torch.float64).T


def assert_within(errors, limit, name, inputs):
    assert errors.max() <= limit, (name, [x[errors.argmax()].item() for x in inputs])


@pytest.mark.parametrize("variant", VARIANTS)
def test_float64_against_mpmath(variant):
    for name in (name for name, limit in LIMITS.items() if limit):
        inputs, exact, rest = exact_values(name)
        assert len(exact) > 40
        assert_within(ulps(native(name, *inputs, variant=variant), exact, rest), LIMITS[name], name, inputs)


@each_build
def test_whole_range_against_the_c_library(variant, dtype):
    for name, limit in LIMITS.items():
        inputs = arguments(name, dtype, 2001)
        own_error = 3 if dtype == torch.float64 and limit > 0.5 else 1e-6
        errors = ulps(native(name, *inputs, variant=variant), library(name, *inputs))
        assert_within(errors, limit + own_error, name, inputs)


@each_build
def test_special_values(variant, dtype):
    values = special_values(dtype)
    for name, limit in LIMITS.items():
        inputs = [values] if name in UNARY else torch.cartesian_prod(values, values).T
        errors = ulps(native(name, *inputs, variant=variant), library(name, *inputs))
        assert_within(errors, limit and limit + 1, name, inputs)


@each_build
def test_a_lane_does_not_depend_on_its_neighbours(variant, dtype):
    for name in LIMITS:
        inputs = arguments(name, dtype, 101)
        order = torch.randperm(len(inputs[0]))
        shuffled = native(name, *(x[order] for x in inputs), variant=variant)
        assert_within(ulps(shuffled, native(name, *inputs, variant=variant)[order]), 0, name, inputs)


@each_build
def test_whole_answers_are_exact_and_bounds_hold(variant, dtype):
    """Users take the floor of a logarithm, and the root of 1 - tanh²."""

    def of(name, *inputs):
        return native(name, *(torch.as_tensor(x, dtype=dtype) for x in inputs), variant=variant)

    pairs = [(base, power) for base in range(-15, 16) for power in range(7)]
    assert of("pow", *zip(*pairs, strict=True)).tolist() == [base**power for base, power in pairs]
    assert of("log10", [10.0**power for power in range(11)]).tolist() == list(range(11))
    assert of("log2", of("exp2", range(-140, 128))).tolist() == list(range(-140, 128))
    assert [of(name, [0]).item() for name in ("cos", "exp", "cosh", "erfc")] == [1] * 4
    (x,) = arguments("sin", dtype, 2001)
    for name in ("sin", "cos", "tanh", "erf"):
        assert of(name, x).abs().max() == 1
    assert (of("tanh", x[x > 20]) == 1).all() and (of("erf", x[x > 6]) == 1).all()
