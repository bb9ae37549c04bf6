"""What the tests of native code share."""

import os
import signal
from pathlib import Path

import torch

from torchrough.native.build import build
from torchrough.native.threads import run

DTYPES = [torch.float32, torch.float64]
PROBES = Path(__file__).with_name("probes.cpp").read_text()
# The builds of other machines. The last has neither vector extensions nor fused arithmetic.
UNFUSED = ("-U__FMA__", "-U__FP_FAST_FMA", "-U__ARM_FEATURE_FMA")
VARIANTS = {
    "native": {},
    "32 bytes": {"flags": ("-DVECTOR_BYTES=32",)},
    "16 bytes": {"reproducible": True, "flags": ("-DVECTOR_BYTES=16",)},
    "plain": {"reproducible": True, "flags": ("-DVECTOR_BYTES=0", *UNFUSED)},
}
SOURCE = """
#include "operations.h"
#include "threads.h"
static V (*const FUNCTIONS[])(V, V, V) = {%s};
static void apply(Tasks&, int64_t which, const T* a, const T* b, const T* c, T* out, int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) {
    const int64_t lanes = count - i < LANES ? count - i : LANES;
    store(out + i, FUNCTIONS[which](load(a + i, lanes), load(b + i, lanes), load(c + i, lanes)), lanes);
  }
}
EXPORT_TASKS(apply)
"""


def apply(expressions, which, *inputs, variant="native"):
    """`expressions[which]` of the variables a, b and c. All are in one library, so that builds are few."""
    source = SOURCE % ",\n".join(f"[](V a, V b, V c) -> V {{ return {text}; }}" for text in expressions)
    inputs = [x.contiguous() for x in inputs]
    out = torch.empty_like(inputs[0])
    library = build(source, out.dtype, **VARIANTS[variant])
    run(library.apply, 1, which, *(inputs * 3)[:3], out, len(out), work=0)
    return out


def special_values(dtype):
    info = torch.finfo(dtype)
    sizes = [0, info.tiny * info.eps, info.tiny, 1e-8, 0.1, 0.5, 1 - info.eps / 2, 1, 1 + info.eps, 1.5, 2, 2.5, 3, 25]
    sizes += [0.5 / info.eps + 0.5, 1 / info.eps + 1, 1e30, info.max, torch.inf]
    return torch.tensor([*sizes, *(-float(size) for size in sizes), torch.nan], dtype=dtype)


def ulps(found, exact, rest=0.0):
    """The errors from `exact + rest`, in units of the last place. NaN, infinity and the sign of zero must be right."""
    info, rounded = torch.finfo(found.dtype), exact.to(found.dtype)
    exponent = rounded.abs().clamp(min=info.tiny).frexp().exponent.double()
    errors = (found.double() - exact - rest).abs() / 2 ** (exponent - 1) / info.eps
    same = torch.where(rounded.isnan(), found.isnan(), found == rounded)
    errors = torch.where(rounded.isfinite() & found.isfinite(), errors, torch.where(same, 0, torch.inf))
    return errors.masked_fill((rounded == 0) & (found.signbit() != rounded.signbit()), torch.inf)


def in_forked_child(check):
    """Starts `check` in a child. The result waits for it, and tells whether it held."""
    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(60)  # a deadlock fails the test, and does not hang it
            os._exit(0 if check() else 1)
        finally:
            os._exit(2)
    return lambda: os.waitpid(child, 0)[1] == 0
