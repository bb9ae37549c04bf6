"""On a torch that is new to us the compiler tests itself, and on any it leaves the process as it was."""

import subprocess
import sys

import pytest
import torch
from compiler_helpers import EULER, both
from equations import assert_close, fbm, ones

from torchrough.compiler import counters, loop, observer, self_test, tracing


@pytest.fixture
def untested_version(monkeypatch):
    monkeypatch.setattr(loop, "is_tested_version", lambda: False)
    loop._compiler_or_failure.cache_clear()
    yield
    loop._compiler_or_failure.cache_clear()


def solutions():
    return both(lambda t, y: y, ones(2, 1), [0, 1], fbm((2, 1), 0.7, dt=0.25), EULER)


def test_this_torch_passes(untested_version, in_kernel):
    assert_close(*solutions())


@pytest.mark.parametrize(
    ("owner", "name", "broken", "told"),
    [
        (tracing, "check_side_effects", lambda *args: None, "misses a count"),
        (counters.Counters, "after", lambda self, steps, inputs: [0] * len(self._results), "misses a count"),
        (observer, "inside_vjp", lambda: False, "differentiates under no grad"),
        (observer.Observer, "_run_node", lambda self, run, *args: run(*args), "does not show the operations"),
    ],
)
def test_a_guard_that_is_off_is_noticed(owner, name, broken, told, untested_version, monkeypatch):
    monkeypatch.setattr(owner, name, broken)
    with pytest.warns(UserWarning, match=rf"runs eagerly.*torch {torch.__version__[:3]}.*{told}.*pip install"):
        assert torch.equal(*solutions())


@pytest.mark.parametrize("name", self_test._REFUSED)
def test_each_habit_is_refused_for_its_own_sake(name):
    told = r"\bit (branches|changes|stores|gives|draws|registers|replaces|runs under)|data|hook"
    with pytest.raises(Exception, match=told):
        self_test._trace(getattr(self_test._Fields(), name), steps=0)


def test_a_torch_that_cannot_compile(untested_version, monkeypatch):
    def refuse(*args, **kwargs):
        raise RuntimeError("Dynamo is not supported on this Python")

    monkeypatch.setattr(torch, "compile", refuse)
    with pytest.warns(UserWarning, match="runs eagerly.*not supported on this Python"):
        assert torch.equal(*solutions())


def test_a_name_that_is_gone_is_told_with_the_version(monkeypatch):
    monkeypatch.delattr(torch._dynamo.variables.functions, "WrapperUserFunctionVariable")
    with pytest.warns(UserWarning, match=rf"torch {torch.__version__[:3]}.*WrapperUserFunctionVariable.*pip install"):
        assert torch.equal(*both(lambda t, y: 3 * y, ones(2, 1), [0, 1], fbm((2, 1), 0.7, dt=0.25), EULER))


IN_A_NEW_PROCESS = """
import logging, warnings, pytest, torch, torchrough
from torch.distributions import Normal
logging.basicConfig()
logging.getLogger("torchrough").setLevel(logging.INFO)
filters = list(warnings.filters)
for _ in range(2):
    torchrough.rdeint(lambda t, y: Normal(y, 1.0).log_prob(t), torch.zeros(2, 1), [0, 1], None, dt=0.5, compile=True)
assert warnings.filters == filters
with pytest.raises(ValueError):
    Normal(0.0, -1.0)
torch.compile(lambda x: Normal(x, x.exp()).mean, backend="eager", fullgraph=True)(torch.zeros(1))
"""


@pytest.mark.slow
def test_the_process_is_left_as_it_was():
    done = subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("The solve runs in the kernel.") == 2
