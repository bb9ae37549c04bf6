"""Autocast, stray float64 and complex states: the state keeps its precision at both doors and in every mode."""

import pytest
import torch
import torchsde
from equations import F32, F64, assert_close, fbm, gradients, sde_of
from torch import nn

import torchrough

C128 = torch.complex128
DOORS = ["rdeint", "backprop", "checkpoint", "reversible", "adjoint", "two passes", "torchsde's solver"]


def solve(door, sde, y0, bm, method="ees27", dt=1 / 16, params=()):
    if door == "rdeint":
        return torchrough.rdeint(sde, y0, [0, 0.5, 1], bm, method, dt)
    if door == "torchsde's solver":
        return torchsde.sdeint(sde, y0, [0, 0.5, 1], bm, "midpoint", dt)
    if door in ("adjoint", "two passes"):
        backward = "rk4" if door == "two passes" else None
        return torchsde.sdeint_adjoint(sde, y0, [0, 0.5, 1], bm, method, backward, dt, adjoint_params=params)
    return torchsde.sdeint(sde, y0, [0, 0.5, 1], bm, method, dt, options={"gradient": door})


@pytest.mark.parametrize("door", DOORS)
def test_a_start_from_an_encoder_under_autocast(door):
    encoder, layer, data = nn.Linear(3, 2), nn.Linear(2, 2), torch.randn(4, 3)
    sde, bm = sde_of(f=lambda t, y: layer(y).tanh(), g=lambda t, y: y.cos() / 4), fbm((4, 2), dtype=F32)
    with torch.autocast("cpu"):
        found = solve(door, sde, encoder(data), bm)
    expected = solve(door, sde, encoder(data), bm)
    assert found.dtype == F32
    assert_close(*((ys, gradients(ys, encoder.weight, layer.weight)) for ys in (found, expected)), 0.05)


@pytest.mark.parametrize(
    "method",
    ["heun3", "taylor2", "area_rk", torchrough.get_tableau("area_rk"), "gauss4", "reversible_heun"],
    ids=lambda method: str(method)[:17],
)
def test_autocast_leaves_our_own_arithmetic_alone(method):
    def g(t, y):
        return torch.stack([y.cos(), y.flip(1).sin(), y.tanh()], dim=2) / 4

    y0, bm = torch.randn(4, 2), fbm((4, 3), dt=1 / 8, dtype=F32)
    with torch.autocast("cpu"):
        found = torchrough.rdeint(g, y0, [0, 1], bm, method)
    assert_close(found, torchrough.rdeint(g, y0, [0, 1], bm, method), 1e-6)


def test_autocast_leaves_areas_alone_and_lets_a_model_follow_an_encoder():
    values, encoder, model = torch.randn(2, 6, 3), nn.Linear(3, 3), torchrough.nn.NeuralRDE(3, 4, 1)
    with torch.autocast("cpu"):
        area, lowered = torchrough.PathDriver(values)(0, 5, return_A=True)[1], model(encoder(values))
        assert torchrough.PathDriver(encoder(values)).dtype == F32
    assert torch.equal(area, torchrough.PathDriver(values)(0, 5, return_A=True)[1])
    assert_close(lowered.float(), model(encoder(values)), 0.03)


@pytest.mark.parametrize(
    ("method", "door"), [("wong_zakai", "rdeint"), *(("implicit_midpoint", door) for door in DOORS[1:5])]
)
def test_a_method_that_iterates_runs_its_field_in_float32(method, door):
    layer, context = nn.Linear(2, 2), torch.randn(4, 2).bfloat16()
    y0, bm = torch.randn(4, 2), fbm((4, 2), dtype=F32)

    def run(context):
        sde = sde_of(f=lambda t, y: (layer(y) + layer(context)).tanh(), g=lambda t, y: y.cos() / 4)
        return solve(door, sde, y0, bm, method, 1 / 4)

    with torch.autocast("cpu"):
        found = run(context)
        assert layer(y0).dtype == torch.bfloat16
    assert_close(*((ys, gradients(ys, layer.weight)) for ys in (found, run(context.float()))), 1e-5)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_a_stray_float64_is_solved_in_the_states_dtype(door, noise_type):
    def run(rate):
        g = (lambda t, y: rate * y) if noise_type == "diagonal" else (lambda t, y: (rate * y).diag_embed())
        sde = sde_of(noise_type, f=lambda t, y: -y if t < 0.5 else -rate * y, g=g)
        ys = solve(door, sde, torch.ones(3, 2), fbm((3, 2), dtype=F32))
        return ys, gradients(ys, source)

    source = torch.tensor([0.3, 0.2], dtype=F64, requires_grad=True)
    assert_close(run(source), run(source.float()), 1e-5)


@pytest.mark.parametrize(
    ("door", "noise_type"), [*((d, "diagonal") for d in DOORS), *((d, "scalar") for d in DOORS[:3])]
)
def test_a_complex_state_turns_with_its_noise(door, noise_type):
    rate = torch.tensor(1 + 0.2j, dtype=C128, requires_grad=True)
    y0, bm = torch.randn(3, 2, dtype=C128, requires_grad=True), fbm((3, 2 if noise_type == "diagonal" else 1), 0.7)
    shape = (3, 2) if noise_type == "diagonal" else (3, 2, 1)
    sde = sde_of(noise_type, f=lambda t, y: torch.zeros(3, 2, dtype=F64), g=lambda t, y: (-1j * rate * y).view(shape))
    ends = solve(door, sde, y0, bm, dt=1 / 64)[-1], y0 * (-1j * rate * bm(0, 1)).exp()
    assert_close(*((end, gradients(torch.view_as_real(end), y0, rate)) for end in ends), 5e-3)


@pytest.mark.parametrize(
    ("method", "sde_type", "tolerance"),
    [
        *((method, "stratonovich", 2e-3) for method in ("taylor3", "log_ode2", "gauss4", "reversible_heun")),
        ("milstein", "stratonovich", 0.02),
        ("heun3", "ito", 0.01),
        ("milstein", "ito", 0.02),
        ("srk", "ito", 0.002),
    ],
)
def test_complex_states_keep_the_order_of_each_method(method, sde_type, tolerance):
    sde, bm = sde_of("diagonal", sde_type, f=lambda t, y: 0 * y, g=lambda t, y: -1j * y / 2), fbm((8, 2), 0.5, 1 / 64)
    expected = (-0.5j * bm(0, 1) + (sde_type == "ito") / 8).exp()
    assert_close(torchrough.rdeint(sde, [[1 + 0j] * 2] * 8, [0, 1], bm, method)[-1], expected, tolerance)


def test_a_complex_matrix_state_without_a_driver():
    y0 = torch.eye(2, dtype=torch.complex64).expand(5, 2, 2)
    paulis = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
    end = torchrough.rdeint(
        lambda t, y: torch.einsum("kij,bjl->bilk", -0.5j * paulis, y), y0, [0, 1], None, "rk4", 0.02
    )
    assert_close(end[-1] @ end[-1].mH, y0, 1e-4)
    assert (end[-1] - y0).abs().max() > 0.1


def test_one_complex_number_for_each_path():
    bm = fbm((3, 1), 0.7, 1 / 32)
    end = torchrough.rdeint(lambda t, y: -1j * y, torch.ones(3, dtype=C128), [0, 1], bm, "rk4")[-1]
    assert_close(end, (-1j * bm(0, 1)[:, 0]).exp(), 1e-4)


def test_what_a_complex_state_cannot_do():
    sde, y0 = sde_of(f=lambda t, y: y, g=lambda t, y: 1j * y, h=lambda t, y: y), torch.ones(1, 1, dtype=C128)
    with pytest.raises(ValueError, match=r"returned torch\.complex128"):
        torchrough.rdeint(sde, y0.real, [0, 1], None, dt=0.5)
    with pytest.raises(ValueError, match="needs a real state"):
        torchsde.sdeint(sde, y0, [0, 1], method="heun3", logqp=True)
    with pytest.warns(UserWarning, match="torchsde's own is complex"):
        torchsde.sdeint(sde, y0, [0, 1], dt=0.5, options={"progress": False})
