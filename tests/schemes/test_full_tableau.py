import pytest
import torch
from equations import F64, assert_close, fbm, paper_field
from scheme_helpers import Y0, f, g, grid

from torchrough import FullTableau, PathDriver, get_tableau, rdeint


def from_simplified(name):
    a, b = (torch.tensor(part, dtype=F64) for part in (get_tableau(name).a, get_tableau(name).b))
    return FullTableau(lambda x: (x[..., None, None] * a, x[..., None] * b), depth=1)


@pytest.mark.parametrize("name", ["heun3", "implicit_midpoint", "gauss4"])
def test_the_simplified_ansatz_gives_the_simplified_scheme(name):
    bm, y0 = fbm((2, 2), dt=0.25 / 16, t1=0.25, entropy=0), Y0.clone().requires_grad_()
    full, simplified = (rdeint(g, y0, grid(4), bm, m, 1 / 16, drift=f) for m in (from_simplified(name), name))
    assert_close(full, simplified, 1e-11, rtol=0)
    assert_close(*(torch.autograd.grad(ys.sum(), y0)[0] for ys in (full, simplified)), 1e-11, rtol=0)


def test_a_simplified_scheme_fails_exactly_the_conditions_that_need_area():
    failing = {tree.sorted_list_repr() for tree in from_simplified("heun3").failing_trees(2, channels=2)}
    assert failing == {((i,), j) for i in range(3) for j in range(3) if i != j}


@pytest.mark.parametrize("channels", [1, 2, 4])
def test_area_rk_meets_the_conditions_to_level_two_only(channels):
    tableau = get_tableau("area_rk")
    assert tableau.failing_trees(2, channels) == []
    assert {tree.nodes() for tree in tableau.failing_trees(3, channels)} == {3}


def test_area_rk_is_its_own_tableau():
    bm, tableau = fbm((2, 2), dt=0.25 / 32, t1=0.25, entropy=0), FullTableau(get_tableau("area_rk").coefficients)
    solutions = (rdeint(g, Y0, grid(2), bm, method, 1 / 8, drift=f) for method in ("area_rk", tableau))
    assert_close(*solutions, 1e-11, rtol=0)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_area_rk_does_not_depend_on_the_units_of_a_channel(unit):
    values, units = torch.randn(2, 33, 2, dtype=F64).cumsum(1) / 16, torch.tensor([unit, 1], dtype=F64)
    plain = rdeint(paper_field, Y0, [0, 32], PathDriver(values), "area_rk", 8)
    found = rdeint(lambda t, y: paper_field(t, y) / units, Y0, [0, 32], PathDriver(values * units), "area_rk", 8)
    assert_close(found, plain, 1e-7, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_area_rk_on_a_closed_loop_and_a_channel_at_rest(dtype):
    loop = torch.tensor([[[0, 0], [0.1, 0], [0.1, 0.1], [0, 0.1], [0, 0]], [[0, 0]] * 5], dtype=dtype).requires_grad_()
    end = rdeint(paper_field, torch.ones(2, 1, dtype=dtype), [0, 4], PathDriver(loop), "area_rk", 4)[-1]
    assert_close(end, end.new_tensor([[1.01], [1]]), 1e-5, rtol=0)  # the bracket of cos and sin is 1
    assert torch.autograd.grad(end.sum(), loop)[0].abs().max() < 2


def test_a_method_of_order_one_is_warned_against():
    euler = FullTableau(lambda x: (0 * x[..., None, None], x[..., None]), depth=1)
    with pytest.warns(UserWarning, match="order 1 converges"):
        rdeint(g, Y0, grid(2), fbm((2, 2), dt=0.25 / 2, t1=0.25, entropy=0), euler)
    bm = fbm((2, 1), 0.2, dt=0.25 / 2, t1=0.25, entropy=0)
    rdeint(lambda t, y: y.cos(), Y0[:, :1], grid(2), bm, from_simplified("rk4"))


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        (lambda x: x, "must return Z of shape"),
        (lambda x: (x[..., None], x[..., None]), "must return Z of shape"),
        (lambda x: (x[..., None, None], x[..., None] / 2), "add up to the increment"),
        (lambda x: (x.flip(1)[..., None, None], x[..., None]), "depend on the noise"),
    ],
)
def test_bad_coefficients(coefficients, message):
    with pytest.raises(ValueError, match=message):
        rdeint(g, Y0, grid(2), fbm((2, 2), dt=0.25 / 2, t1=0.25, entropy=0), FullTableau(coefficients, depth=1))


def test_a_depth_out_of_reach():
    with pytest.raises(ValueError, match="the limit is"):
        rdeint(g, Y0, grid(2), fbm((2, 2), dt=0.25 / 2, t1=0.25, entropy=0), FullTableau(print, depth=30))
