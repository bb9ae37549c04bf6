"""torch's own training tools around a solve: activation checkpoints, cached parametrizations and gradient penalties."""

import warnings
import weakref

import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, fbm, gradients, ones, start
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

from torchrough import rdeint
from torchrough.nn import NeuralRDE


class Counted(Smooth):
    calls = 0

    def g(self, t, y):
        self.calls += 1
        return super().g(t, y)


SOLVES = {
    "plain": ("stratonovich", {}),
    "an Itô correction": ("ito", {}),
    "milstein": ("ito", {"method": "milstein"}),
    "implicit": ("stratonovich", {"method": "implicit_midpoint"}),
    "a lift": ("stratonovich", {"method": "taylor2"}),
    "a stop": ("ito", {"stop": lambda t, y: y[:, 0] > 0.9}),
    "adaptive": ("ito", {"adaptive": True, "atol": 1.0}),
    "checkpoints": ("ito", {"gradient": "checkpoint"}),
    "reversible": ("stratonovich", {"method": "ees25", "gradient": "reversible"}),
    "compiled": ("ito", {"compile": True}),
}


@pytest.mark.parametrize("use_reentrant", [False, True])
@pytest.mark.parametrize("name", SOLVES)
def test_a_checkpoint_around_a_solve_gives_its_gradient_for_one_more_pass(name, use_reentrant):
    sde_type, options = SOLVES[name]

    def run(wrap):
        sde, y0, bm = Counted("diagonal", sde_type), start().requires_grad_(), fbm((3, 2), 0.5, 1 / 80, t1=0.25)
        wrap(lambda y: rdeint(sde, y.sin(), [0, 0.1, 0.25], bm, **options).cos(), y0).square().sum().backward()
        return [x.grad for x in (y0, *sde.parameters())], sde.calls

    wrapped, plain = run(lambda f, y: checkpoint(f, y, use_reentrant=use_reentrant)), run(lambda f, y: f(y))
    assert_close(wrapped[0], plain[0])
    assert name == "compiled" or wrapped[1] <= 2 * plain[1]


@pytest.mark.parametrize("sde_type", ["stratonovich", "ito"])
def test_a_checkpoint_frees_the_activations_while_the_solve_runs(sde_type):
    activations, most_alive = [], [0]

    def f(t, y):
        activations.append(weakref.ref((value := y.tanh()).untyped_storage()))
        most_alive[0] = max(most_alive[0], sum(each() is not None for each in activations))
        return -value

    sde = Smooth("diagonal", sde_type)
    sde.f = f
    ys = checkpoint(lambda y: rdeint(sde, y, [0, 1], fbm((3, 2), 0.5, 1 / 64)), start(), use_reentrant=False)
    assert ys.requires_grad and most_alive[0] < len(activations) / 3
    assert sum(each() is not None for each in activations) <= 1


def test_other_hooks_get_the_saved_tensors_and_stay_in_force():
    sde, packed = Smooth("general", "ito"), []

    def solve():
        return rdeint(sde, start(), [0, 1], fbm((3, 2), 0.5, 1 / 4))

    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: packed.append(x.detach()) or len(packed), lambda n: packed[n - 1]
    ):
        ys, count = solve(), len(packed)
        ys.sin()
    assert len(packed) == count + 1 > 50
    assert_close(gradients(ys, *sde.parameters()), gradients(solve(), *sde.parameters()))


@pytest.mark.parametrize("adjoint_method", ["ees25", "midpoint"])
def test_a_checkpoint_around_the_adjoint(adjoint_method):
    sde, y0 = Smooth(), start().requires_grad_()

    def solve(y):
        return torchsde.sdeint_adjoint(sde, y, [0, 1], fbm((3, 2), 0.7), "ees25", adjoint_method, 1 / 16).sin()

    assert_close(*(gradients(ys, y0, sde.rate) for ys in (checkpoint(solve, y0, use_reentrant=False), solve(y0))))


@pytest.mark.parametrize("solve", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_a_checkpoint_around_torchsdes_own_method_on_our_driver(solve):
    def run(wrap):
        sde, y0 = Counted("diagonal", "ito"), start().requires_grad_()
        ys = wrap(lambda y: solve(sde, y, [0, 1], fbm((3, 2), 0.5), "milstein", dt=1 / 20).sin(), y0)
        return gradients(ys, y0, sde.scale), sde.calls

    wrapped, plain = run(lambda f, y: checkpoint(f, y, use_reentrant=False)), run(lambda f, y: f(y))
    assert_close(wrapped[0], plain[0])
    assert wrapped[1] <= 2 * plain[1]
    assert_close(run(on_cpu)[0], plain[0])


def on_cpu(function, y):
    with torch.autograd.graph.save_on_cpu():
        return function(y)


def test_a_cached_parametrization_that_is_first_used_during_the_solve():
    layer = parametrizations.weight_norm(torch.nn.Linear(2, 2).double())

    def solve(mode):
        bm = fbm((4, 2), 0.7, 1 / 32)
        with parametrize.cached():
            return rdeint(lambda t, y: -y if t < 0.5 else layer(y).tanh(), ones(4, 2), [0, 1], bm, gradient=mode)

    assert_close(*(gradients(solve(mode), *layer.parameters()) for mode in ("checkpoint", "backprop")))


def test_a_weight_that_the_field_no_longer_reads_is_refused_though_it_reads_one_made_from_it():
    weight, uses_both = ones(1).requires_grad_(), [True]
    doubled = 2 * weight

    def g(t, y):
        return doubled * y + (weight if uses_both and t > 0.5 else 0)

    ys = rdeint(g, ones(2, 1), [0, 1], fbm((2, 1), 0.7, 1 / 16), gradient="checkpoint")
    uses_both.clear()
    with warnings.catch_warnings(), pytest.raises(RuntimeError, match="no longer uses a tensor"):
        warnings.simplefilter("ignore")  # that the backward pass misses the path
        ys.sum().backward()


def test_a_checkpoint_around_a_log_ncde():
    model, x = NeuralRDE(2, 3, 1, form="brackets").double(), torch.randn(3, 9, 2, dtype=F64, requires_grad=True)
    outputs = checkpoint(model, x, use_reentrant=False), model(x)
    assert_close(*(gradients(out, x, *model.parameters()) for out in outputs))


@pytest.mark.parametrize("gradient", ["checkpoint", "reversible"])
@pytest.mark.parametrize("backward_inside", [False, True])
def test_cached_parametrizations(gradient, backward_inside):
    layer = parametrizations.weight_norm(torch.nn.Linear(2, 2).double())

    def solve(mode):
        return rdeint(
            lambda t, y: layer(y).tanh(), ones(4, 2), [0, 1], fbm((4, 2), 0.7, 1 / 32), "ees27", gradient=mode
        )

    with parametrize.cached():
        ys = solve(gradient)
        found = gradients(ys, *layer.parameters()) if backward_inside else None
    found = found if backward_inside else gradients(ys, *layer.parameters())
    assert_close(found, gradients(solve("backprop"), *layer.parameters()), 1e-6)
    assert layer.weight is not layer.weight  # the cache is off again


@pytest.mark.parametrize(
    "settings",
    [{"depth": 1}, {"depth": 3}, {"form": "brackets"}, {"variation": True}, {"gradient": "checkpoint"}],
    ids=str,
)
def test_a_gradient_penalty_on_a_critic(settings):
    model, x = NeuralRDE(2, 3, 1, width=4, **settings).double(), torch.randn(2, 7, 2, dtype=F64, requires_grad=True)
    bias = model.field.outer.bias

    def penalty(create_graph=False):
        (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=create_graph)
        return (slope.flatten(1).norm(dim=1) - 1).square().mean()

    for tensor, slope in zip((bias, x), torch.autograd.grad(penalty(True), (bias, x)), strict=True):
        direction = 1e-6 * torch.randn_like(tensor)
        tensor.data += direction
        above = penalty()
        tensor.data -= 2 * direction
        assert (slope * direction).sum().item() == pytest.approx((above - penalty()).item() / 2, rel=1e-4)
        tensor.data += direction


def test_a_failed_step_back_advises_what_works():
    def solve(gradient, ts=(0, 8)):
        y0, options = (
            ones(1, 1).requires_grad_(),
            {"drift": lambda t, y: -9 * torch.sinh(y - 0.5), "gradient": gradient},
        )
        rdeint(lambda t, y: 0 * y, y0, ts, None, "implicit_midpoint", 0.1, **options).sum().backward()
        return y0.grad

    with pytest.raises(
        (RuntimeError, UserWarning), match=r'lost the path.*gradient="checkpoint".*output times'
    ) as error:
        solve("reversible", (0, 3.6))
    assert "`dt`" not in str(error.value)
    assert_close(solve("checkpoint"), solve("backprop"))
    assert_close(*(solve(mode, torch.arange(5) / 10) for mode in ("reversible", "backprop")), 1e-6)
