"""Builds `simulator.cpp`, and gives torch the device "simulated". That cannot be undone within a process."""

import fcntl
import hashlib
import subprocess
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace

import torch

from torchrough.native.build import find_compiler

NAME = "simulated"
SOURCE = Path(__file__).with_suffix(".cpp")
GENERATOR = torch.Generator()


def install(folder):
    """Call it before the process's first backward pass, at which autograd starts a thread for each device."""
    torch.utils.rename_privateuse1_backend(NAME)
    torch.ops.load_library(built(folder))
    torch.ops.simulator.set_generator(GENERATOR)
    torch._register_device_module(NAME, DeviceModule)


def built(folder):
    library = folder / f"{hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:16]}-{torch.__version__}.so"
    root = Path(torch.__file__).parent
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # pytest's workers start together
        if not library.exists():
            flags = ["-std=c++20", "-shared", "-fPIC", f"-I{root}/include", f"-L{root}/lib", "-lc10", "-ltorch_cpu"]
            subprocess.run([*find_compiler(), SOURCE, *flags, "-o", folder / "draft"], check=True)
            (folder / "draft").rename(library)
    return library


class DeviceModule:
    """What `torch.cuda` is to CUDA."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    device_count = staticmethod(lambda: 1)
    current_device = staticmethod(lambda: 0)
    device = staticmethod(lambda device: nullcontext())
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    get_rng_state = staticmethod(lambda device=None: GENERATOR.get_state())
    set_rng_state = staticmethod(lambda state, device=None: GENERATOR.set_state(state))
    manual_seed_all = staticmethod(lambda seed: GENERATOR.manual_seed(seed ^ 1))  # a GPU's numbers are not the CPU's


def add_to_inductor():
    """Inductor's C++ loops can read the device's memory. They are called from Python, and there is no C++ wrapper."""
    from torch._dynamo.device_interface import CpuInterface, register_interface_for_device
    from torch._inductor import config
    from torch._inductor.codegen import common, cpp, cpu_device_op_overrides, wrapper

    class Wrapper(wrapper.PythonWrapperCodegen):
        @staticmethod
        def create(*args, **kwargs):
            return Wrapper()

        def _generate_kernel_call_helper(self, *args, device=None, **kwargs):
            super()._generate_kernel_call_helper(*args, device=torch.device("cpu"), **kwargs)

    register_interface_for_device(NAME, CpuInterface)
    # Inductor takes an unknown device for a GPU, and would treat these loops as Triton's.
    config.cuda_backend = "cpp"
    config.loop_ordering_after_fusion = config.loop_reindexing_after_fusion = False
    common.init_backend_registration()
    common.register_backend_for_device(NAME, cpp.CppScheduling, Wrapper)
    common.register_device_op_overrides(NAME, cpu_device_op_overrides.CpuDeviceOpOverrides())


@contextmanager
def counting():
    """Counts the block's `reads` from the device, for each of which a host would wait, and its `writes` to it."""
    counts, before = SimpleNamespace(), torch.ops.simulator.transfers()
    yield counts
    counts.reads, counts.bytes_read, counts.writes = (
        after - earlier for earlier, after in zip(before, torch.ops.simulator.transfers(), strict=True)
    )
