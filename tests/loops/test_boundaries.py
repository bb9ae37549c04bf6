"""`stop` and `project` in the eager loop, against known laws, hand loops and solves without them."""

import itertools
import math
import warnings

import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, brownian, fbm, geometric, gradients, ones, sde_of, start, steps_drawn
from hypothesis import given
from hypothesis import strategies as st

from torchrough import PathDriver, rdeint
from torchrough.schemes.methods import METHODS

OVERSHOOT = 0.5826  # -ζ(1/2) / √(2π): a grid moves a barrier by so many √dt (Siegmund)
MODES = ("backprop", "checkpoint")


def unit(t, y):
    return torch.ones_like(y)


def zero(t, y):
    return torch.zeros_like(y)


def held_from(ys, has_stopped):
    """A free solve, with each path held from the first row at which `has_stopped`, of shape (times, batch)."""
    rows = (has_stopped.cumsum(0) == 0).sum(0).minimum(torch.arange(len(ys))[:, None])
    return ys[rows, torch.arange(ys.shape[1])]


def test_mean_exit_time_of_brownian_motion():
    dt, y0 = 0.01, torch.zeros(10_000, 2, dtype=F64)
    noise, clock = torch.eye(2, dtype=F64)
    sde = sde_of("scalar", "ito", f=lambda t, y: clock.expand_as(y), g=lambda t, y: noise.expand_as(y)[..., None])
    ys = torchsde.sdeint(
        sde, y0, [0.0, 100.0], method="euler", dt=dt, options={"stop": lambda t, y: y[:, 0].abs() >= 1}
    )
    assert (ys[-1, :, 0].abs() >= 1).all()
    times = ys[-1, :, 1]
    assert abs(times.mean() - (1 + OVERSHOOT * dt**0.5) ** 2) < 3 * times.std() / len(times) ** 0.5


@pytest.mark.parametrize(("project", "shift"), [(torch.abs, 0), (torch.relu, OVERSHOOT)])
def test_reflected_brownian_motion(project, shift):
    """Mirroring has the law of |W| on any grid. Clamping has that of the grid's maximum of W."""
    dt, y0 = 1 / 128, torch.zeros(20_000, 1, dtype=F64)
    end = rdeint(unit, y0, [0, 1], None, "midpoint", dt, project=lambda t, y: project(y))[-1]
    assert abs(end.mean() - (math.sqrt(2 / math.pi) - shift * dt**0.5)) < 3 * end.std() / len(end) ** 0.5


@given(st.integers(1, 5), st.integers(1, 40), st.floats(0, 2), st.booleans(), st.sampled_from(MODES))
def test_hand_loop(batch, steps, barrier, falling, mode):
    ts, values = torch.linspace(0, 1, steps + 1, dtype=F64), torch.randn(batch, steps + 1, 2, dtype=F64) / 3
    y0, walls = start(batch).requires_grad_(), (1 + torch.rand(batch, 1, dtype=F64)).requires_grad_()
    bm, order = PathDriver(values.requires_grad_(), ts), torch.arange(steps + 1).flip([0] if falling else [])

    def stop(t, y):
        return y[:, 0] * (1 + t) > barrier

    def project(t, y):
        return y.minimum(walls + t) * 0.99

    states, stopped = [y0], torch.zeros(batch, dtype=torch.bool)
    for now, then in itertools.pairwise(order):
        y, dx = states[-1], values[:, then] - values[:, now]
        stopped = stopped | stop(ts[now], y)
        states.append(torch.where(stopped[:, None], y, project(ts[then], y + (y + y.cos() * dx / 2).cos() * dx)))
    expected = torch.stack(states)
    ys = rdeint(lambda t, y: y.cos(), y0, ts[order], bm, "midpoint", stop=stop, project=project, gradient=mode)
    assert_close(ys, expected)
    assert_close(gradients(ys, y0, walls, values), gradients(expected, y0, walls, values))


_CASES = [(name, "stratonovich") for name in (*METHODS, "milstein", "midpoint", "heun", "reversible_heun")]
_CASES += [(name, "ito") for name in ("euler", "milstein", "srk", "heun3", "implicit_midpoint", "log_ode2")]
_SLOW = {"taylor2", "taylor3", "log_ode3", "dirk4", "gauss4", "ees27", "wong_zakai"}


@pytest.mark.parametrize(
    ("method", "sde_type"), [pytest.param(*x, marks=[pytest.mark.slow] * (x[0] in _SLOW)) for x in _CASES]
)
def test_every_method_holds_a_path_whose_field_is_nan_after_its_end(method, sde_type):
    ts, sde, y0 = torch.arange(4, dtype=F64) / 16, Smooth("diagonal", sde_type), start(4).requires_grad_()
    bm, ends = fbm((4, 2), 0.5, dt=1 / 64, t1=3 / 16), torch.tensor([-1, 1, 2, 3], dtype=F64) / 16

    def poisoned(t, y):
        return sde.f(t, y) + 0 * (sde.scale * (ends[:, None] + 0.01 - t) * (2 + y.sin())).sqrt()

    expected = held_from(rdeint(sde, y0, ts, bm, method, 1 / 16), ts[:, None] >= ends)
    stated = sde_of("diagonal", sde_type, f=poisoned, g=sde.g)
    ys = rdeint(stated, y0, ts, bm, method, 1 / 16, stop=lambda t, y: t >= ends)
    assert_close(ys, expected, 1e-10)
    assert_close(*(gradients(x, y0, *sde.parameters()) for x in (ys, expected)), 1e-10)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [torch.sqrt, torch.log, torch.reciprocal])
def test_paths_past_a_barrier_add_nothing_to_the_gradient_of_a_network(shape, mode):
    layers = [torch.nn.Linear(1, 4), torch.nn.LayerNorm(4), torch.nn.GELU(), torch.nn.Linear(4, 1), torch.nn.Tanh()]
    net, y0 = torch.nn.Sequential(*layers).double(), torch.tensor([[-1], [0], [0.05], [0.1], [3]], dtype=F64)
    bm, inputs = fbm((5, 1), 0.5, dt=1 / 8), [y0.requires_grad_(), *net.parameters()]

    def solve(safe):
        sde = sde_of("diagonal", "ito", f=lambda t, y: net(shape(safe(y))) - 1.5, g=lambda t, y: unit(t, y) / 8)
        return rdeint(sde, y0, [0, 0.5, 1], bm, "euler", stop=lambda t, y: y[:, 0] <= 0, gradient=mode)

    ys, expected = solve(lambda y: y), solve(lambda y: torch.where(y > 0, y, 1))
    assert (ys[-1, :, 0] <= 0).tolist() == [True] * 4 + [False]
    assert_close(ys, expected)
    assert_close(gradients(ys, *inputs), gradients(expected, *inputs))


def root_solve(y0, rate, wall, **more):
    sde = sde_of("diagonal", "ito", f=lambda t, y: -rate * y.sqrt(), g=lambda t, y: (rate * y).sqrt())
    bm, boundary = (
        fbm((3, 1), 0.5, dt=1 / 4),
        {"stop": lambda t, y: y[:, 0] <= 0, "project": lambda t, y: y.minimum(wall)},
    )
    return rdeint(sde, y0, [0, 1], bm, "euler", **boundary, **more)[-1]


def root_inputs():
    return [torch.tensor(x, dtype=F64, requires_grad=True) for x in ([[-1], [0.02], [9]], 0.7, 4)]


@pytest.mark.parametrize("mode", MODES)
def test_gradcheck(mode):
    assert torch.autograd.gradcheck(lambda *x: root_solve(*x, gradient=mode), root_inputs())
    assert torch.autograd.gradgradcheck(lambda *x: root_solve(*x, gradient=mode), root_inputs(), fast_mode=True)


def test_torch_func():
    y0, rate, wall = (x.detach() for x in root_inputs())
    expected = torch.autograd.functional.jacobian(lambda r: root_solve(y0, r, wall), rate)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(jacobian(lambda r: root_solve(y0, r, wall))(rate), expected)
    starts = torch.stack([y0, y0.flip(0)])
    mapped = torch.func.vmap(lambda y: root_solve(y, rate, wall))(starts)
    assert_close(mapped, torch.stack([root_solve(y, rate, wall) for y in starts]))


@pytest.mark.parametrize("mode", MODES)
def test_a_lost_path_that_stop_catches_spoils_no_gradient(mode):
    rate, y0 = ones(1).requires_grad_(), torch.tensor([[0.01], [9]], dtype=F64)

    def solve(y, **more):
        bm = fbm((len(y), 1), dt=1 / 8)
        return rdeint(zero, y, [0, 1], bm, drift=lambda t, y: -rate * y.sqrt(), gradient=mode, **more)[-1]

    with pytest.warns(UserWarning, match="not finite"):
        end = solve(y0, stop=lambda t, y: y[:, 0].isnan())
    assert_close(gradients(end[1:], rate), gradients(solve(y0[1:]), rate))


@pytest.mark.parametrize("method", ["heun3", "srk", "implicit_midpoint", "log_ode2"])
def test_a_path_that_starts_lost_leaves_the_others_alone(method):
    sde, y0 = Smooth("diagonal" if method == "srk" else "general", "ito"), start()
    bm, solutions = fbm((3, 2), 0.5, dt=1 / 8, t1=0.25), []
    for first in (9, torch.nan):
        y0 = y0.index_fill(0, torch.tensor(0), first)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The solution is not finite")
            solutions.append(rdeint(sde, y0, [0, 0.25], bm, method, 1 / 8, stop=lambda t, y: ~(y[:, 0] < 9))[:, 1:])
    assert_close(*solutions)
    assert_close(*(gradients(ys, *sde.parameters()) for ys in solutions))


def test_a_running_path_keeps_its_nan_gradient():
    weight, y0 = ones(1, 1).requires_grad_(), torch.tensor([[5], [-1]], dtype=F64)
    with pytest.warns(UserWarning, match="not finite"):
        ys = rdeint(lambda t, y: y.sqrt() @ weight, y0, [0, 1], fbm((2, 1), dt=0.5), stop=lambda t, y: y[:, 0] > 4)
    assert torch.autograd.grad(ys.sum(), weight)[0].isnan().all()


def test_a_failing_backward_pass_leaves_no_mode_behind():
    weight = ones(1).requires_grad_()
    ys = rdeint(lambda t, y: y * weight, start(), [0, 1], fbm((3, 2), dt=0.5), stop=lambda t, y: y[:, 0] < 0)
    with torch.no_grad():
        weight += 1
    with pytest.raises(RuntimeError, match="inplace"):
        ys.sum().backward()
    assert torch._C._len_torch_dispatch_stack() == 0


def test_newton_need_not_converge_on_a_stopped_path():
    y0, bm = torch.tensor([[0.1], [100]], dtype=F64), fbm((2, 1), dt=1 / 8)
    arguments = zero, y0, [0, 1], bm, "implicit_midpoint"
    with pytest.raises(RuntimeError, match="did not converge"):
        rdeint(*arguments, drift=lambda t, y: y * y)
    end = rdeint(*arguments, drift=lambda t, y: y * y, stop=lambda t, y: y[:, 0] > 50)[-1]
    assert_close(end, torch.tensor([[1 / 9], [100]], dtype=F64), 1e-5)


@pytest.mark.parametrize(("method", "sde_type"), [("heun3", "stratonovich"), ("heun3", "ito"), ("srk", "ito")])
def test_other_paths_see_a_stopped_one_where_it_stays(method, sde_type):
    y0, bm = torch.tensor([[1], [-3]], dtype=F64, requires_grad=True), fbm((2, 1), 0.5, dt=1 / 16)
    solutions = []
    for other in (lambda y: y[1], lambda y: y0[1]):
        sde = sde_of("diagonal", sde_type, f=lambda t, y, other=other: other(y).sin() + y, g=lambda t, y: y.cos())
        solutions.append(rdeint(sde, y0, [0, 1], bm, method, 1 / 4, stop=lambda t, y: y[:, 0] == -3))
    assert_close(*solutions)
    assert_close(*(gradients(ys, y0) for ys in solutions))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("ends_dtype", [torch.float32, F64])
@pytest.mark.parametrize("falling", [False, True])
@pytest.mark.parametrize("drift", [unit, lambda t, y: unit(t, y) * (t > -9)], ids=["plain", "inset"])
def test_an_end_time_on_the_grid_is_exact(dtype, ends_dtype, falling, drift):
    ends, ts = torch.linspace(-0.7, 2.3, 31, dtype=ends_dtype), [2.3, -0.7] if falling else [-0.7, 2.3]
    y0, stop = torch.full((31, 1), ts[0], dtype=dtype), lambda t, y: t <= ends if falling else t >= ends
    clocks = rdeint(zero, y0, ts, None, "midpoint", 0.1, drift=drift, stop=stop)[-1, :, 0]
    assert_close(clocks, ends.to(dtype), 1e-5)


def test_a_path_stays_stopped_and_the_first_time_is_exact():
    def stop(t, y):
        return torch.stack([t > 0, (t > 0.4) & (t < 0.6), t < 0])

    clocks = rdeint(zero, 0 * ones(3, 1), [0, 1], None, dt=0.25, drift=unit, stop=stop)[-1, :, 0]
    assert clocks.tolist() == pytest.approx([0.25, 0.5, 1])


@pytest.mark.parametrize("mode", MODES)
def test_the_solve_ends_with_its_last_path(mode, monkeypatch):
    drawn, times, rate = steps_drawn(monkeypatch), [], ones(1).requires_grad_()

    def drift(t, y):
        times.append(t)
        return rate * unit(t, y)

    ends = torch.tensor([0.1, 0.5], dtype=F64)
    ys = rdeint(
        zero, 0 * ones(2, 1), [0, 50, 100], None, dt=0.01, drift=drift, stop=lambda t, y: t >= ends, gradient=mode
    )
    assert_close(ys[1:, :, 0], ends.expand(2, 2))
    assert sum(drawn) < 200
    assert_close(torch.autograd.grad(ys[-1].sum(), rate)[0], 0.6 * ones(1))
    assert sum(t > 0.52 for t in times) == 0


@pytest.mark.parametrize("mode", MODES)
def test_weights_get_zero_if_no_path_starts(mode):
    sde = Smooth()
    ys = rdeint(sde, start(), [0, 1], None, dt=0.01, stop=lambda t, y: y[:, 0] < 9, gradient=mode)
    assert torch.equal(ys[-1], start())
    assert not gradients(ys, *sde.parameters()).any()


def test_the_users_shape_and_dtype():
    y0, bm = torch.randn(3, 2, 2, dtype=torch.complex128), fbm((3, 4), dt=1 / 4)
    ts, ends = torch.linspace(0, 1, 5, dtype=F64), torch.tensor([0, 0.5, 1], dtype=F64)

    def stop(t, y):
        assert (y.shape, y.dtype) == (y0.shape, y0.dtype)
        return t >= ends

    ys = rdeint(lambda t, y: 1j * y, y0, ts, bm, stop=stop, project=lambda t, y: 2j * y)
    free = rdeint(lambda t, y: 1j * y, y0, ts, bm) * torch.tensor([1, 2j, -4, -8j, 16]).reshape(5, 1, 1, 1)
    assert_close(ys, held_from(free, ts[:, None] >= ends))


@pytest.mark.parametrize("method", [None, "euler", "heun3"])
def test_a_stopped_path_adds_no_divergence(method):
    sde, ends = sde_of("diagonal", "ito", f=lambda t, y: 2 * unit(t, y), g=unit, h=zero), torch.tensor([0, 0.25, 0.75])

    def stop(t, y):
        assert y.shape == (3, 1)
        return t >= ends

    options = {"stop": stop, "project": lambda t, y: 0 * y}
    ys, logqp = torchsde.sdeint(sde, ones(3, 1), [0, 0.5, 1], method=method, dt=1 / 8, logqp=True, options=options)
    assert ys[-1, :, 0].tolist() == [1, 0, 0]
    assert_close(logqp, torch.tensor([[0, 0.5, 1], [0, 0, 0.5]], dtype=F64), 1e-6)


def test_a_solve_goes_on_from_its_extra_state():
    ends = torch.tensor([0.25, 0.75, 1])
    given = {"bm": brownian((3, 2)), "method": "reversible_heun", "dt": 1 / 8, "extra": True}
    given["options"] = {"stop": lambda t, y: t >= ends}
    whole, _ = torchsde.sdeint(Smooth(), start(), [0, 0.5, 1], **given)
    first, extra = torchsde.sdeint(Smooth(), start(), [0, 0.5], **given)
    assert_close(torchsde.sdeint(Smooth(), first[-1], [0.5, 1], extra_solver_state=extra, **given)[0], whole[1:])


def test_checkpoints_find_the_weights_that_a_projection_had():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.squeeze = torch.nn.Parameter(ones(1))

        def forward(self, mode):
            bm = fbm((3, 2), dt=1 / 8)
            return rdeint(unit, start(), [0, 1], bm, project=lambda t, y: y * self.squeeze, gradient=mode)

    squeeze = (0.9 * ones(1)).requires_grad_()
    solutions = (torch.func.functional_call(Model(), {"squeeze": squeeze}, (mode,)) for mode in MODES)
    assert_close(*(gradients(ys, squeeze) for ys in solutions))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": 1.5}, r"`stop` must be a function such as .*, but got 1.5"),
        ({"project": "abs"}, r"`project` must be a function such as .*, but got 'abs'"),
        ({"stop": lambda t, y: True}, "must return a tensor, but returned True. Compare"),
        ({"stop": lambda t, y: y[:, 0]}, "must return torch.bool on cpu, but returned torch.float64"),
        ({"stop": lambda t, y: y > 0}, r"shape \(3,\), but returned shape \(3, 2\). .*any\(1\)"),
        ({"stop": lambda t, y: t > 0}, r"shape \(3,\), but returned shape \(\). .*expand"),
        ({"stop": lambda t, y: y[:, 0] > 9 if t < 0.5 else y > 0}, r"shape \(3,\), but returned shape \(3, 2\)"),
        ({"project": lambda t, y: None}, "must return a tensor, but returned None"),
        ({"project": lambda t, y: y.float()}, "must return torch.float64 on cpu, but returned torch.float32"),
        ({"project": lambda t, y: y[:, 0]}, r"shape \(3, 2\), but returned shape \(3,\)"),
        ({"stop": unit, "method": "ees25", "gradient": "reversible"}, "cannot undo `stop`"),
        ({"project": unit, "method": "ees25", "gradient": "reversible"}, "cannot undo `project`"),
        ({"project": unit, "method": "reversible_heun"}, "second state would not be projected"),
        ({"stop": unit, "adaptive": True}, "would step over a boundary"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        rdeint(geometric(), start(), [0, 1], None, dt=0.25, **options)


@pytest.mark.parametrize("method", ["heun3", "midpoint", None])
@pytest.mark.parametrize("where", ["options", "adjoint_options"])
def test_the_adjoint_refuses(method, where):
    with pytest.raises(ValueError, match="`sdeint_adjoint` steps back, which cannot undo `project`"):
        torchsde.sdeint_adjoint(Smooth(), start(), [0.0, 1.0], method=method, **{where: {"project": unit}})


def test_a_method_that_is_not_on_our_engine_refuses():
    with pytest.raises(ValueError, match="'euler_heun' cannot take `stop`"):
        torchsde.sdeint(Smooth(), start(), [0.0, 1.0], method="euler_heun", options={"stop": unit})


def test_timestamps_in_float32_warn():
    with pytest.warns(UserWarning, match="`stop` gets `t` in float32"):
        rdeint(unit, torch.ones(1, 1), [1e9, 1e9 + 1], None, dt=0.5, stop=lambda t, y: y[:, 0] > t)


@pytest.mark.parametrize("cut", [torch.zeros_like, torch.Tensor.detach])
def test_checkpoints_across_a_projection_that_cuts_the_graph(cut):
    scale, bm = torch.tensor(0.8, dtype=F64, requires_grad=True), fbm((3, 2), 0.5, 1 / 16)

    def slope(mode):
        given = {"gradient": mode, "project": lambda t, y: cut(y) if 0.45 < t < 0.8 else y}
        ys = rdeint(lambda t, y: scale * y.cos(), start(), [0, 0.25, 0.5, 1], bm, "heun", **given)
        return torch.autograd.grad(ys.sum(), scale)[0]

    assert_close(*map(slope, MODES), 1e-12)


def test_stop_may_work_in_place():
    y0 = ones(2, 1)
    ys = rdeint(zero, y0, [0, 2], None, dt=0.25, drift=unit, stop=lambda t, y: y[:, 0].sub_(1.9) >= 0)
    assert_close(ys[-1], 2 * ones(2, 1))
    assert torch.equal(y0, ones(2, 1))


@pytest.mark.parametrize("method", ["milstein", "taylor2", "log_ode2"])
def test_a_gradient_through_the_slope_of_abs(method):
    """Autograd gives its second derivative as zeros without memory."""

    def solve(scale):
        bm, stop = fbm((3, 2), 0.6, dt=0.25), lambda t, y: y[:, 0] > 0.3
        return rdeint(lambda t, y: 0.3 + (scale * y).abs(), start(), [0, 1], bm, method, stop=stop)

    assert torch.autograd.gradcheck(solve, torch.tensor(0.5, dtype=F64, requires_grad=True))
