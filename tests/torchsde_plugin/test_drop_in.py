"""Our methods behind torchsde's own arguments."""

import subprocess
import sys

import numpy as np
import pytest
import torch
import torchsde
from equations import F64, NOISE_TYPES, Smooth, assert_close, brownian, fbm, geometric, ones, sde_of, start
from hypothesis import given
from hypothesis import strategies as st

import torchrough

TS = [0.0, 0.5, 1.0]


def spellings(sde):
    def g_prod(t, y, v):
        return sde.g(t, y) * v if sde.noise_type == "diagonal" else (sde.g(t, y) @ v[..., None])[..., 0]

    yield {"f_and_g": lambda t, y: (sde.f(t, y), sde.g(t, y))}
    yield {"f": sde.f, "g_prod": g_prod}
    yield {"f_and_g_prod": lambda t, y, v: (sde.f(t, y), g_prod(t, y, v))}


@given(
    noise_type=st.sampled_from(NOISE_TYPES),
    sde_type=st.sampled_from(["stratonovich", "ito"]),
    method=st.sampled_from(["heun3", "ees25", "implicit_midpoint", "taylor2", "area_rk"]),
    entropy=st.integers(0, 99),
)
def test_spellings_and_entry_points_agree(noise_type, sde_type, method, entropy):
    sde, y0 = Smooth(noise_type, sde_type), start()
    given = {"bm": fbm((3, sde.channels), 0.5, dt=1 / 8, entropy=entropy), "method": method, "dt": 0.5}
    with torch.no_grad():
        expected = torchsde.sdeint(sde, y0, TS, **given)
        assert_close(torchrough.rdeint(sde, y0, TS, **given), expected)
        assert_close(torchsde.sdeint_adjoint(sde, y0, TS, **given), expected)
        for functions in spellings(sde):
            assert_close(torchsde.sdeint(sde_of(noise_type, sde_type, **functions), y0, TS, **given), expected)


@given(method=st.sampled_from(["heun3", "gauss4", "log_ode2"]), first=st.integers(0, 4))
def test_a_path_does_not_depend_on_its_batch(method, first):
    sde, y0 = Smooth(), start(5)
    with torch.no_grad():
        together = torchrough.rdeint(sde, y0, TS, fbm((5, 2), dt=1 / 8), method, 0.5)
        alone = torchrough.rdeint(sde, y0[[first]], TS, fbm((1, 2), dt=1 / 8, first_path=first), method, 0.5)
    assert_close(alone, together[:, [first]])


@pytest.mark.parametrize("noise_type", NOISE_TYPES)
def test_a_registered_midpoint_rule_equals_torchsdes(noise_type):
    torchrough.register_method("my_midpoint", torchrough.Tableau([[0, 0], [0.5, 0]], [0, 1]))
    sde = Smooth(noise_type)
    bm = brownian((3, sde.channels))
    ours, theirs = (torchsde.sdeint(sde, start(), TS, bm, method, 1 / 16) for method in ("my_midpoint", "midpoint"))
    assert_close(ours, theirs)


@pytest.mark.parametrize("name", ["euler", "heun3"])
def test_a_name_cannot_be_taken_over(name):
    with pytest.raises(ValueError, match="already belongs"):
        torchrough.register_method(name, torchrough.Tableau([[0]], [1]))


def test_heun3_is_the_default_with_our_driver():
    bm = fbm((3, 2))
    default = torchsde.sdeint(Smooth(), start(), TS, bm, dt=0.1)
    assert torch.equal(default, torchsde.sdeint(Smooth(), start(), TS, bm, "heun3", 0.1))


def test_a_renamed_drift_wins_over_a_combined_spelling():
    sde, bm = Smooth(), fbm((3, 2), dt=0.1)
    both = sde_of("general", f=sde.f, g=sde.g, prior=sde.h, f_and_g=lambda t, y: (sde.f(t, y), sde.g(t, y)))
    for method in ("heun3", "midpoint"):
        renamed = torchsde.sdeint(both, start(), TS, bm, method, 0.1, names={"drift": "prior"})
        assert_close(renamed, torchsde.sdeint(sde_of("general", f=sde.h, g=sde.g), start(), TS, bm, method, 0.1))


def test_extra_state_lets_a_solve_go_on():
    sde, bm = Smooth(), fbm((3, 2), dt=0.1)
    first, extra = torchsde.sdeint(sde, start(), TS[:2], bm, "rk4", 0.1, extra=True)
    second = torchsde.sdeint(sde, first[-1], TS[1:], bm, "rk4", 0.1, extra_solver_state=extra)
    assert_close(second[-1], torchsde.sdeint(sde, start(), TS, bm, "rk4", 0.1)[-1])


@pytest.mark.parametrize("solve", [torchsde.sdeint, torchsde.sdeint_adjoint])
@pytest.mark.parametrize("channels", [None, 2, 3])
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_logqp_has_its_closed_form(solve, channels, sde_type):
    sde = sde_of("diagonal", sde_type, f=lambda t, y: 3 - y, h=lambda t, y: -y, g=lambda t, y: torch.full_like(y, 2))
    more = {"adjoint_params": ()} if solve is torchsde.sdeint_adjoint else {}
    bm = channels and fbm((3, channels), 0.5)
    ys, ratio = solve(sde, start(), TS, bm=bm, method="heun3", dt=0.1, logqp=True, **more)
    assert ys.shape == (3, 3, 2)
    assert_close(ratio, ones(2, 3) * 0.5 * 2 * (3 / 2) ** 2 * 0.5)


def test_logqp_with_general_noise_equals_torchsdes():
    sde, bm = Smooth(), brownian((3, 2))
    midpoint = torchrough.Tableau([[0, 0], [0.5, 0]], [0, 1])
    ours, theirs = (torchsde.sdeint(sde, start(), TS, bm, m, 1 / 8, logqp=True) for m in (midpoint, "midpoint"))
    assert_close(ours, theirs, 1e-10)


@pytest.mark.parametrize(
    "make",
    [
        lambda: brownian((4, 1)),
        lambda: torchsde.BrownianPath(0.0, 0 * ones(4, 1)),
        lambda: torchsde.BrownianTree(0.0, 0 * ones(4, 1), 1.0, entropy=1),
    ],
)
def test_torchsdes_brownian_objects_drive_our_methods(make):
    np.random.seed(0)  # torchsde seeds from it
    bm = make()
    ys = torchsde.sdeint(geometric(), ones(4, 1), [0, 1], bm, "rk4", 1 / 64)
    assert_close(ys[-1], bm(0.0, 1.0).exp(), 5e-4)


@pytest.mark.parametrize("method", ["heun3", "taylor2"])
def test_without_bm_the_noise_is_brownian_and_follows_torchs_seed(method):
    sde = sde_of(f=lambda t, y: 0 * y, g=lambda t, y: torch.ones_like(y))

    def solve():
        torch.manual_seed(1)
        return torchsde.sdeint(sde, 0 * ones(20_000, 1), [0, 0.25, 1], method=method, dt=0.4)

    assert_close(solve()[1:, :, 0].cov(), torch.tensor([[0.25, 0.25], [0.25, 1]], dtype=F64), 0.02)
    assert torch.equal(solve(), solve())


def test_a_long_solve_without_bm_finishes():
    sde = sde_of(f=lambda t, y: -y, g=lambda t, y: torch.full_like(y, 1e-3))
    assert torchsde.sdeint(sde, ones(1, 1), [0, 20], method="heun3", dt=1e-3)[-1].abs() < 0.01


STOCK_CALLS = """
import hashlib, torch, torchsde
class SDE(torch.nn.Module):
    noise_type = "diagonal"
    def __init__(self, sde_type):
        super().__init__()
        self.sde_type, self.p = sde_type, torch.nn.Parameter(torch.tensor(0.3))
    def f(self, t, y): return self.p * y.sin()
    def g(self, t, y): return self.p * y.cos()
def digest():
    found = hashlib.sha256()
    for kind, method in [("ito", None), ("ito", "euler"), ("stratonovich", None), ("stratonovich", "reversible_heun")]:
        for solve in (torchsde.sdeint, torchsde.sdeint_adjoint):
            sde = SDE(kind)
            bm = torchsde.BrownianInterval(0, 1, (2, 2), entropy=1, levy_area_approximation="space-time")
            ys = solve(sde, torch.ones(2, 2), [0, 0.3, 1], bm=bm, method=method, dt=0.1)
            ys.sum().backward()
            found.update(ys.detach().numpy().tobytes() + sde.p.grad.numpy().tobytes())
    return found.hexdigest()
print(digest())
import torchrough
print(digest())
"""


@pytest.mark.slow
def test_the_import_changes_no_bit_of_a_stock_call():
    before, after = subprocess.check_output([sys.executable, "-c", STOCK_CALLS], text=True).split()
    assert before == after
