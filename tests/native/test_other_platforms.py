"""Our C++ builds for other systems and processors, with the flags that it would get there. It is not run."""

import os
import platform
import shutil

import pytest
import torch
from torch import nn

import torchrough
from torchrough.compiler import launch
from torchrough.drivers.sampler import library
from torchrough.native import build

pytestmark = pytest.mark.slow

# Clang has no libraries of Apple's or Microsoft's here, so it compiles for those without linking.
TARGETS = {
    "gcc_linux_arm": ("Linux", "aarch64-linux-gnu-g++ -mcpu=neoverse-n1"),
    "clang_linux_arm": ("Linux", "clang++ --target=aarch64-linux-gnu -mcpu=neoverse-n1"),
    "clang_macos_arm": ("Darwin", "clang++ --target=arm64-apple-macos14 -mcpu=apple-m1 -ffreestanding -c"),
    "clang_windows": ("Windows", "clang++ --target=x86_64-pc-windows-msvc -march=haswell -ffreestanding -c"),
    "gcc_windows": ("Windows", "x86_64-w64-mingw32-g++"),
}


@pytest.fixture(scope="module")
def builds():
    """The arguments of `build` for the sampler, and for the kernels of two solves."""
    found = [(library.source(), torch.float64, library._FLAGS)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "build", lambda *args, **more: found.append((*args, ())) or build.build(*args, **more))
        for dtype, method, rate in (torch.float32, "heun3", 0.1), (torch.float64, "implicit_midpoint", 0.0):
            net = nn.Sequential(nn.Linear(2, 24), nn.Dropout(rate), nn.GELU(), nn.Linear(24, 2)).to(dtype)
            y0 = torch.ones(64, 2, dtype=dtype)
            ys = torchrough.rdeint(lambda t, y, net=net: net(y).sin(), y0, [0, 1], None, method, 0.1, compile=True)
            ys.sum().backward()
    assert len(found) == 5
    return found


@pytest.mark.parametrize("target", TARGETS)
def test_it_builds(target, builds, monkeypatch):
    system, command = TARGETS[target]
    if not shutil.which(command.split()[0]) and not os.environ.get("REQUIRE_CROSS_COMPILERS"):
        pytest.skip("needs a cross compiler")
    monkeypatch.setattr(platform, "system", lambda: system)
    for source, dtype, flags in builds:
        binary = build._compiled(source, [*command.split(), *build._options(dtype, True, flags)])
        # The directive by which Microsoft's linker exports a function, or a DLL's table of exports.
        assert system != "Windows" or b"/EXPORT:" in binary or b".edata" in binary
