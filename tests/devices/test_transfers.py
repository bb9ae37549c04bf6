"""How often the host would wait for the device. The counts are the simulator's."""

import pytest
import torch
import torchsde
from comparison import END, Neural
from equations import sde_of
from simulator import counting

import torchrough
from torchrough.nn import NeuralRDE

EXPLICIT = ["heun3", "kutta3", "rk4", "ees25", "ees27", "midpoint", "heun", "reversible_heun"]
LIFTED = ["area_rk", "taylor2", "taylor3", "log_ode2"]


def in_each_step(solve, fewer=8, more=24):
    """The transfers that a further step adds, forwards and backwards, to `solve(dt)`."""

    def counts(steps):
        solve(END / steps)  # which makes the plan
        with counting() as forwards:
            ys = solve(END / steps)
        with counting() as backwards:
            ys.sum().backward()
        return torch.tensor([[each.reads, each.writes] for each in (forwards, backwards)])

    forwards, backwards = ((counts(more) - counts(fewer)) / (more - fewer)).tolist()
    return {"reads": (forwards[0], backwards[0]), "writes": (forwards[1], backwards[1])}


NONE = {"reads": (0, 0), "writes": (0, 0)}


def solver(at, sde, method=None, hurst=0.4, correlation=None, **options):
    y0 = at.normal(4, 2, learnt=True)
    settings = {"correlation": correlation, "levy_area_approximation": "space-time"}
    return lambda dt: torchrough.rdeint(sde, y0, [0, END], at.fbm((4, 2), hurst, dt, **settings), method, **options)


def test_the_counts_see_a_read_in_either_direction(simulated):
    def g(t, y):
        y.register_hook(lambda gradient: gradient * (1 + 0 * gradient.sum().item())) if y.requires_grad else None
        return y * float(t) + y.new_tensor([1.0, 2.0])

    counts = in_each_step(solver(simulated, g, "midpoint", 0.7))
    assert counts == {"reads": (2, 2), "writes": (2, 0)}


@pytest.mark.parametrize("method", EXPLICIT + LIFTED)
def test_an_explicit_step_transfers_nothing(simulated, method):
    assert in_each_step(solver(simulated, simulated.module(Neural), method)) == NONE


@pytest.mark.parametrize("noise_type", ["additive", "diagonal"])
@pytest.mark.parametrize("linear", [None, -3.0, [[-3.0, 1.0], [0.0, -2.0]]])
def test_nor_does_the_default(simulated, noise_type, linear):
    assert in_each_step(solver(simulated, simulated.module(Neural, noise_type), linear=linear)) == NONE


def test_nor_linear_on_steps_of_two_lengths(simulated):
    y0 = simulated.normal(4, 2, learnt=True)

    def solve(dt):
        return torchrough.rdeint(lambda t, y: y.sin(), y0, [0, END / 7, END], None, dt=dt, linear=-3.0)

    assert in_each_step(solve) == NONE


@pytest.mark.parametrize("correlation", [None, 0.5])
@pytest.mark.parametrize("between", [torch.nn.Tanh, torch.nn.ReLU, torch.nn.Dropout])
@pytest.mark.parametrize("method", ["euler", "heun3", "area_rk"])
def test_nor_does_an_ito_step(simulated, method, between, correlation):
    sde = simulated.module(Neural, "general", "ito", between)
    assert in_each_step(solver(simulated, sde, method, 0.5, correlation)) == NONE


DIFFUSIONS = {
    "quotient": lambda p, y: y / (p + y**2),
    "root": lambda p, y: (p.exp() + p.abs()[0] * y**2).sqrt(),
    "singular": lambda p, y: 1 / (p + y.sin()),
    "like_the_state": lambda p, y: (torch.ones_like(y) + p.expand_as(y) * y**2).sqrt(),
    "kink": lambda p, y: y.relu() / (p + y**2),
}


@pytest.mark.parametrize("method", ["euler", "milstein", "srk", "heun3"])
@pytest.mark.parametrize("kind", DIFFUSIONS)
def test_nor_a_diffusion_that_is_smooth_by_its_parameters(simulated, kind, method):
    p = simulated.tensor([2.0, 3.0], learnt=True)
    sde = sde_of("diagonal", "ito", f=lambda t, y: -y, g=lambda t, y: DIFFUSIONS[kind](p, y))
    assert in_each_step(solver(simulated, sde, method, 0.5)) == NONE


def test_nor_a_diffusion_that_reads_time(simulated):
    p = simulated.tensor([2.0, 3.0], learnt=True)
    sde = sde_of("diagonal", "ito", f=lambda t, y: -y, g=lambda t, y: 1 / (p * (1 + t) + y**2))
    assert in_each_step(solver(simulated, sde, "heun3", 0.5)) == NONE


def beside_rough(coefficient):
    return sde_of(
        "diagonal", "ito", f=lambda t, y: -y, g=lambda t, y: torch.stack([coefficient(t, y), y[:, 0].sin()], 1)
    )


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("method", [None, "euler"])
def test_nor_an_ito_step_beside_a_rough_channel(simulated, method, slope):
    sde = beside_rough(lambda t, y: (1 + slope * t).expand(len(y)))
    assert in_each_step(solver(simulated, sde, method, [0.1, 0.5])) == NONE


def test_a_rough_channel_that_starts_to_read_the_state_is_still_refused(simulated):
    sde = beside_rough(lambda t, y: 1 + (t > 0.11) * y[:, 1])
    with pytest.raises(ValueError, match=r"at t=0.125 it does in channel\(s\) \[0\]"):
        solver(simulated, sde, "euler", [0.1, 0.5])(END / 8)


@pytest.mark.parametrize("change", ["write", "view", "number"])
def test_a_remembered_range_follows_a_change_during_the_solve(agrees, change):
    """Half way, the root may meet zero, and so the steps must turn to the left point."""

    def work(at):
        floors, offset = at.tensor([1.0, 1.0]), [0.0]

        def f(t, y):
            if t > END / 2 and change == "number":
                offset[0] = 1.0
            elif t > END / 2:
                (floors if change == "write" else floors[:1]).zero_()
            return -y

        sde = sde_of("diagonal", "ito", f=f, g=lambda t, y: (floors[0] - offset[0] + y**2).sqrt())
        with torch.no_grad():
            return [torchrough.rdeint(sde, at.normal(4, 2), [0, END], at.fbm(hurst=0.5))]

    agrees(work)


def test_nor_an_additive_ito_step_on_rough_noise(simulated):
    p = simulated.tensor([2.0, 3.0], learnt=True)
    sde = sde_of("diagonal", "ito", f=lambda t, y: -y, g=lambda t, y: p.expand_as(y))
    assert in_each_step(solver(simulated, sde, "euler", 0.3)) == NONE


@pytest.mark.parametrize("hurst", [0.3, 0.5])
def test_nor_logqp(simulated, hurst):
    sde, y0 = simulated.module(Neural, "diagonal", "ito"), simulated.normal(4, 2)
    sde.g = lambda t, y: sde.scale.expand_as(y)

    def solve(dt):
        bm, ts = simulated.fbm(hurst=hurst, dt=dt), simulated.tensor([0, END])
        return torchsde.sdeint(sde, y0, ts, bm, "heun3", dt=dt, logqp=True)[1]

    assert in_each_step(solve) == NONE


@pytest.mark.parametrize("method", ["euler", "milstein", "srk"])
def test_torchsdes_solvers_read_nothing_even_with_an_output_at_each_step(simulated, method):
    sde, y0 = simulated.module(Neural, "diagonal", "ito"), simulated.normal(4, 2)

    def solve(dt):
        bm = simulated.fbm(hurst=0.5, dt=dt, levy_area_approximation="space-time")
        return torchsde.sdeint(sde, y0, simulated.tensor(bm.grid), bm, method, dt=dt)

    assert in_each_step(solve)["reads"] == (0, 0)


def test_nor_a_projection(simulated):
    assert in_each_step(solver(simulated, simulated.module(Neural), project=lambda t, y: y.abs())) == NONE


@pytest.mark.parametrize("gradient", ["checkpoint", "reversible"])
def test_solving_again_reads_far_less_than_once_a_step(simulated, gradient):
    counts = in_each_step(solver(simulated, simulated.module(Neural), "ees27", gradient=gradient), 16, 128)
    assert counts["reads"][0] == 0 and counts["reads"][1] < 1 / 8  # one for each checkpoint


@pytest.mark.parametrize("level", [0, 100], ids=["some_stop", "none_stops"])
@pytest.mark.parametrize("gradient", ["backprop", "checkpoint"])
def test_stop_reads_about_once_a_step(simulated, gradient, level):
    sde = simulated.module(Neural)
    counts = in_each_step(solver(simulated, sde, stop=lambda t, y: y[:, 0] > level, gradient=gradient))
    assert counts["reads"][0] <= 1.5
    assert counts["reads"][1] <= (2 if gradient == "checkpoint" else 0)  # which takes the steps again


def test_the_ito_lift_of_data_stays_on_the_device(simulated):
    bm = torchrough.PathDriver(simulated.normal(64, 256, 2).cumsum(1), hurst=0.5)
    torchrough.branched_signature(bm, [0, 1], 2, ito=True)  # the host checks the declared law once
    with counting() as counts:
        torchrough.branched_signature(bm, [0, 255], 3, ito=True)
    assert counts.bytes_read < 16


@pytest.mark.parametrize(
    "lift",
    [
        lambda x: torchrough.signature(torchrough.PathDriver(x), [0, 100, 255], 3),
        lambda x: torchrough.signature(torchrough.PathDriver(x), [0, 255], 2, backend="signatory"),
        lambda x: torchrough.log_signature(torchrough.PathDriver(x.log(), missing="linear"), [0, 100.5, 255], 3),
        lambda x: torchrough.branched_signature(torchrough.PathDriver(x), [0, 255], 3).values,
        lambda x: torchrough.rdeint(
            lambda t, y: y.sin(), x[:, 0], [0, 255], torchrough.PathDriver(x / 9), "taylor2", 64
        ),
        lambda x: NeuralRDE(2, 4, 1, window=64, variation=True).to(x.device)(x),
    ],
    ids=["words", "signatory", "gaps", "trees", "solve", "model"],
)
def test_a_lift_of_data_stays_on_the_device(simulated, lift):
    x = simulated.normal(64, 256, 2, learnt=True)
    with counting() as counts:
        lift(x).sum().backward()
    assert counts.bytes_read < x.nbytes / 100
