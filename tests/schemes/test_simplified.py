import math

import pytest
import torch
from equations import F64, assert_close, fbm, paper_field
from scheme_helpers import EXPLICIT, IMPLICIT, Y0, f, g, grid, path_of, scipy_solution

from torchrough import PathDriver, Tableau, convergence_study, get_tableau, rdeint


def heun3(v, y):
    return y + (v(0, y) + 3 * v(2 / 3, y + 2 / 3 * v(1 / 3, y + v(0, y) / 3))) / 4


def kutta3(v, y):
    second = v(1 / 2, y + v(0, y) / 2)
    return y + (v(0, y) + 4 * second + v(1, y - v(0, y) + 2 * second)) / 6


def fixed_point(tableau):
    """The paper's stage equations, by plain iteration."""
    a, b = (torch.tensor(part, dtype=F64) for part in (tableau.a, tableau.b))

    def step(v, y):
        slopes = y.new_zeros(len(b), *y.shape)
        for _ in range(len(b) if tableau.explicit else 40):
            slopes = torch.stack([v(row.sum(), y + torch.tensordot(row, slopes, 1)) for row in a])
        return y + torch.tensordot(b, slopes, 1)

    return step


CRANK_NICOLSON, RALSTON = Tableau([[0, 0], [0.5, 0.5]], [0.5, 0.5]), Tableau([[0, 0], [2 / 3, 0]], [0.25, 0.75])
FORMULAS = [
    ("heun3", heun3),
    ("kutta3", kutta3),
    *((name, fixed_point(get_tableau(name))) for name in EXPLICIT[2:] + IMPLICIT),
    *((tableau, fixed_point(tableau)) for tableau in (CRANK_NICOLSON, RALSTON)),
]


@pytest.mark.parametrize(("method", "formula"), FORMULAS)
def test_each_scheme_is_the_papers_formula(method, formula):
    bm, ts, y, h = fbm((2, 2), dt=0.05 / 4, t1=0.05, entropy=0), grid(4, 0.05), Y0, 0.05 / 4
    for t, dx in zip(ts, bm.increments(ts), strict=False):
        y = formula(lambda c, z, t=t, dx=dx: f(t + c * h, z) * h + (g(t + c * h, z) @ dx[..., None])[..., 0], y)
    assert_close(rdeint(g, Y0, ts, bm, method, drift=f)[-1], y, 1e-11, rtol=0)


@pytest.mark.parametrize("method", EXPLICIT + IMPLICIT)
def test_classical_order_with_drift_and_time(method):
    values = torch.tensor([[[0, 0], [0.7, -0.5]], [[0, 0], [-0.4, 0.9]]], dtype=F64)
    truth = scipy_solution(Y0, [1, 2], values)
    coarse, fine = (
        (rdeint(g, Y0, [1, 2], PathDriver(values, [1, 2]), method, 1 / n, drift=f)[-1] - truth).norm() for n in (16, 32)
    )
    assert math.log2(coarse / fine) == pytest.approx(get_tableau(method).order, abs=0.2)


@pytest.mark.parametrize(("method", "rate"), [("heun3", 0.6), ("rk4", 1.4), ("ees25", 0.6)])
def test_rate_against_a_closed_form(method, rate):
    bm, y0 = fbm((128, 1), dt=0.25 / 256, t1=0.25, entropy=0), torch.ones(128, 1, dtype=F64)

    def exact(ts):
        return (path_of(bm, ts) + y0.tan().asinh()).sinh().atan()

    assert convergence_study(lambda t, y: y.cos(), y0, bm, method=method, exact=exact).rate == pytest.approx(
        rate, abs=0.15
    )


def test_linear_equation_with_drift():
    bm, ts = fbm((8, 1), dt=0.25 / 256, t1=0.25, entropy=0), grid(4)
    ys = rdeint(lambda t, y: y, torch.ones(8, 1, dtype=F64), ts, bm, "rk4", drift=lambda t, y: t * y)
    assert_close(ys, (path_of(bm, ts) + ts[:, None, None] ** 2 / 2).exp(), 1e-4, rtol=0)


def test_the_papers_rate():
    study = convergence_study(
        paper_field,
        torch.ones(128, 1, dtype=F64),
        fbm((128, 2), dt=0.25 / 2**12, t1=0.25, entropy=0),
        (16, 32, 64, 128),
        compile=False,
    )
    assert 0.2 < study.rate < 0.4


@pytest.mark.parametrize(("method", "order"), [("ees25", 6), ("ees27", 8)])
def test_a_step_back_undoes_an_ees_step_to_high_order(method, order):
    misses = []
    for size in (0.04, 0.02):
        bm = PathDriver(size * torch.tensor([[[0, 0], [1, -2]]] * 2, dtype=F64), [0, size])
        there = rdeint(g, Y0, [0, size], bm, method, drift=f)[-1]
        misses.append((rdeint(g, there, [size, 0], bm, method, drift=f)[-1] - Y0).norm())
    assert math.log2(misses[0] / misses[1]) == pytest.approx(order, abs=0.4)
