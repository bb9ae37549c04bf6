"""The equation that a NeuralRDE solves, against solvers written out here."""

import pytest
import torch
from scipy.linalg import expm
from torch import nn
from torch.testing import assert_close

import torchrough
from torchrough.nn import NeuralRDE

EULER = torchrough.Tableau([[0]], [1])


def read_out(model, z):
    return model.readout(z / (1 + (z**2).mean(1, keepdim=True)).sqrt())


def with_clock(x, window):
    clock = (1 + torch.arange(x.shape[1], dtype=x.dtype) / window).log()
    return torch.cat([x, clock.expand(len(x), -1)[..., None]], dim=2)


def network(hidden, columns, flat=True):
    last = nn.Identity() if flat else nn.Unflatten(1, (hidden, columns))
    return nn.Sequential(nn.Linear(hidden, 7), nn.Tanh(), nn.Linear(7, hidden * columns), last)


@pytest.mark.parametrize("form", ["columns", "brackets"])
@pytest.mark.parametrize("field", ["default", "flat", "matrix"])
def test_depth_one_is_a_neural_cde(form, field):
    own = None if field == "default" else network(4, 3, flat=field == "flat")
    model = NeuralRDE(2, 4, 3, depth=1, window=1, form=form, field=own).double()
    x, function = torch.randn(5, 8, 2, dtype=torch.float64), own or model.field

    def slope(z, dx):
        return torch.einsum("bij,bj->bi", function(z).view(5, 4, 3), dx)

    z = model.initial(x[:, 0])
    for dx in with_clock(x, 1).diff(dim=1).unbind(1):
        k1 = slope(z, dx)
        k3 = slope(z + 2 / 3 * slope(z + k1 / 3, dx), dx)
        z = z + k1 / 4 + 3 / 4 * k3
    assert_close(model(x), read_out(model, z), rtol=0, atol=1e-13)
    assert set(function.parameters()) < set(model.parameters())


@pytest.mark.parametrize("depth", [2, 3])
def test_brackets_are_lie_brackets(depth):
    model = NeuralRDE(2, 4, 3, depth, 5, form="brackets", field=network(4, 3, flat=False), method=EULER).double()
    x = torch.randn(2, 6, 2, dtype=torch.float64)

    def bracket(u, v):
        return lambda z: torch.func.jacrev(v)(z) @ u(z) - torch.func.jacrev(u)(z) @ v(z)

    a, b, c = (lambda z, i=i: model.field(z[None])[0, :, i] for i in range(3))
    ab, ac, bc = bracket(a, b), bracket(a, c), bracket(b, c)
    third = [(a, ab), (a, ac), (ab, b), (a, bc), (ac, b), (ac, c), (b, bc), (bc, c)]
    lyndon = [a, b, c, ab, ac, bc, *(bracket(*pair) for pair in third if depth == 3)]
    terms, z = model.windows(x).log_signatures[:, 0], model.initial(x[:, 0])
    steps = [torch.stack([v(state) for v in lyndon], dim=1) @ row for state, row in zip(z, terms, strict=True)]
    assert_close(model(x), read_out(model, z + torch.stack(steps)), rtol=0, atol=1e-13)


def test_deeper_brackets_come_closer_to_the_exact_flow():
    field = nn.Linear(4, 12, bias=False).double()
    with torch.no_grad():
        field.weight *= 0.1
    x, matrices, errors = torch.randn(1, 9, 2, dtype=torch.float64), field.weight.detach().view(4, 3, 4), []
    for depth in (1, 2, 3):
        torch.manual_seed(1)
        model = NeuralRDE(2, 4, 3, depth, form="brackets", field=field, method="rk4").double()
        z = model.initial(x[0, 0])
        for dx in with_clock(x, 4)[0].diff(dim=0):
            z = torch.from_numpy(expm(torch.einsum("ijk,j->ik", matrices, dx).numpy())) @ z
        errors.append((model(x) - read_out(model, z[None])).norm().item())
    assert errors[2] < errors[1] / 5 < errors[0] / 25
