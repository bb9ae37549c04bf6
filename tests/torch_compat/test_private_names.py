"""Each private name of torch is where we expect it, and a torch without it still solves."""

import re
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
from equations import assert_close, fbm, start
from torch.overrides import TorchFunctionMode

import torchrough
from torchrough.derivatives.interception import Interception
from torchrough.torch_compat import functorch, names
from torchrough.torch_compat.dispatch import DispatchMode
from torchrough.torch_compat.stance import eager_stance

PACKAGE = Path(torchrough.__file__).parent


@pytest.mark.parametrize("path", sorted(names.looked_up))
def test_this_torch_has_the_name(path):
    assert names.optional(path) is not None


def test_no_other_package_uses_a_private_name():
    private = re.compile(r"\btorch(\.\w+)*\._(?!_)|from torch[\w.]* import _|\._(version|cdata|schema|sequence_nr)\b")
    files = (path for path in PACKAGE.rglob("*.py") if path.parent.name not in ("compiler", "torch_compat"))
    assert not [path.name for path in files if private.search(path.read_text())]


# torch itself needs most of these names, so they are gone only while torchrough looks them up.
WITHOUT_NAMES = """
import functools, importlib, math, sys, warnings, torch, torchsde
removed = []
for path in sys.argv[1:]:
    module, attributes = path.split(":")
    *owners, name = attributes.split(".")
    owner = functools.reduce(getattr, owners, importlib.import_module(module))
    removed.append((owner, name, getattr(owner, name)))
for owner, name, _ in removed:
    delattr(owner, name)
import torchrough
for owner, name, value in removed:
    setattr(owner, name, value)

class SDE:
    noise_type = "diagonal"
    def f(self, t, y): return 0 * t * y
    def g(self, t, y): return y

bm = torchrough.FractionalBrownianInterval(0, 1, (4, 1), torch.float64, entropy=0, dt=1 / 256, hurst=0.5)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for SDE.sde_type, correction in (("stratonovich", 0), ("ito", 0.5)):
        y0 = torch.ones(4, 1, dtype=torch.float64, requires_grad=True)
        end = torchsde.sdeint(SDE(), y0, [0, 1], bm, "heun3", 1 / 256)[-1]
        for found in (end, *torch.autograd.grad(end.sum(), y0)):
            torch.testing.assert_close(found, (bm(0, 1) - correction).exp(), rtol=0.01, atol=0)
print(*(warning.message for warning in caught))
try:
    torchrough.rdeint(SDE(), y0, [0, 1], bm, gradient="checkpoint")
except Exception as error:
    print(error)
"""


@pytest.mark.slow
def test_without_any_of_them_a_plain_solve_is_right_and_the_rest_is_told():
    paths = sorted(path for path in names.looked_up if "_FrameAction." not in path)
    done = subprocess.run([sys.executable, "-c", WITHOUT_NAMES, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    warning, error = done.stdout.splitlines()
    assert f"torch {torch.__version__} lacks dispatch modes" in warning
    assert "lacks `torch.autograd._get_sequence_nr`" in error
    assert "pip install" in error


def test_a_transform_is_never_taken_for_none(monkeypatch):
    monkeypatch.setattr(functorch, "_interpreters", functorch._none_or_error)
    assert not functorch.inside_transform()
    with pytest.raises(names.UnsupportedTorch, match=r"torch\.func"):
        torch.func.vmap(lambda x: x * functorch.inside_vmap())(torch.ones(2))


@pytest.mark.parametrize(
    ("version", "is_tested"),
    [("2.9.1+cu128", True), ("2.16.0", True), ("2.17.0", False), ("3.0.0", False), ("2.16.0.dev20260801", False)],
)
def test_which_versions_count_as_tested(version, is_tested, monkeypatch):
    monkeypatch.setattr(torch, "__version__", version)
    assert names.is_tested_version() == is_tested


class Counting(DispatchMode):
    calls = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls += 1
        return func(*args, **(kwargs or {}))


class Failing(Interception):
    def call(self, func, args, kwargs):
        raise KeyboardInterrupt


LEFT_ON = Counting()


def leaves_a_mode_on():
    LEFT_ON.__enter__()
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("interception", "function", "left"), [(Failing, lambda: torch.ones(1), 0), (Interception, leaves_a_mode_on, 1)]
)
def test_an_error_inside_a_mode_removes_that_mode_alone(interception, function, left):
    with pytest.raises(KeyboardInterrupt):
        interception().run(function)
    modes = [torch._C._pop_torch_dispatch_stack(None) for _ in range(torch._C._len_torch_dispatch_stack())]
    assert [type(mode) for mode in modes] == [Counting] * left
    assert not torch._C._len_torch_function_stack()
    assert not eager_stance.is_on_in_this_thread


def test_a_users_own_modes_still_see_the_field():
    class Doubling(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            return 2 * func(*args) if func is torch.erf else func(*args, **(kwargs or {}))

    def g(t, y):
        with Doubling(), counting:
            return torch.erf(y)

    counting, bm = Counting(), fbm((3, 2), 0.7, dt=0.5)
    found = torchrough.rdeint(g, start(), [0, 1], bm, "heun3")
    assert_close(found, torchrough.rdeint(lambda t, y: 2 * y.erf(), start(), [0, 1], bm, "heun3"))
    assert counting.calls == 2 * (1 + 2 * 3)


def test_dynamo_waits_for_a_thread_that_runs_uncompiled():
    entered, order = threading.Event(), []

    def inspect():
        with eager_stance:
            entered.set()
            threading.Event().wait(0.05)
            order.append("inspected")

    (thread := threading.Thread(target=inspect)).start()
    entered.wait()
    eager_stance.excluded(order.append, "compiled")
    thread.join()
    assert order == ["inspected", "compiled"]
