import kauri
import numpy as np
import pytest
import torch
from scipy.integrate import DOP853, RK23, RK45

from torchrough import Tableau, get_tableau
from torchrough.schemes.methods import METHODS

ORDERS = {"heun3": 3, "kutta3": 3, "rk4": 4, "ees25": 2, "ees27": 2, "implicit_midpoint": 2, "gauss4": 4, "dirk4": 4}


def collocation(nodes):
    powers = np.arange(1, len(nodes) + 1)
    basis = np.linalg.inv(np.vander(nodes, increasing=True))
    return Tableau((nodes[:, None] ** powers / powers) @ basis, (1 / powers) @ basis)


@pytest.mark.parametrize(("name", "order"), ORDERS.items())
def test_named_methods_have_the_order_that_they_declare(name, order):
    assert get_tableau(name).order == METHODS[name].order == order


@pytest.mark.parametrize(("solver", "order"), [(RK23, 3), (RK45, 5), (DOP853, 8)])
def test_scipys_tableaux(solver, order):
    tableau = Tableau(np.pad(solver.A, ((0, 0), (0, len(solver.B) - solver.A.shape[1]))), solver.B)
    assert tableau.explicit
    assert tableau.order == order


@pytest.mark.parametrize("stages", [1, 2, 3])
def test_gauss_and_radau_collocation(stages):
    legendre = np.polynomial.Legendre.basis
    gauss, radau = legendre(stages), legendre(stages) - legendre(stages - 1)
    assert collocation((gauss.roots() + 1) / 2).order == 2 * stages
    assert collocation((radau.roots() + 1) / 2).order == 2 * stages - 1


def test_failing_trees_are_named():
    # Simpson's weights integrate cubics, but these stages are only Euler steps.
    tableau = Tableau([[0, 0, 0], [1 / 2, 0, 0], [1, 0, 0]], [1 / 6, 2 / 3, 1 / 6])
    assert tableau.failing_trees(3) == [kauri.Tree([[[]]])]
    assert tableau.order_conditions(3)[kauri.Tree([[[]]])] == pytest.approx(-1 / 6)
    assert len(tableau.order_conditions(6)) == 37


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([[0], [1, 0]], [0.5, 0.5], "rectangular"),
        ([[0, 0]], [0.5, 0.5], "shape"),
        ([[0]], [[1]], "shape"),
        ([], [], "shape"),
        ([[0]], [0.9], "add up to 1"),
        ([[float("nan")]], [1], "finite"),
        ([[1j]], [1], "real numbers"),
        (torch.zeros(1, 1, requires_grad=True), [1], "requires grad"),
    ],
)
def test_malformed_tableaux(a, b, message):
    with pytest.raises(ValueError, match=message):
        Tableau(a, b)


def test_an_order_out_of_reach_is_refused():
    with pytest.raises(ValueError, match="the limit is"):
        get_tableau("rk4").order_conditions(30)
