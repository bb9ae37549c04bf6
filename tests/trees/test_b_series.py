import math

import pytest
import torch
from equations import F64

import torchrough
from torchrough.trees import b_series, elementary_differential, elementary_weight, labelled_trees

Y = torch.tensor([[0.3, -0.8]], dtype=F64)


def fields(y):
    a, b = y.unbind(-1)
    return torch.stack([torch.stack([b.sin(), a * b], -1), torch.stack([(a + b).cos(), a.exp()], -1)], -1)


def simplified(name, dx):
    tableau = torchrough.get_tableau(name)
    a, b = (torch.tensor(part, dtype=F64) for part in (tableau.a, tableau.b))
    return dx[..., None, None] * a, dx[..., None] * b


def test_elementary_differentials_against_full_derivatives():
    y, jacobian = Y[0], torch.func.jacrev(fields)
    f, df, ddf = fields(y), jacobian(y), torch.func.jacrev(jacobian)(y)
    inner = df[:, 1] @ f[:, 0]
    for tree, expected in [
        (None, y),
        ([1], f[:, 1]),
        ([[0], 1], inner),
        ([[[0], 1], 0], df[:, 0] @ inner),
        ([[[0], 1], [1], 0], ddf[:, 0] @ inner @ f[:, 1]),
    ]:
        torch.testing.assert_close(elementary_differential(tree, fields, Y)[0], expected, rtol=0, atol=1e-14)


def test_the_misprinted_weight_of_rk4():
    # As printed, the paper's recursion gives 1/16.
    assert float(elementary_weight([[[], []]], *simplified("rk4", torch.ones(1, dtype=F64)))) == pytest.approx(1 / 12)


def test_each_node_takes_the_matrix_of_its_own_label():
    stages, weights = torch.randn(3, 4, 4, dtype=F64), torch.randn(3, 4, dtype=F64)
    c = stages.sum(2)
    expected = weights[1] @ (c[2] * (stages[0] @ (c[1] * c[2])))
    torch.testing.assert_close(elementary_weight([[2], [[1], [2], 0], 1], stages, weights), expected)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_solutions_series_misses_by_the_next_order(order):
    path, errors = torch.randn(1, 4, 2, dtype=F64), []
    for scale in (0.01, 0.005):
        bm = torchrough.PathDriver(scale * path)
        truth = torchrough.rdeint(lambda t, y: fields(y), Y, [0, 3], bm, "rk4", dt=1 / 8)[-1]
        values, trees = torchrough.branched_signature(bm, [0, 3], order)
        errors.append((b_series(fields, Y, values[0], trees) - truth).norm())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.1)


@pytest.mark.parametrize("method", ["heun3", "ees25", "implicit_midpoint"])
def test_a_schemes_series_predicts_its_local_error(method):
    dx, trees = torch.tensor([[0.004, -0.003]], dtype=F64), labelled_trees(2, 4)
    bm = torchrough.PathDriver(torch.stack([0 * dx, dx], 1))
    step, truth = (
        torchrough.rdeint(lambda t, y: fields(y), Y, [0, 1], bm, name, dt=dt)[-1]
        for name, dt in ((method, 1), ("rk4", 1 / 8))
    )
    weights = torch.stack([elementary_weight(tree, *simplified(method, dx)) for tree in trees], -1)
    predicted = b_series(fields, Y, weights - torchrough.branched_signature(bm, [0, 1], 4).values[0], trees) - Y
    assert (predicted - (step - truth)).norm() < 0.03 * (step - truth).norm()


def test_mismatched_arguments():
    with pytest.raises(ValueError, match="label 2"):
        elementary_differential([[2], 0], fields, Y)
    with pytest.raises(ValueError, match="must map shape"):
        elementary_differential([0], torch.sin, Y)
    with pytest.raises(ValueError, match="must have shapes"):
        elementary_weight([0], torch.ones(3, 3), torch.ones(3))
    with pytest.raises(ValueError, match="each of the 2 trees"):
        b_series(fields, Y, torch.ones(1, 3), labelled_trees(2, 1))
