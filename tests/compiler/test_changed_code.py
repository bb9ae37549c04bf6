"""The compiled loop never runs the code of a field that has since changed, as it does in a sweep or a notebook."""

import gc
import math
import runpy
import weakref
from collections import OrderedDict
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import torch
from compiler_helpers import EULER, assert_same_with_gradients, both, leaf, needs_newer_torch
from equations import F64, assert_close, fbm, gradients, ones, start

import torchrough
from torchrough.compiler import tracing
from torchrough.compiler.graph import match_eager_semantics
from torchrough.equation.recording import Recording


def test_each_way_to_change_a_field_is_seen(in_kernel):
    class Base(torch.nn.Module):
        def scale(self):
            return self.factor()

        @classmethod
        def factor(cls):
            return 1.0

    class Helper:
        def __init__(self):
            self.value = 1.0

        def __call__(self):
            return self.value

    class Field(Base):
        def g(self, t, y):
            return y * (self.scale() * Helper()())

    field, bm, seen = Field(), fbm((3, 2), 0.7, dt=0.25), []
    # Each changes the factor between 1 and 2, so that two builds serve all.
    for change in (
        lambda: None,
        lambda: setattr(Base, "factor", classmethod(lambda cls: 2.0)),
        lambda: setattr(Base, "scale", lambda self: 1.0),
        lambda: setattr(Field, "scale", lambda self: 2.0),
        lambda: setattr(Field.scale, "__code__", (lambda self: 1.0).__code__),
        lambda: setattr(Helper, "__init__", lambda self: setattr(self, "value", 2.0)),
        lambda: setattr(Helper, "__call__", lambda self: 1.0),
        lambda: setattr(field, "scale", lambda: 2.0),
    ):
        change()
        compiled, eager = both(field.g, start(), [0, 1], bm, EULER)
        assert_close(compiled, eager)
        assert not seen or not torch.equal(seen[-1], eager)
        seen.append(eager)


def test_default_arguments_in_a_sweep(in_kernel):
    with torch._dynamo.config.patch(skip_guards_on_constant_func_defaults=True):
        for scale in (1.0, 2.0):
            assert_close(*both(lambda t, y, s=scale: y * s, start(), [0, 1], fbm((3, 2), 0.7, dt=0.25), EULER))


@pytest.mark.parametrize("name", ["<script>", __name__])
def test_a_script_that_is_no_module_reads_its_own_globals(name, in_kernel, monkeypatch):
    monkeypatch.setitem(globals(), "RATE", 7 * ones(1))
    script = {"__name__": name}
    exec("def g(t, y): return RATE * y", script)
    for rate in (1, 2):
        script["RATE"] = rate * ones(1)
        assert_close(*both(script["g"], ones(2, 1), [0, 1], fbm((2, 1), 0.7, dt=0.25), EULER))


def test_a_script_that_is_run_twice_reads_its_own_globals(tmp_path, in_kernel):
    def solve(g):
        return both(g, ones(2, 1), [0, 1], fbm((2, 1), 0.7, dt=0.25), EULER)

    (script := tmp_path / "script.py").write_text("def g(t, y): return RATE * y\nresults = solve(g)")
    for rate in (1, 2):
        names = {"RATE": rate * ones(1), "solve": solve}
        assert_close(*runpy.run_path(str(script), names)["results"])


@pytest.mark.parametrize("mix", [lambda y: y, lambda y: y.flip(0)], ids=["kernel", "inductor"])
def test_a_gradient_is_that_of_the_values_at_the_time_of_the_solve(mix):
    def gradient(compile, overwrites):
        rates, shift, y0, bias = np.array([0.5, 2.0]), ones(2), start(), ones(2).requires_grad_()

        def g(t, y):
            return (rates[0] * weight * mix(y) + shift + bias + torch.from_numpy(rates)).sin()

        ys = torchrough.rdeint(g, y0, [0, 1], fbm((3, 2), 0.7, dt=1 / 8), EULER, compile=compile)
        if overwrites:
            for value in (rates, shift, y0, bias.data):
                value += 1
        return gradients(ys, weight, bias)

    weight = leaf(2)
    assert_close(gradient(compile=True, overwrites=True), gradient(compile=False, overwrites=False))


@pytest.fixture
def without_guards(monkeypatch):
    """Dynamo checks nothing about the field, so that the recording is on its own."""

    def keep(guards):
        return ["field._g" not in guard.name for guard in guards]

    def unguarded(step, **options):
        return compile(step, **options, options={"guard_filter_fn": keep})

    compile, record = torch.compile, tracing._record
    monkeypatch.setattr(torch, "compile", unguarded)
    monkeypatch.setattr(tracing, "_record", lambda graph, inputs, options=None: record(graph, inputs))
    monkeypatch.setattr(tracing, "_tracers", OrderedDict())


A, B = ones(2), 2 * ones(2)
# Each is a field with a setting, and two values of that.
SWEEPS = {
    "a class": (lambda x, t, y: x()(y), torch.nn.Tanh, torch.nn.Sigmoid),
    "a method": (lambda x, t, y: getattr(y, x)(), "tanh", "sigmoid"),
    "a number": (lambda x, t, y: x * y, 1.0, 2.0),
    "a zero's sign": (lambda x, t, y: torch.copysign(y, torch.tensor(x)), 0.0, -0.0),
    "an option": (lambda x, t, y: y.flip(x), (1,), ()),
    "the wiring": (lambda x, t, y: (y, y.tanh())[x], 0, 1),
    "a legacy constructor": (lambda x, t, y: torch.DoubleTensor([x]) * y, 1.0, 2.0),
    "a function of Python's time": (lambda x, t, y: x(float(t)) * y, math.sin, math.tanh),
    "a number beside Python's time": (lambda x, t, y: math.exp(-x * t.item()) * y, 1.0, 2.0),
    "which of two tensors": (lambda x, t, y: (A, B)[x] * y + (A, B)[1 - x], 0, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("sweep", SWEEPS)
def test_the_recording_alone_notices_a_change(sweep, without_guards, in_kernel):
    (function, *values), settings, seen = SWEEPS[sweep], SimpleNamespace(), []
    for settings.value in (*values, values[0]):
        solutions = both(lambda t, y: function(settings.value, t, y), start(), [0, 1], fbm((3, 2), 0.7, dt=0.25), EULER)
        assert_close(*solutions)
        seen.append(solutions[1])
    assert not torch.equal(seen[0], seen[1])


@pytest.mark.slow
def test_the_guards_really_are_off(without_guards, monkeypatch):
    monkeypatch.setattr(Recording, "key", None)
    with pytest.raises(AssertionError, match="not close"):
        test_the_recording_alone_notices_a_change("a number", None, None)


@pytest.mark.parametrize("name", ["stop", "project"])
def test_a_changed_boundary(name, in_kernel):
    def boundary(method):
        return lambda t, y: method(y[:, 0] if name == "stop" else y, 0.25)

    methods = (torch.Tensor.ge, torch.Tensor.le) if name == "stop" else (torch.Tensor.clamp_min, torch.Tensor.clamp_max)
    for method in methods:
        assert_close(*both(lambda t, y: y, start(), [0, 1], fbm((3, 2), 0.7, 0.25), EULER, **{name: boundary(method)}))


@pytest.mark.parametrize("mix", [lambda y: y, lambda y: y.flip(0)], ids=["kernel", "inductor"])
def test_an_attribute_that_appears(mix):
    config, bm = ModuleType("config"), fbm((3, 2), 0.7, 1 / 8)
    for _ in range(2):
        assert_close(*both(lambda t, y: getattr(config, "rate", 1.0) * mix(y), start(), [0, 1], bm, EULER))
        config.rate = 2.0


@needs_newer_torch
def test_a_changed_backward_pass(in_kernel):
    class Spike(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return (x > 0).to(x)

        @staticmethod
        def backward(ctx, gradient):
            return gradient * config.surrogate(ctx.saved_tensors[0])

    config, y0 = SimpleNamespace(), leaf(3, 2)
    for config.surrogate in (torch.Tensor.cos, torch.Tensor.sigmoid):
        solutions = both(lambda t, y: Spike.apply(y), y0, [0, 1], fbm((3, 2), 0.7, dt=0.25), EULER)
        assert_same_with_gradients(solutions, [y0])


def test_changed_coefficients_of_a_tableau(in_kernel):
    def method(share):
        def coefficients(x):
            stages = torch.stack([0 * x, 0 * x, share(x, 2), 0 * x], -1)
            return stages.unflatten(-1, (2, 2)), torch.stack([x / 2, x / 2], -1)

        return torchrough.FullTableau(coefficients, depth=1)

    for share in (torch.Tensor.div, torch.Tensor.mul):
        assert_close(*both(lambda t, y: y.cos(), ones(3, 1), [0, 1], fbm((3, 1), 0.7, dt=0.25), method(share)))


def test_new_values_and_times_need_no_new_trace(in_kernel, monkeypatch):
    weight, array, traces = leaf(2), np.ones(2), []
    monkeypatch.setattr(
        tracing, "match_eager_semantics", lambda graph: traces.append(graph) or match_eager_semantics(graph)
    )

    def g(t, y):
        return y * weight * math.cos(t) * weight[0].item() + torch.from_numpy(array) * torch.as_tensor(array)

    with torch.no_grad():
        for first in (0, 0.25, 0.5):
            assert_close(*both(g, start() + first, [first, 1], fbm((3, 2), 0.7, dt=0.25), EULER))
            weight += 0.1
            array += 0.1
    assert len(traces) == 1


def test_traces_are_bounded_and_keep_no_model_alive(in_kernel, monkeypatch):
    monkeypatch.setattr(tracing, "MOST_TRACES", 3)
    monkeypatch.setattr(tracing, "_tracers", OrderedDict())
    graphs = []
    monkeypatch.setattr(
        tracing,
        "match_eager_semantics",
        lambda graph: graphs.append(weakref.ref(graph)) or match_eager_semantics(graph),
    )
    for batch in range(3, 9):
        net = torch.nn.Linear(2, 2, dtype=F64).requires_grad_(False)
        assert_close(*both(lambda t, y, net=net: net(y), start(batch), [0, 1], fbm((batch, 2), 0.7, dt=0.5), EULER))
    weight = weakref.ref(net.weight)
    del net
    gc.collect()
    assert weight() is None
    assert len(graphs) == 6
    assert sum(graph() is not None for graph in graphs) <= 3


def test_a_method_that_makes_no_torch_call(in_kernel):
    class Model:
        def g(self, t, y):
            return self.dose(float(t)) * y

        def dose(self, t):
            return max(0.0, 0.1 - abs(t - 0.15))

    for _ in range(2):
        assert_close(*both(Model().g, start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 16), EULER))
        Model.dose = lambda self, t: max(0.0, 0.1 - abs(t - 0.8))


def test_new_arrays_and_earlier_windows_need_no_new_trace(in_kernel, monkeypatch):
    knots, rows, settings, traces = torch.linspace(0, 1, 5, dtype=F64), ones(5, 2), SimpleNamespace(), []
    monkeypatch.setattr(
        tracing, "match_eager_semantics", lambda graph: traces.append(graph) or match_eager_semantics(graph)
    )

    def g(t, y):
        return y * rows[min(torch.searchsorted(knots, t, right=True), 4)] + torch.from_numpy(settings.data[0])

    for first in (0.5, 0.25, 0.0):
        settings.data = np.full((3, 2), first)
        assert_close(*both(g, start(), [first, first + 0.5], fbm((3, 2), 0.7, dt=1 / 8), EULER))
    assert len(traces) == 1
