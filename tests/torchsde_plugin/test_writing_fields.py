"""A field that writes into its arguments: the step sees the write, as in torchsde, and nothing that is kept does."""

import pytest
import torch
import torchsde
from equations import F64, assert_close, brownian, fbm, gradients, sde_of, start

import torchrough

TS = torch.linspace(0, 1, 5, dtype=F64)
LOOPS = [{"progress": False}, {"gradient": "checkpoint"}, pytest.param({"compile": True}, marks=pytest.mark.slow)]
METHODS = [
    *(("ito", name) for name in ("euler", "milstein", "srk")),
    *(("stratonovich", name) for name in ("midpoint", "heun", "reversible_heun")),
]


def clamping(sde_type):
    return sde_of("diagonal", sde_type, f=lambda t, y: -y.clamp_(min=0), g=lambda t, y: 1 + y.sin() / 2)


@pytest.mark.parametrize("options", LOOPS)
@pytest.mark.parametrize(("sde_type", "method"), METHODS)
def test_every_loop_agrees_with_torchsde(sde_type, method, options):
    y0, bm = start(16), brownian((16, 2), levy_area_approximation="space-time")
    theirs = torchsde.sdeint(clamping(sde_type), y0.clone(), TS, bm, method, 1 / 8)
    ours = torchsde.sdeint(clamping(sde_type), y0, TS, bm, method, 1 / 8, options=options)
    assert (theirs[1:-1] < 0).any()
    assert_close(ours[1:], theirs[1:])  # torchsde's first output is the tensor that the field wrote into
    assert torch.equal(ours[0], theirs[0] if method == "reversible_heun" else start(16))
    assert torch.equal(y0, start(16))


@pytest.mark.parametrize("method", ["euler", "heun3", "rk4", None])
def test_outputs_do_not_depend_on_which_are_asked_for(method):
    y0, bm = start(16), fbm((16, 2), 0.5, dt=1 / 8)
    every = torchsde.sdeint(clamping("ito"), y0, TS, bm, method, 1 / 8)
    for row in range(1, 5):
        assert_close(every[row], torchsde.sdeint(clamping("ito"), y0, TS[[0, row]], bm, method, 1 / 8)[-1])
    assert torch.equal(y0, start(16))


def test_the_diffusion_sees_what_the_drift_wrote():
    sde = sde_of("diagonal", "ito", f=lambda t, y: 0 * y.clamp_(min=0), g=lambda t, y: y.sqrt())
    arguments = sde, start(16), TS, fbm((16, 2), 0.5, dt=1 / 8)
    assert_close(torchrough.rdeint(*arguments, "heun3"), torchrough.rdeint(*arguments, "euler"))


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("sde_type", "method"), [("ito", "euler"), ("stratonovich", "heun3")])
def test_stopping_some_paths_leaves_the_others_alone(sde_type, method, compile):
    arguments, stopped = (clamping(sde_type), start(16), TS, fbm((16, 2), 0.5, dt=1 / 8), method), torch.arange(16) < 3
    ys = torchrough.rdeint(*arguments, stop=lambda t, y: stopped, compile=compile)
    assert_close(ys[:, 3:], torchrough.rdeint(*arguments)[:, 3:])
    assert_close(ys[-1, :3], start(16)[:3])


@pytest.mark.parametrize("mode", ["backprop", "checkpoint"])
def test_gradients_through_a_layer_in_place(mode):
    net = torch.nn.Sequential(torch.nn.ReLU(inplace=True), torch.nn.Linear(2, 2, dtype=F64))
    sde, bm = sde_of("diagonal", "ito", f=lambda t, y: net(y), g=lambda t, y: torch.ones_like(y)), brownian((16, 2))
    y0 = start(16)
    theirs = torchsde.sdeint(sde, y0.clone(), TS, bm, "euler", 1 / 8)
    ours = torchrough.rdeint(sde, y0, TS, bm, "euler", 1 / 8, gradient=mode)
    assert_close(*(gradients(ys[1:], *net.parameters()) for ys in (ours, theirs)))


def test_a_write_into_the_increment_leaves_the_driver_alone():
    def g_prod(t, y, v):
        v[:, 0] = 0
        return v

    bm = fbm((3, 2), dt=1 / 8)
    before = bm.increments(TS).clone()
    for method in ("heun3", "midpoint"):
        ys = torchsde.sdeint(sde_of(f=lambda t, y: 0 * y, g_prod=g_prod), start(), TS, bm, method, 1 / 8)
        assert_close(ys[-1] - ys[0], before.sum(0) * torch.tensor([0, 1]))
        assert torch.equal(bm.increments(TS), before)
