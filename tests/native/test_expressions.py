"""Each expression against the ATen operation that it stands for."""

import numpy as np
import pytest
import torch
from native_helpers import DTYPES, apply, special_values, ulps

from torchrough.native import expressions
from torchrough.native.expressions import expression

NAN, INF = torch.nan, torch.inf
UNARY = "abs sign neg reciprocal round relu hardtanh leaky_relu elu softplus silu gelu isnan isinf signbit logical_not"
BINARY = "add sub rsub mul div pow atan2 copysign fmod hypot floor_divide remainder maximum minimum fmax fmin clamp_min"
BINARY += " clamp_max eq ne lt le gt ge logical_and logical_or logical_xor"
ON_TRUTHS = "add mul maximum minimum fmax fmin eq lt div bitwise_and bitwise_or bitwise_xor"
# The variables a, b and c are real, and p and q are truth values.
CASES = [
    *((name, ("a",), {}) for name in f"{UNARY} {expressions._ELEMENTARY}".split()),
    *((name, ("a", "b"), {}) for name in BINARY.split()),
    *((name, ("p", "q"), {}) for name in ON_TRUTHS.split()),
    *(("pow", ("a", exponent), {}) for exponent in (-2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, 5, 1.5)),
    *(("pow", (base, "a"), {}) for base in (1, 2.5)),
    *((name, ("a", "b"), {"alpha": -2}) for name in ("add", "sub", "rsub")),
    *(("div", ("a", "b"), {"rounding_mode": mode}) for mode in (None, "trunc", "floor")),
    *(("round", ("a",), {"decimals": decimals}) for decimals in (1, -1)),
    *(("clamp", ("a", *ends), {}) for ends in (("b", "c"), (None, 0.5), (-INF, INF), (2, 1), (NAN, 1))),
    *(("_to_copy", (x,), {"dtype": dtype}) for x, dtype in (("a", torch.bool), ("p", torch.float32))),
    *((name, ("a", 0.1), {}) for name in ("gt", "eq", "remainder", "floor_divide", "rsub")),
    ("copysign", ("a", -0.0), {}),
    ("mul", ("a", np.float32(0.25)), {}),
    ("mul", ("a", 0), {}),
    ("mul", ("p", "a"), {}),
    ("mul", ("p", 0.5), {}),
    ("add", ("p", True), {}),
    ("add", ("p", "q"), {"alpha": False}),
    ("bitwise_not", ("p",), {}),
    ("where", ("p", "b", "c"), {}),
    ("where", ("p", "q", "p"), {}),
    ("lerp", ("a", "b", "c"), {}),
    ("gelu", ("a",), {"approximate": "tanh"}),
    ("elu", ("a", 1.5, 0.5, 2), {}),
    ("leaky_relu", ("a", 0.2), {}),
    ("hardtanh", ("a", 0, 6), {}),
    ("softplus", ("a", -2, 3), {}),
]
ROUNDED = {*expressions._ELEMENTARY.split(), "pow", "atan2", "hypot", "elu", "softplus", "silu"}
ROUNDED -= {"floor", "ceil", "trunc"}
# Between 0 and -0, ATen's choice depends on the entry's place in the tensor.
EITHER_ZERO = {"maximum", "minimum", "fmax", "fmin", "clamp", "clamp_min", "clamp_max", "hardtanh", "relu"}


def eager(name, args, kwargs, a, b, c):
    """On strided tensors, as ATen's vectorised loops overflow sooner than its plain ones in sinh, cosh and fmod."""
    tensors = {"a": a, "b": b, "c": c, "p": a > 0, "q": b > 0}
    strided = {key: torch.stack([x, x], 1)[:, 0] for key, x in tensors.items()}
    return getattr(torch.ops.aten, name)(*(strided.get(x, x) if isinstance(x, str) else x for x in args), **kwargs)


def spelled(name, args, kwargs):
    dtype = eager(name, args, kwargs, *torch.ones(3, 1)).dtype
    truths = {"p": "aten::truth(a > 0)", "q": "aten::truth(b > 0)"}
    return expression(name, dtype, tuple(truths.get(x, x) if isinstance(x, str) else x for x in args), kwargs)


@pytest.mark.parametrize("dtype", DTYPES)
def test_each_expression_means_what_aten_does(dtype):
    texts, values = [spelled(*case) for case in CASES], special_values(dtype)
    tenths = torch.randint(-40, 40, (501, 3)).to(dtype) / 10
    inputs = torch.cat(
        [torch.cartesian_prod(values, values, values[::4]), 4 * torch.randn(500, 3, dtype=dtype), tenths]
    ).T
    wrong = []
    for which, (name, args, kwargs) in enumerate(CASES):
        found, expected = apply(texts, which, *inputs), eager(name, args, kwargs, *inputs).to(dtype)
        if name in EITHER_ZERO:
            found, expected = found + 0.0, expected + 0.0
        right = ulps(found, expected) <= (6 if name in ROUNDED else 0)
        if name == "log1p":  # ATen loses the least subnormal number
            right |= (expected == 0) & (found == inputs[0]) & (found != 0)
        if name in ("gelu", "lerp"):  # a sum cancels in both
            right |= (found - expected).abs() <= 2 * torch.finfo(dtype).eps * inputs[: len(args)].abs().sum(0)
        if not right.all():
            place = (~right).nonzero()[0, 0]
            wrong.append((name, args, kwargs, inputs[:, place].tolist(), found[place].item(), expected[place].item()))
    assert not wrong, "\n".join(map(str, wrong))


def test_every_real_operation_has_a_case():
    assert {*expressions._REAL, *expressions._LOGICAL} == {name for name, _, _ in CASES}


@pytest.mark.parametrize(
    ("name", "dtype", "args", "kwargs"),
    [
        ("digamma", torch.float32, ("a",), {}),
        ("add", torch.int64, ("a", "b"), {}),
        ("sub", torch.bool, ("a", "b"), {}),
        ("mul", torch.float32, ("a", 1j), {}),
        ("sin", torch.float32, ("a",), {"out": "b"}),
        ("gelu", torch.float32, ("a",), {"approximate": "sigmoid"}),
        ("div", torch.float32, ("a", "b"), {"rounding_mode": "ceil"}),
    ],
)
def test_what_is_lacking_has_no_expression(name, dtype, args, kwargs):
    assert expression(name, dtype, args, kwargs) is None
