"""torchsde's methods as schemes of ours, against torchsde itself."""

import math

import pytest
import torch
import torchsde
from equations import F64, NOISE_TYPES, Smooth, assert_close, brownian, fbm, geometric, gradients, ones, sde_of, start

import torchrough

OURS, TS, DT = {"progress": False}, [0, 0.5, 1], 1 / 8
CALCULUS = {"ito": ["euler", "milstein", "srk"], "stratonovich": ["milstein", "midpoint", "heun", "reversible_heun"]}
CASES = [
    (sde_type, method, noise_type)
    for sde_type, methods in CALCULUS.items()
    for method in methods
    for noise_type in NOISE_TYPES
    if noise_type != "general" or method not in ("milstein", "srk")
]


class Uncoupled(Smooth):
    def g(self, t, y):
        return (self.scale * (y + t).cos())[..., None] if self.noise_type == "scalar" else super().g(t, y)


def results(sde, solve=torchsde.sdeint, **more):
    y0, bm = start().requires_grad_(), brownian((3, sde.channels), levy_area_approximation="space-time", dt=DT)
    ys = solve(sde, y0, TS, bm=bm, dt=DT, **more)
    return torch.cat([ys.flatten(), gradients(ys, y0, *sde.parameters())])


@pytest.mark.parametrize(("sde_type", "method", "noise_type"), CASES)
def test_values_and_gradients_are_torchsdes(sde_type, method, noise_type):
    sde = Uncoupled(noise_type, sde_type)
    theirs = results(sde, method=method)
    assert_close(results(sde, method=method, options=OURS), theirs)
    assert_close(results(sde, method=method, options={"gradient": "checkpoint"}), theirs)
    assert_close(results(sde, torchrough.rdeint, method=method), theirs)
    exact = method not in ("midpoint", "heun")
    assert_close(results(sde, torchsde.sdeint_adjoint, method=method, options=OURS), theirs, 1e-10 if exact else 0.1)


@pytest.mark.parametrize("sde_type", CALCULUS)
@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "additive"])
def test_milstein_without_derivatives(sde_type, noise_type):
    sde, options = Smooth(noise_type, sde_type), {"grad_free": True}
    assert_close(*(results(sde, method="milstein", options=options | ours) for ours in (OURS, {})))


@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "additive"])
@pytest.mark.parametrize(("method", "more"), [("srk", {}), ("milstein", {"grad_free": True}), ("milstein", {})])
@torch.no_grad()
def test_a_diffusion_that_reuses_one_buffer(noise_type, method, more):
    plain = Uncoupled(noise_type, "ito")
    buffer = plain.g(0, start()).clone()
    reusing = sde_of(noise_type, "ito", f=plain.f, g=lambda t, y: buffer.copy_(plain.g(t, y)))
    bm = brownian((3, plain.channels), levy_area_approximation="space-time", dt=DT)
    assert_close(*(torchsde.sdeint(sde, start(), TS, bm, method, DT, options=OURS | more) for sde in (reusing, plain)))


def test_stratonovich_milstein_is_right_where_components_are_coupled():
    sde = sde_of("scalar", f=lambda t, y: 0 * y, g=lambda t, y: torch.stack([-y[:, 1:], y[:, :1]], dim=1))
    bm, y0 = fbm((8, 1), 0.5, dt=1 / 512), torch.tensor([[1.0, 0.0]] * 8, dtype=F64)
    assert_close(torchrough.rdeint(sde, y0, [0, 1], bm, "milstein")[-1, :, :1], bm(0, 1).cos(), 0.01)


@pytest.mark.parametrize("sde_type", CALCULUS)
@pytest.mark.parametrize("noise_type", NOISE_TYPES)
def test_our_options_apply_to_torchsdes_default(sde_type, noise_type, capsys):
    sde = Smooth(noise_type, sde_type)
    assert_close(results(sde, options={"progress": True}), results(sde))
    assert "8/8" in capsys.readouterr().err


@pytest.mark.parametrize(("sde_type", "method"), [("ito", "srk"), ("stratonovich", "reversible_heun")])
def test_logqp_and_names(sde_type, method):
    sde, bm = Smooth("diagonal", sde_type), brownian((3, 3), levy_area_approximation="space-time", dt=DT)
    more = {"logqp": True, "names": {"drift": "h", "prior_drift": "f"}}
    assert_close(*(torchsde.sdeint(sde, start(), TS, bm, method, DT, options=o, **more) for o in (OURS, None)))


@pytest.mark.parametrize("method", ["milstein", "srk", None])
def test_logqp_asks_for_the_channel_that_the_method_needs(method):
    bm = brownian((3, 2), levy_area_approximation="space-time", dt=DT)
    with pytest.raises(ValueError, match=r"has size \(3, 2\). Give it size \(3, 3\)"):
        torchsde.sdeint(Smooth("diagonal", "ito"), start(), TS, bm, method, DT, logqp=True, options=OURS)


@pytest.mark.parametrize("solve", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_reversible_heun_continues_from_its_state(solve):
    sde, more = Smooth(), {"bm": brownian((3, 2), dt=DT), "method": "reversible_heun", "dt": DT, "extra": True}
    whole, their_state = torchsde.sdeint(sde, start(), TS, **more)
    half, state = solve(sde, start(), TS[:2], options=OURS, **more)
    rest, state = solve(sde, half[-1], TS[1:], options=OURS, extra_solver_state=state, **more)
    assert_close((rest[-1], *state), (whole[-1], *their_state))
    assert_close(gradients(rest[-1], *sde.parameters()), gradients(whole[-1], *sde.parameters()), 1e-10)


def test_reversible_heun_leaves_out_what_adjoint_params_leaves_out():
    sde, more = Smooth(), {"bm": fbm((3, 2)), "method": "reversible_heun", "dt": DT, "options": OURS}
    torchsde.sdeint_adjoint(sde, start(), TS, adjoint_params=[sde.rate], **more).sum().backward()
    assert sde.scale.grad is None and sde.scale.requires_grad
    assert_close(
        sde.rate.grad, torch.autograd.grad(torchsde.sdeint(sde, start(), TS, **more).sum(), sde.rate)[0], 1e-10
    )


def test_an_adjoint_option_of_ours_is_enough():
    sde = Smooth("diagonal", "ito")
    found = results(sde, torchsde.sdeint_adjoint, method="euler", adjoint_options={"gradient": "checkpoint"})
    assert_close(found, results(sde, method="euler"))


def test_srk_draws_the_exact_integral_of_its_own_noise():
    def g(t, y):
        return torch.tensor([[1.0], [0.0]], dtype=F64).expand(len(y), 2, 1)

    sde = sde_of("additive", "ito", f=lambda t, y: torch.stack([0 * y[:, 0], y[:, 0]], dim=1), g=g)
    end = torchrough.rdeint(sde, 0 * ones(100_000, 2), [0, 2], None, "srk", dt=2)[-1]
    assert_close(end.T.cov(), torch.tensor([[2, 2], [2, 8 / 3]], dtype=F64), 0.015)


@pytest.mark.parametrize(("method", "order"), [("euler", 0.5), ("milstein", 1.0), ("srk", 1.5)])
def test_strong_orders(method, order):
    bm = fbm((512, 1), 0.5, dt=1 / 4096)
    ends = [torchrough.rdeint(geometric("ito"), ones(512, 1), [0, 1], bm, method, 1 / n)[-1] for n in (32, 512)]
    coarse, fine = ((end.log() - bm(0, 1) + 0.5).abs().mean() for end in ends)
    assert math.log(coarse / fine, 16) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    ("sde", "method", "ts", "message"),
    [
        (Smooth(), "euler", TS, "solves Itô equations"),
        (Smooth("diagonal", "ito"), "reversible_heun", TS, "solves Stratonovich equations"),
        (Smooth("general", "ito"), "milstein", TS, "general noise in 2 channels"),
        (Smooth("diagonal", "ito"), "srk", TS, "space-time"),
        (Smooth("diagonal", "ito"), "euler", TS[::-1], "forwards only"),
    ],
)
def test_refusals(sde, method, ts, message):
    with pytest.raises(ValueError, match=message):
        torchrough.rdeint(sde, start(), ts, brownian((3, 2)), method, DT)
