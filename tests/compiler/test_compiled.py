"""The compiled loop equals the eager one, and is really compiled. Each new equation costs a build."""

import pytest
import torch
import torchsde
from compiler_helpers import EULER, MIDPOINT, both
from equations import F64, Smooth, assert_close, fbm, gradients, ones, sde_of, start
from torch._dynamo.utils import counters

import torchrough
from torchrough.compiler import step
from torchrough.compiler.aten import as_aten
from torchrough.compiler.lowering import KNOWN_OPERATIONS, lower
from torchrough.compiler.program import UnsupportedByKernel

COMPILE = {"compile": True}


class Counted(Smooth):
    calls = 0
    shift = 0.0

    def f(self, t, y):
        if not torch.compiler.is_compiling():
            Counted.calls += 1
        return super().f(t, y) + self.shift


@torch.no_grad()
@pytest.mark.slow
def test_one_build_serves_all_paths_and_steps_and_sees_changes(in_kernel):
    sde, y0 = Counted(), start(37)
    assert_close(*both(sde, y0, [0, 1], fbm((37, 2)), dt=1 / 16))
    graphs = counters["stats"]["unique_graphs"]
    for entropy, dt, ts in ((1, 1 / 64, [0, 1]), (2, 1 / 3, [0, 0.1, 0.9]), (3, 1 / 50, torch.linspace(1, 0, 51))):
        sde.rate += 0.25
        assert_close(*both(sde, y0, ts, fbm((37, 2), entropy=entropy), dt=dt))
    Counted.calls = 0
    torchsde.sdeint(Counted(), y0, [0, 1], fbm((37, 2)), "heun3", 1 / 100, options=COMPILE)
    assert Counted.calls == 1  # the check of shapes; eager steps would make 300 more
    assert counters["stats"]["unique_graphs"] == graphs > 0
    sde.shift = 0.5
    assert_close(*both(sde, y0, [0, 1], fbm((37, 2)), dt=1 / 16))


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint", "reversible"])
def test_gradients_equal_eager(gradient, in_kernel):
    sde, y0, hurst = Counted(), start().requires_grad_(), torch.tensor(0.45, dtype=F64, requires_grad=True)
    for steps in (32, 37):
        Counted.calls = 0
        compiled, eager = (
            gradients(
                torchrough.rdeint(sde, y0, [0, 1], fbm((3, 2), hurst), "ees25", 1 / steps, gradient=gradient, **more),
                y0,
                hurst,
                *sde.parameters(),
            )
            for more in (COMPILE, {})
        )
        assert_close(compiled, eager, 1e-10)
        sde.rate.data += 0.1
    Counted.calls = 0
    torchrough.rdeint(sde, y0, [0, 1], fbm((3, 2), hurst), "ees25", 1 / 64, gradient=gradient, compile=True).sum()
    assert Counted.calls <= 7


@torch.no_grad()
def test_hooks_and_tied_parameters_are_seen(in_kernel):
    net, bm = torch.nn.Sequential(*(torch.nn.Linear(2, 2, dtype=F64) for _ in range(2))), fbm((3, 2), dt=0.25)
    own_weight = net[1].weight
    for change in (
        lambda: setattr(net[1], "weight", net[0].weight),
        lambda: setattr(net[1], "weight", own_weight),
        lambda: net[0].register_forward_hook(lambda module, inputs, output: 2 * output),
    ):
        change()
        assert_close(*both(lambda t, y: net(y), start(), [0, 1], bm, MIDPOINT))


@pytest.mark.slow
def test_a_latent_ito_sde_trains():
    """Its log-ratio has no noise, and so a derivative that torch holds as zeros without memory."""
    sde, bm = Smooth("diagonal", "ito"), fbm((3, 2), 0.5, dt=0.25)

    def gradient(**options):
        ys, log_ratio = torchsde.sdeint(sde, start(), [0, 1], bm, MIDPOINT, 0.25, logqp=True, options=options)
        return gradients(ys + log_ratio[..., None], *sde.parameters())

    assert_close(gradient(compile=True), gradient(), 1e-10)


def every_operation(t, y, matrix, per_path):
    a, b, c = y.unbind(1)
    positive = y.abs() + 0.5
    g = torch.zeros(len(y), 3, 2, dtype=y.dtype)
    g[:, 0, 1] = torch.where((a > 0) & ~(b >= 0.1) | (c == 0), a.relu(), b.clamp(-0.3, 0.2)) + (a < b) * c.sign()
    g[:, 1:] += torch.einsum("bi,ijk->bjk", y.tanh(), matrix) * per_path[:, None, None]
    g[:, 2, 0] *= torch.maximum(a, t) - torch.minimum(b, c).exp() + torch.atan2(a, b) + (2 - y.norm(dim=1))
    smooth = positive.log() + positive.sqrt() + positive**-0.5 + positive**1.7 + y**3 + y.sigmoid() + y.erf()
    smooth = smooth + torch.nn.functional.softplus(y) + torch.nn.functional.silu(y) + y.softmax(1) + y.sin() * y.cos()
    shuffled = y[:, [2, 0, 1]] + y.roll(1, 1) + torch.linalg.cross(y, y.flip(1)) + y.mean(1, keepdim=True) / positive
    return (g + torch.diag_embed(smooth + shuffled)[..., :2]) / 20


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-12), (torch.float32, 1e-5)])
def test_the_kernel_computes_each_operation_as_eager_does(in_kernel, dtype, tolerance):
    y0, matrix, per_path = (torch.randn(shape, dtype=dtype) for shape in ((1001, 3), (3, 2, 2), (1001,)))
    bm = fbm((1001, 2), 0.7, dt=1 / 4, dtype=dtype)
    assert_close(*both(lambda t, y: every_operation(t, y, matrix, per_path), y0, bm.grid, bm, EULER), tolerance)


@pytest.mark.parametrize(
    ("method", "sde_type"), [("heun3", "ito"), ("taylor2", "stratonovich"), ("area_rk", "stratonovich")]
)
@torch.no_grad()
@pytest.mark.slow
def test_derivatives_and_lifts_in_the_kernel(in_kernel, method, sde_type):
    assert_close(*both(Smooth("general", sde_type), start(5), [0, 1], fbm((5, 2), 0.5), method, 1 / 8))


@pytest.mark.parametrize(("batch", "most_instructions"), [(5, 5000), (6, 0)], ids=["kernel", "inductor"])
def test_inference_mode_keeps_the_ito_correction(batch, most_instructions, monkeypatch):
    monkeypatch.setattr("torchrough.compiler.program._MOST_INSTRUCTIONS", most_instructions)
    sde, bm = Smooth("general", "ito"), fbm((batch, 2), 0.5, dt=1 / 8)
    with torch.inference_mode():
        found = torchrough.rdeint(sde, start(batch), [0, 1], bm, "ees25", compile=True)
    assert_close(found, torchrough.rdeint(sde, start(batch), [0, 1], bm, "ees25"))


@pytest.mark.parametrize(
    "mix",
    [
        lambda y: y - y.mean(0),
        lambda y: y.flip(0),
        lambda y: y.T @ y,
        lambda y: y * y[0],
        lambda y: y.sum(0).expand(3, 3),
        lambda y: y @ y,
        lambda y: y.amax(0) + y,
        lambda y: y * torch.arange(3.0)[:, None],
        lambda y: torch.cat([y[:1].sin(), y[1:]]),
    ],
)
def test_a_step_that_mixes_paths_never_becomes_a_kernel(mix):
    y = torch.randn(3, 3)
    with pytest.raises(UnsupportedByKernel, match="mixes paths"):
        lower(as_aten(lambda y: (mix(y),), [y], KNOWN_OPERATIONS), [y], 1, range(0), [])


@pytest.mark.parametrize("mixes", [False, True])
def test_wide_layers_are_left_to_torchs_matrix_products(mixes, loops):
    batch, width = (256, 700) if mixes else (1, 1024)
    first, second = torch.randn(2, width, dtype=F64), torch.randn(width, width, dtype=F64)

    def g(t, y):
        return (((y - y.mean(0) if mixes else y) @ first).tanh() @ second).tanh() @ first.T

    assert torch.equal(*both(g, start(batch), [0, 1], fbm((batch, 2), dt=1.0), "midpoint"))
    (message,) = loops()
    assert message.startswith("The solve runs eagerly")
    assert "wide" in message


@pytest.mark.slow
def test_many_equations_hit_no_recompile_limit(monkeypatch, in_kernel):
    built, kernel = [], step.Kernel
    monkeypatch.setattr(step, "Kernel", lambda *args: built.append(1) or kernel(*args))
    for batch in range(101, 113):
        torchrough.rdeint(lambda t, y: y, ones(batch, 1), [0, 1], fbm((batch, 1), dt=1.0), compile=True)
    assert len(built) == 12


@pytest.mark.parametrize(
    ("method", "sde_type", "g"),
    [
        ("heun3", "ito", torch.relu),
        ("euler", "ito", lambda y: y.clamp(min=0).sqrt()),
        ("milstein", "ito", lambda y: y.clamp(min=0).sqrt()),
        ("srk", "ito", torch.sin),
        ("reversible_heun", "stratonovich", torch.sin),
    ],
)
def test_ito_steps_and_torchsdes_methods_in_the_kernel(method, sde_type, g, in_kernel):
    sde = sde_of("diagonal", sde_type, f=lambda t, y: t - y, g=lambda t, y: g(y))
    assert_close(*both(sde, start(5), [0, 1], fbm((5, 2), 0.5), method, 1 / 8))


@pytest.mark.filterwarnings("ignore:The solve runs eagerly")  # as it does on an older torch
def test_a_python_factor_that_starts_at_zero_keeps_its_correction():
    sde = sde_of("diagonal", "ito", f=lambda t, y: 0 * y, g=lambda t, y: float(t) * y)
    assert_close(*both(sde, ones(2, 1), [0, 1], fbm((2, 1), 0.5), MIDPOINT, 1 / 4))
