"""Derivatives of a field through normalisation layers and TorchScript, and in several threads."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from equations import F64, Smooth, assert_close, fbm, gradients, needs_torchscript, sde_of, start
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchrough


class Calling(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


LAYERS = {
    "layer": lambda: nn.LayerNorm(8),
    "instance": lambda: nn.Sequential(nn.Unflatten(1, (2, 4)), nn.InstanceNorm1d(2, affine=True), nn.Flatten()),
    "group": lambda: nn.GroupNorm(2, 8),
    "weight": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)),
    "hardsigmoid": nn.Hardsigmoid,
    "native layer": lambda: Calling(lambda x: torch.native_layer_norm(x, (8,), None, None, 1e-5)[0]),
    "aten layer": lambda: Calling(lambda x: torch.ops.aten.layer_norm.default(x, [8])),
    "native batch": lambda: Calling(
        lambda x: (
            torch.native_batch_norm(x[:, :, None].transpose(0, 1), None, None, None, None, True, 0.1, 1e-5)[0]
            .squeeze(2)
            .T
        )
    ),
}
USES = [("ito", "heun3"), ("stratonovich", "taylor2"), ("stratonovich", "milstein"), ("ito", "implicit_midpoint")]


def network(layer, inputs=2, outputs=2):
    return nn.Sequential(nn.Linear(inputs, 8), LAYERS[layer](), nn.Tanh(), nn.Linear(8, outputs)).double()


def assert_matches_finite_differences(run, parameters):
    parameters = list(parameters)
    found, directions = torch.autograd.grad(run(), parameters), [torch.randn_like(p) for p in parameters]

    @torch.no_grad()
    def moved(step):
        for parameter, direction in zip(parameters, directions, strict=True):
            parameter += step * direction
        return run()

    expected = (moved(1e-6) - moved(-2e-6)) / 2e-6
    assert_close(
        sum((grad * direction).sum() for grad, direction in zip(found, directions, strict=True)), expected, 1e-6
    )


def solver(g, sde_type, method, **options):
    sde, bm = sde_of("diagonal", sde_type, f=lambda t, y: -y, g=lambda t, y: g(y)), fbm((3, 2), 0.5, 1 / 8, t1=0.25)
    return lambda: torchrough.rdeint(sde, start(), [0, 0.25], bm, method, **options)[-1].sin().sum()


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize(("sde_type", "method"), [*USES, ("stratonovich", "log_ode3")])
def test_layers_in_a_field(layer, sde_type, method):
    net = network(layer)
    assert_matches_finite_differences(solver(net, sde_type, method), net.parameters())


@pytest.mark.parametrize("layer", ["layer", "instance", "group"])
@pytest.mark.parametrize(("sde_type", "method"), [*USES, ("stratonovich", "area_rk"), ("stratonovich", "taylor3")])
@needs_torchscript
def test_torchscript(layer, sde_type, method):
    net = network(layer)
    scripted = torch.jit.script(net)
    for _ in range(3):  # TorchScript changes its graph after the first calls
        assert_matches_finite_differences(solver(lambda y: y / 5 + scripted(y), sde_type, method), net.parameters())
    if sde_type == "stratonovich":
        assert_close(solver(scripted, sde_type, method)(), solver(net, sde_type, method)())


@pytest.mark.parametrize("method", ["implicit_midpoint", "milstein", "taylor3"])
@needs_torchscript
def test_torchscript_in_inference_mode(method):
    def wave(y):
        return 0.5 * torch.sin(y) + y / 5

    expected, scripted = solver(wave, "stratonovich", method)(), torch.jit.script(wave)
    with torch.inference_mode():
        assert_close(solver(scripted, "stratonovich", method)(), expected)


@needs_torchscript
def test_torchscript_is_refused_where_it_would_lose_a_derivative():
    scripted = torch.jit.script(network("layer"))
    with pytest.raises(RuntimeError):
        torch.func.grad(lambda a: solver(lambda y: scripted(a * y), "stratonovich", "taylor2")())(torch.tensor(1.0))


@needs_torchscript
def test_a_script_that_torch_leaves_alone_works_inside_torch_func():
    net = nn.Sequential(nn.Linear(2, 2), nn.Tanh()).double()

    def slope(g):
        return torch.func.grad(lambda a: solver(lambda y: g(a * y), "stratonovich", "gauss4")())(torch.tensor(1.0))

    with torch.jit.optimized_execution(False):
        assert_close(slope(torch.jit.trace(net, start())), slope(net))


def frozen_tanh(y):
    with torch.no_grad():
        return y.tanh()


UNFOLLOWED = {
    "no_grad": lambda y: y / 10 + frozen_tanh(y) / 2,
    "in place": lambda y: y / 10 + y.tanh().mul_(0.5),
}


@pytest.mark.parametrize("name", UNFOLLOWED)
@pytest.mark.parametrize("method", ["taylor3", "log_ode2", "milstein"])
def test_fields_that_reverse_mode_cannot_follow(name, method):
    expected = solver(lambda y: y / 10 + y.tanh() / 2, "stratonovich", method)()
    with ThreadPoolExecutor(2) as pool:
        for found in [pool.submit(solver(UNFOLLOWED[name], "stratonovich", method)) for _ in range(4)]:
            assert_close(found.result(), expected)


def test_a_part_under_no_grad_is_not_compiled_without_its_derivative():
    with pytest.warns(UserWarning, match="under `no_grad`"):
        found = solver(UNFOLLOWED["no_grad"], "stratonovich", "taylor2", compile=True)()
    assert_close(found, solver(UNFOLLOWED["no_grad"], "stratonovich", "taylor2")())


WRAPPERS = {
    "compiled": lambda net: torch.compile(net, backend="aot_eager"),
    "checkpointed": lambda net: lambda y: checkpoint(net, y, use_reentrant=False),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(("sde_type", "method"), [("ito", "heun3"), ("stratonovich", "taylor2"), ("ito", "milstein")])
def test_a_wrapped_network_gives_what_the_plain_one_does(wrapper, sde_type, method):
    net = network("layer")
    totals = [solver(g, sde_type, method)() for g in (WRAPPERS[wrapper](net), net)]
    assert_close(*((total, gradients(total, *net.parameters())) for total in totals), 1e-10)


@pytest.mark.parametrize("script", [False, pytest.param(True, marks=needs_torchscript)])
def test_layer_norm_in_brackets(script):
    field = network("layer", 4, 12)
    model = torchrough.nn.NeuralRDE(2, 4, 1, form="brackets", field=torch.jit.script(field) if script else field)
    x = torch.randn(3, 9, 2, dtype=F64) / 2
    assert_matches_finite_differences(lambda: model.double()(x).sum(), model.double().parameters())


@pytest.mark.slow
@pytest.mark.parametrize("layer", ["layer", "native layer", "aten layer"])
def test_layer_norm_in_a_compiled_step(layer):
    net = network(layer)
    assert_matches_finite_differences(solver(net, "stratonovich", "milstein", compile=True), net.parameters())


def test_a_backward_pass_that_cannot_be_differentiated_is_refused():
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, y):
            ctx.save_for_backward(y)
            return y.sin()

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, grad):
            return grad * ctx.saved_tensors[0].cos()

    with pytest.raises(ValueError, match="once_differentiable"):
        solver(lambda y: y + Sine.apply(y), "stratonovich", "taylor2")()


@pytest.mark.parametrize(
    ("sde_type", "method"), [("ito", "heun3"), ("stratonovich", "taylor2"), ("ito", "implicit_midpoint")]
)
@pytest.mark.slow
def test_threads_give_the_serial_results(sde_type, method):
    def run(seed):
        sde = Smooth("general", sde_type)
        ys = torchrough.rdeint(sde, start(), [0, 1], fbm((3, 2), 0.5, 1 / 8, entropy=seed), method)
        return torch.cat([ys.flatten(), gradients(ys, *sde.parameters())])

    with ThreadPoolExecutor(2) as pool:
        assert torch.equal(torch.stack(list(pool.map(run, range(6)))), torch.stack([run(seed) for seed in range(6)]))
