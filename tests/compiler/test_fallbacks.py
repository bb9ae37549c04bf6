"""A solve that cannot be compiled gives the eager result, and a warning that says where and what to write."""

import functools
import os
import random
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from compiler_helpers import TRACES_LESS, Sine, both, needs_newer_torch
from equations import fbm, ones, start

import torchrough

SCALES = [1.0, 2.0]


class Fields:
    def __init__(self):
        self.calls, self.seen, self.generator = 0, [], np.random.default_rng(0)
        self.coin, self.average = random.Random(0), ones(3, 2)
        self.counts, self.weight = ones(2), ones(2).requires_grad_()
        self.first_count = self.counts[0]
        self.basis = functools.cache(lambda time: torch.randn(2, dtype=torch.float64))
        random.seed(0)
        np.random.seed(0)
        torch.manual_seed(0)

    def branches(self, t, y):
        return y if t < 0.5 else -y

    def branches_in_python(self, t, y):
        return -y if 0.2 < t.item() < 0.3 else y

    def reads_a_list(self, t, y):
        return y * SCALES[int(t > 0.5)]

    def interpolates(self, t, y):
        return y * np.interp(t.item(), [0, 1], [1, 2])

    def reads_its_counter(self, t, y):
        self.calls += 1
        return y / self.calls

    def branches_on_its_counter(self, t, y):
        self.calls += 1
        return y if self.calls < 9 else -y

    def appends(self, t, y):
        self.seen.append(1)
        return y * len(self.seen)

    def stores(self, t, y):
        self.last = y.sin()
        return self.last

    def swaps_data(self, t, y):
        self.average.data = 0.9 * self.average + 0.1 * y
        return self.average

    def clips_a_weight(self, t, y):
        self.weight.data.clamp_(0, 0.5)
        return y * self.weight

    def reads_a_view_of_its_counter(self, t, y):
        self.first_count.add_(1)
        return y / self.counts.sum()

    def caches(self, t, y):
        return y * self.basis(t)

    def clips_a_gradient(self, t, y):
        y = y * self.weight
        y.register_hook(lambda gradient: gradient.clamp(-1, 1))
        return y

    def grows_with_time(self, t, y):
        return (y[..., None] * self.counts[: 1 + int(1.5 * t)]).sum(-1)

    def differentiates_a_function(self, t, y):
        y = y.detach().requires_grad_()
        return torch.autograd.grad(Sine.apply(y).sum(), y, create_graph=True)[0]

    def draws(self, t, y):
        return y * random.uniform(0, 1)

    def tosses(self, t, y):
        return y * self.coin.uniform(0, 1)

    def draws_from_numpys_module(self, t, y):
        return y * np.random.randn()

    def draws_from_numpy(self, t, y):
        return y * self.generator.uniform()


@pytest.mark.parametrize(
    ("name", "line", "fix"),
    [
        ("branches", "if t < 0.5", "torch.where"),
        ("branches_in_python", "t.item() < 0.3", "torch.where"),
        ("reads_a_list", "SCALES[", "index a tensor"),
        ("interpolates", "np.interp", "Use torch's functions"),
        ("reads_its_counter", "self.calls += 1", "never reads"),
        ("branches_on_its_counter", "self.calls += 1", "never reads"),
        ("appends", "append(1)", "outside the field"),
        ("stores", "self.last =", "outside the field"),
        ("swaps_data", "average.data =", "copy_"),
        ("clips_a_weight", "data.clamp_", "outside the field"),
        ("reads_a_view_of_its_counter", "first_count.add_", "of its own"),
        ("caches", "self.basis(t)", "outside the field"),
        pytest.param(
            *("clips_a_gradient", "y.register_hook", "autograd.Function"),
            marks=pytest.mark.skipif(TRACES_LESS and torch.__version__ >= "2.11", reason="it traces the hook rightly"),
        ),
        ("grows_with_time", "self.counts[", "fixed length"),
        ("draws_from_numpys_module", "np.random.randn", "torch.rand"),
        ("draws", "random.uniform", "torch.rand"),
        ("tosses", "coin.uniform", "torch.rand"),
        ("draws_from_numpy", "generator.uniform", "torch.rand"),
    ],
)
def test_the_warning_names_the_line_and_the_fix(name, line, fix, loops):
    bm = fbm((3, 2), dt=0.25)
    pattern = rf"runs eagerly.*{re.escape(__file__)}, line \d+, `.*{re.escape(line)}.*`: .*{fix}"
    pattern = "runs eagerly" if TRACES_LESS else pattern
    with pytest.warns(UserWarning, match=pattern):
        compiled = torchrough.rdeint(getattr(Fields(), name), start(), [0, 1], bm, compile=True)
    assert torch.equal(compiled, torchrough.rdeint(getattr(Fields(), name), start(), [0, 1], bm))
    assert re.search(pattern, *loops())


@needs_newer_torch
def test_the_derivative_of_a_custom_function_is_taken_eagerly():
    with pytest.warns(UserWarning, match=r"runs eagerly.*`return x.sin\(\)`.*torch operations"):
        assert torch.equal(*both(Fields().differentiates_a_function, start(), [0, 1], fbm((3, 2), dt=0.25)))


@pytest.mark.filterwarnings("ignore:The solve runs eagerly")
@pytest.mark.parametrize("dtype", [torch.int64, torch.float64])
def test_a_branch_on_a_counter_that_is_a_tensor(dtype):
    def solve(compile):
        def g(t, y):
            sign = 1 if count.item() < 9 else -1
            count.add_(1)
            return sign * y

        count, euler = torch.zeros((), dtype=dtype), torchrough.Tableau([[0]], [1])
        return torchrough.rdeint(g, start(), [0, 1], fbm((3, 2), 0.7, dt=1 / 16), euler, compile=compile)

    assert torch.equal(solve(True), solve(False))


def test_a_global_hook_makes_the_solve_eager():
    net = torch.nn.Tanh()
    with (
        torch.nn.modules.module.register_module_forward_hook(lambda module, inputs, output: 2 * output),
        pytest.warns(UserWarning, match="runs eagerly.*hook"),
    ):
        assert torch.equal(*both(lambda t, y: net(y), start(), [0, 1], fbm((3, 2), dt=0.25)))


WITHOUT_COMPILER = """
import warnings, torch, torchrough
bm = torchrough.FractionalBrownianInterval(0, 1, (2, 1), dt=0.1, hurst=0.4)
solve = lambda y0, compile: torchrough.rdeint(lambda t, y: y.cos(), y0, [0, 1], bm, compile=compile)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for y0 in (torch.ones(2, 1), torch.ones(2, 1), torch.ones(2, 1, requires_grad=True)):
        assert torch.equal(solve(y0, True), solve(y0, False))
print(*(str(warning.message) for warning in caught if warning.category is UserWarning), sep="\\n")
"""


@pytest.mark.slow
def test_without_a_compiler_it_warns_once_and_runs_eagerly(tmp_path):
    environment = os.environ | {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    (scratch := tmp_path / "scratch").mkdir()
    environment["TMPDIR"] = str(scratch)
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_COMPILER], env=environment, text=True, capture_output=True, check=True
    )
    (message,) = done.stdout.splitlines()
    assert "runs eagerly" in message
    assert "C++ compiler" in message
    assert "Install GCC or Clang" in message
    assert "cache dir" not in done.stderr
    assert not list(scratch.glob("tmp*"))


def test_a_truncated_library_of_inductors_is_deleted_and_not_loaded(tmp_path):
    from torchrough.compiler.inductor import _load_unless_truncated

    with open(np.random._sfc64.__file__, "rb") as file:
        whole = file.read()
    library = tmp_path / "library.so"
    for size in (0, 100, len(whole) // 2):
        library.write_bytes(whole[:size])
        with pytest.raises(OSError, match="truncated"):
            _load_unless_truncated(lambda path, key: "loaded", str(library), "key")
        assert not library.exists()
    library.write_bytes(whole)
    assert _load_unless_truncated(lambda path, key: "loaded", str(library), "key") == "loaded"
