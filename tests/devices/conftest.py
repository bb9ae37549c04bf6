"""These tests hold a device against the CPU. Run them by `scripts/test --device simulated`, or `--device cuda`."""

from contextlib import contextmanager, nullcontext

import pytest
import simulator
import torch
from comparison import Place, Setting

SETTINGS = {
    "float64": Setting(torch.float64, tolerance=1e-9),
    "float32_alone": Setting(torch.float32, tolerance=1e-4, has_float64=False),
    "tf32": Setting(torch.float32, tolerance=2e-2, uses_tf32=True),
    "default_device": Setting(torch.float32, tolerance=1e-4, has_float64=False, is_default=True),
}


def pytest_configure(config):
    if config.getoption("device") == simulator.NAME and not hasattr(torch, simulator.NAME):
        simulator.install(config.cache.mkdir("simulator"))


@pytest.fixture(scope="session")
def device(pytestconfig):
    return torch.empty(0, device=pytestconfig.getoption("device")).device


@pytest.fixture
def simulated(device):
    if device.type != simulator.NAME:
        pytest.skip("only the simulated device can show this")
    return Place(device, torch.float32)


@pytest.fixture(params=SETTINGS)
def agrees(request, device):
    """`agrees(work)` asserts that `work(place)` gives the CPU's tensors on the device, and leaves them there."""
    setting = SETTINGS[request.param]
    try:
        torch.empty(1, dtype=setting.dtype, device=device)
    except (TypeError, RuntimeError):
        pytest.skip(f"{device} has no {setting.dtype}")

    def check(work, tolerance=0.0):
        torch.manual_seed(0)
        expected = work(Place(torch.device("cpu"), setting.dtype))
        torch.manual_seed(0)
        with arithmetic(device, setting), device if setting.is_default else nullcontext():
            found = work(Place(device, setting.dtype))
        assert expected
        for ours, theirs in zip(found, expected, strict=True):
            assert ours.device == device
            slack = max(tolerance, setting.tolerance)
            size = theirs.detach().abs().nan_to_num(posinf=0).max().item()
            torch.testing.assert_close(ours.cpu(), theirs, rtol=slack, atol=slack * size)

    return check


@contextmanager
def arithmetic(device, setting):
    if device.type == "cuda":
        before = torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32
        torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = setting.uses_tf32
    elif device.type == simulator.NAME:
        torch.ops.simulator.set_float64(setting.has_float64)
        torch.ops.simulator.set_tf32(setting.uses_tf32)
    try:
        yield
    finally:
        if device.type == "cuda":
            torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32 = before
        elif device.type == simulator.NAME:
            torch.ops.simulator.set_float64(True)
            torch.ops.simulator.set_tf32(False)
