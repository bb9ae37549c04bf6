"""A model that solves inside an outer `torch.compile`, and one that is exported."""

import subprocess
import sys

import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, brownian, fbm, gradients, needs_torchscript, start

import torchrough
from torchrough.nn import NeuralRDE

# Dynamo's own, at any graph break. It hides the warning, but not from a filter that raises.
pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
TS, GRID = torch.tensor([0, 0.5, 1], dtype=F64), torch.linspace(0, 1, 5, dtype=F64)
BROWNIAN = brownian((3, 2))
RALSTON = [[0, 0], [2 / 3, 0]], [1 / 4, 3 / 4]


def data(y):
    return torchrough.PathDriver(y[:, None] * GRID[:, None].cos(), GRID)


USES = {
    "our driver": lambda sde, y, bm: torchsde.sdeint(sde, y, TS, bm, dt=0.25),
    "no driver": lambda sde, y, bm: torchsde.sdeint(sde, y, TS, method="rk4", dt=0.25),
    "torchsde's driver": lambda sde, y, bm: torchsde.sdeint(sde, y, TS, BROWNIAN, "heun3", 0.25),
    "torchsde's solver": lambda sde, y, bm: torchsde.sdeint(sde, y, TS, bm, "midpoint", 0.25),
    "our option": lambda sde, y, bm: torchsde.sdeint(sde, y, TS, dt=0.25, options={"gradient": "checkpoint"}),
    "adjoint": lambda sde, y, bm: torchsde.sdeint_adjoint(sde, y, TS, bm, dt=0.25),
    "torchsde's adjoint": lambda sde, y, bm: torchsde.sdeint_adjoint(sde, y, TS, bm, "midpoint", dt=0.25),
    "a new driver": lambda sde, y, bm: torchrough.rdeint(sde, y, TS, fbm((3, 2), sde.scale, 0.25, entropy=None)),
    "a new tableau": lambda sde, y, bm: torchrough.rdeint(sde, y, TS, data(y), torchrough.Tableau(*RALSTON)),
    "queries": lambda sde, y, bm: y * bm.to(F64)(0.1, 0.7) + bm.increments(TS).sum(0) + bm.grid[1] + data(y)(0.3),
    "lifts": lambda sde, y, bm: (
        torchrough.log_signature(data(y), TS, 2).sum() + torchrough.branched_signature(data(y), TS, 2).values
    ),
}


def eager_and_compiled(function, **more):
    torch.compiler.reset()
    for each in (function, torch.compile(function, **more)):
        torch.manual_seed(0)
        yield each


@pytest.mark.parametrize("use", USES)
def test_a_compiled_training_step_gives_the_eager_result(use):
    def step(y0):
        ys = USES[use](sde, y0.tanh(), bm).sin()
        ys.sum().backward()
        return ys

    def results(step):
        sde.zero_grad()
        y0 = start().requires_grad_()
        return step(y0), y0.grad, [parameter.grad for parameter in sde.parameters()]

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    sde, bm, graphs = Smooth(), fbm((3, 2), dt=0.25), []
    assert_close(*map(results, eager_and_compiled(step, backend=backend)))
    assert any("tanh" in graph.code for graph in graphs)


def test_our_own_compiled_loop_inside_a_compiled_model():
    def model(y0):
        return torchrough.rdeint(lambda t, y: y.cos(), y0.tanh(), TS, bm, compile=True).sin()

    bm = fbm((3, 2), dt=0.25)
    with torch.no_grad():
        assert_close(*(each(start()) for each in eager_and_compiled(model, backend="aot_eager")))


def test_a_compiled_neural_rde():
    model, x = NeuralRDE(2, 4, 1, gradient="checkpoint"), torch.randn(3, 9, 2)
    outputs = [each(x) for each in eager_and_compiled(model, backend="aot_eager")]
    assert_close(*((output, gradients(output, *model.parameters())) for output in outputs))


def test_neither_the_import_nor_a_solve_loads_dynamo():
    solve = "torchrough.rdeint(lambda t, y: y * (t > 0.5), [[1.0]], [0, 1], None, dt=0.5)"
    program = f"import sys, torchrough; {solve}; assert 'torch._dynamo' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def exported(model, *inputs):
    return torch.export.export(model, inputs).module()


def traced(model, *inputs):
    return torch.jit.trace(model, inputs)


@pytest.mark.parametrize("export", [exported, pytest.param(traced, marks=needs_torchscript)])
def test_a_neural_rde_is_exported_on_windows(export):
    model = NeuralRDE(2, 4, 1, gradient="checkpoint")
    example, other = (tuple(model.windows(torch.randn(3, 9, 2))) for _ in range(2))
    assert_close(export(model, example)(other), model(other), 1e-6)


@pytest.mark.parametrize("export", [exported, pytest.param(traced, marks=needs_torchscript)])
def test_what_cannot_be_exported_says_so(export):
    class Solver(torch.nn.Module):
        def forward(self, y0):
            return torchrough.rdeint(lambda t, y: y, y0, [0, 1], None, dt=0.5)

    x, brackets = torch.randn(3, 9, 2), NeuralRDE(2, 4, 1, form="brackets")
    for model, given in ((NeuralRDE(2, 4, 1), x), (brackets, tuple(brackets.windows(x))), (Solver(), x[0])):
        with pytest.raises(ValueError, match="export or a trace"):
            export(model, given)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@needs_torchscript
def test_a_solve_on_a_given_path_can_be_traced():
    def solve(y0):
        return torchrough.rdeint(lambda t, y: (t > 0.5) * y.sin(), y0, TS, bm)

    bm = fbm((3, 2), dt=0.25)
    assert_close(traced(solve, start())(2 * start()), solve(2 * start()))
