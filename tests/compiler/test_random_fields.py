"""Fields built at random from what the kernel supports give the eager values and gradients, NaN and infinity too."""

import math

import pytest
import torch
import torch.nn.functional as F
from compiler_helpers import EULER, both, leaf
from equations import F64, fbm
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.slow

_POINTWISE = (
    "abs neg exp expm1 log log1p sqrt rsqrt reciprocal square sin cos tan atan asinh sinh tanh sigmoid erf relu"
)
_POINTWISE += " sign floor round nan_to_num"
UNARY = [
    *(getattr(torch, name) for name in _POINTWISE.split()),
    *(F.softplus, F.silu, F.gelu, F.leaky_relu, F.mish),
    # At NaN, torch's own slopes of these two depend on the tensor's length, and NaN's sign is anyone's choice.
    lambda x: F.elu(x.where(x == x, 0)),
    lambda x: F.hardtanh(x.where(x == x, 0)),
    lambda x: x.where(x == x, 0).signbit() + 2 * x.logical_not().to(x.dtype),
    lambda x: x.clamp(-0.5, 0.7),
    lambda x: 0 * x,
    lambda x: x**3,
    lambda x: x**1.5,
    lambda x: x % 0.7,
    lambda x: x.detach(),
    lambda x: torch.where(x.isnan() | x.isposinf(), 0.3, x),
    lambda x: x.isinf() + 2 * x.isfinite().to(x.dtype),
    lambda x: x.flip(1),
    lambda x: x.cumsum(1),
    lambda x: F.pad(x[:, 1:], (1, 0), value=0.5),
    lambda x: x.roll(1, 1),
    lambda x: x.softmax(1),
    lambda x: x - x.mean(1, keepdim=True),
    lambda x: x.amax(1, keepdim=True) * x,
    lambda x: torch.cat([x[:, 1:], x[:, [0]] * x[:, [0]]], 1),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.div, torch.maximum, torch.minimum, torch.atan2),
    lambda a, b: torch.where(a > b, a, 2 * b),
    lambda a, b: a * (b <= 0),
    lambda a, b: (a * b).sum(1, keepdim=True) + b,
]
OPERANDS = ("state", "time", "vector", "per_path", "layer")
trees = st.recursive(
    st.sampled_from(OPERANDS),
    lambda inner: st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner),
    max_leaves=6,
).filter(lambda tree: isinstance(tree, tuple))
SPECIAL = [0.0, math.inf, -math.inf, math.nan]


def evaluate(tree, operands):
    return operands[tree] if isinstance(tree, str) else tree[0](*[evaluate(part, operands) for part in tree[1:]])


@pytest.mark.filterwarnings("ignore:The solution is not finite")
@pytest.mark.parametrize("examples", [2, 8])
def test_random_fields(in_kernel, examples):
    cases = given(st.lists(trees, min_size=5, max_size=5), st.sampled_from([2, 9]), st.sampled_from([5, 9, 21]))
    settings(max_examples=examples, phases=[Phase.generate], suppress_health_check=list(HealthCheck))(cases(compare))()


@pytest.mark.filterwarnings("ignore:The solution is not finite")
@pytest.mark.parametrize("share", range(4))
def test_no_operation_is_left_to_chance(in_kernel, share):
    forest = [(op, "layer") for op in UNARY] + [(op, "layer", "per_path") for op in BINARY]
    compare(forest[share::4], width=2, batch=9)


def compare(forest, width, batch):
    torch.manual_seed(0)
    vector, per_path, weight = leaf(width), leaf(batch, width), leaf(width, width)
    bm = fbm((batch, len(forest) * width), 0.7, dt=1 / 2)

    def g(t, y):  # each tree has its own part of the state, so that one's NaN hides no fault of another
        columns = []
        for tree, part in zip(forest, y.split(width, 1), strict=True):
            shared = {"time": (t + 0.3).expand_as(part), "vector": vector.expand_as(part), "per_path": per_path}
            columns.append(evaluate(tree, {"state": part, "layer": part @ weight / 3, **shared}) / 4)
        return torch.cat(columns, 1)

    for special in ([], SPECIAL):
        y0 = torch.randn(bm.shape, dtype=F64)
        y0[: len(special), ::width] = torch.tensor(special, dtype=F64)[:, None]
        inputs, seeds = [y0.requires_grad_(), vector, per_path, weight], torch.randn(3, *y0.shape, dtype=F64)
        solutions = both(g, y0, bm.grid, bm, EULER)
        torch.testing.assert_close(*solutions, rtol=1e-9, atol=1e-9, equal_nan=True)
        found = [torch.autograd.grad(ys, inputs, seeds, materialize_grads=True) for ys in solutions]
        # A sum of infinities is NaN or not by its order.
        torch.testing.assert_close(
            *([x.where(x.isfinite(), math.nan) for x in grads] for grads in found), rtol=1e-7, atol=1e-7, equal_nan=True
        )
