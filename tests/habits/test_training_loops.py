"""What training code does around a solve, in the gradient modes that solve steps again."""

import copy
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, fbm, gradients, ones, sde_of, start
from torch import nn

import torchrough

MODES = ["checkpoint", "reversible", "adjoint"]


def solve(mode, sde, y0=None, method="ees27", hurst=0.4, **more):
    arguments = (sde, start() if y0 is None else y0, [0, 0.5, 1], fbm((3, 2), hurst), method)
    if mode == "adjoint":
        params = None if isinstance(sde, nn.Module) else ()
        return torchsde.sdeint_adjoint(*arguments, dt=1 / 8, adjoint_params=params, **more)
    return torchsde.sdeint(*arguments, dt=1 / 8, options={"gradient": mode}, **more)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("backward", [True, False])
def test_a_model_that_keeps_its_last_output_keeps_one(mode, backward):
    sde, outputs, memory = Smooth(), [], []
    for _ in range(5):
        sde.last = solve(mode, sde)
        outputs.append(weakref.ref(sde.last))
        memory.append(weakref.ref(sde.last.untyped_storage()))
        if backward:
            sde.last.sum().backward()
    gc.collect()
    assert sum(output() is not None for output in outputs) == 1
    assert sum(storage() is not None for storage in memory) == (1 if backward else 2)


@pytest.mark.parametrize("mode", MODES)
def test_a_swapped_tensor_that_gets_no_gradient_is_put_back_too(mode):
    class Gated(Smooth):
        def f(self, t, y):
            return self.gate.detach() * super().f(t, y)

    def run(mode):
        sde.gate = sde.rate.exp()
        ys = solve(mode, sde)
        sde.gate = None
        ys.sum().backward(retain_graph=True)
        return gradients(ys, sde.rate)

    sde = Gated()
    assert_close(run(mode), run("backprop"), 1e-5)


class Average(nn.Module):
    """A statistic that is replaced and not updated in place, and that the output may read."""

    def __init__(self, weight):
        super().__init__()
        self.register_buffer("mean", torch.zeros(2, dtype=F64))
        self.weight = weight

    def forward(self, y):
        self.mean = 0.9 * self.mean + 0.1 * y.detach().mean(0)
        return y - self.weight * self.mean


class Normalised(Smooth):
    def __init__(self, sde_type="stratonovich", weight=0):
        super().__init__("diagonal", sde_type)
        self.net = nn.Sequential(Average(weight), nn.BatchNorm1d(2, dtype=F64))

    def f(self, t, y):
        return self.net(y).tanh() / 4


def trained(model, run):
    model = copy.deepcopy(model)
    return gradients(run(model), *model.net.parameters()), dict(model.named_buffers())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("sde_type", ["stratonovich", "ito"])
@pytest.mark.parametrize("in_closure", [False, True])
def test_running_statistics_are_those_of_backprop(mode, sde_type, in_closure):
    def run(mode, model):
        context = model.scale.exp()  # which takes a second look to find
        closure = sde_of("diagonal", sde_type, f=lambda t, y: model.f(t, y), g=lambda t, y: context * y.cos() / 4)
        return solve(mode, closure if in_closure else model, hurst=0.5)

    model = Normalised(sde_type)
    found, expected = (trained(model, lambda twin, each=each: run(each, twin)) for each in (mode, "backprop"))
    assert_close(found[0], expected[0], 1e-3)
    assert_close(found[1], expected[1])
    assert found[1]["net.1.num_batches_tracked"] == 1 + 8 * 4  # the check of shapes, and the stages


@pytest.mark.parametrize(("method", "backward"), [("heun3", "rk4"), ("heun3", "midpoint"), ("midpoint", None)])
def test_running_statistics_with_another_backward_method(method, backward):
    found = trained(Normalised(), lambda model: solve("adjoint", model, method=method, adjoint_method=backward))
    assert_close(found[1], trained(Normalised(), lambda model: solve("backprop", model, method=method))[1])


def test_trial_steps_update_no_statistics():
    model, more = Normalised(), {"adaptive": True, "rtol": 10, "atol": 10}
    torchrough.rdeint(model, start(), [0, 1], fbm((3, 2), dt=0.5), **more)
    assert model.net[1].num_batches_tracked == 1 + 2 * 3


def test_checkpoints_replay_a_field_that_reads_what_it_updates():
    model = Normalised(weight=1)
    model.net[1] = nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2, dtype=F64))
    assert_close(*(trained(model, lambda twin, m=mode: solve(m, twin)) for mode in ("checkpoint", "backprop")))


@pytest.mark.parametrize("mode", ["checkpoint", "reversible"])
@pytest.mark.parametrize("nodes_before", [0, 30, 150, 151, 152, 5000])
def test_a_tensor_from_another_thread(mode, nodes_before):
    def in_new_thread(work):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(work).result()

    def encode():
        for _ in range(nodes_before):  # so that its number falls before, among or after those of the solve
            source.neg()
        return source.exp()

    source = (ones(2) / 8).requires_grad_()
    context = in_new_thread(encode)
    sde = sde_of(f=lambda t, y: -context * y, g=lambda t, y: y / 4)
    found = in_new_thread(lambda: solve(mode, sde))
    found, expected = (
        torch.autograd.grad(ys.sum(), [context, source], retain_graph=True) for ys in (found, solve("backprop", sde))
    )
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize("ts", [[0, 1], [0]])
@pytest.mark.parametrize("uses_one", [False, True])
def test_the_adjoint_gives_unused_parameters_zero(ts, uses_one):
    sde = Smooth("diagonal")
    sde.f, sde.g = (lambda t, y: sde.rate * y if uses_one else -y), (lambda t, y: y / 4)
    torchsde.sdeint_adjoint(sde, start(), ts, fbm((3, 2)), dt=0.25).sum().backward()
    assert sde.scale.grad == 0
    assert bool(sde.rate.grad.all()) == (uses_one and len(ts) > 1)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("marks_the_state", [False, True])
def test_a_drift_that_expects_autograd_to_be_on(mode, marks_the_state):
    def f(t, y):
        y = y.requires_grad_() if marks_the_state else y
        return -torch.autograd.grad((stiffness * y.cosh()).sum(), y, create_graph=True)[0]

    stiffness, y0 = (ones(1) / 2).requires_grad_(), start().requires_grad_()
    sde = sde_of(f=f, g=lambda t, y: y / 4)
    assert_close(*(gradients(solve(each, sde, y0), stiffness, y0) for each in (mode, "backprop")), 1e-5)


@pytest.mark.parametrize("gradient", ["checkpoint", "reversible"])
def test_hooks_on_tensors_act_once(gradient):
    def train(mode):
        weight = torch.tensor([0.5, -0.3], dtype=F64, requires_grad=True)
        context = weight.sin()
        weight.register_hook(lambda grad: grad / 10)
        context.register_hook(torch.neg)
        context.retain_grad()
        bm = fbm((3, 2), 0.7, dt=1 / 64)
        ys = torchrough.rdeint(lambda t, y: weight * y.cos() + context, start(), [0, 1], bm, "ees27", gradient=mode)
        ys.sum().backward()
        return weight.grad, context.grad

    assert_close(train(gradient), train("backprop"), 1e-7)
