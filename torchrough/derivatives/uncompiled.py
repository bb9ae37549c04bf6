"""Makes `torch.compile`d parts of a field run their Python, because compiled code has no second derivative."""

import sys
import threading
from types import SimpleNamespace
from typing import Any

import torch
import torch._guards

# Under this tracing context, which belongs to one thread, a compiled function calls the original.
IN_KERNEL = SimpleNamespace(fake_mode=SimpleNamespace(in_kernel_invocation=True))
_CONTEXT_WORKS = torch.__version__ >= "2.13"


def swap_tracing_context(context: Any) -> Any:
    """Set it, and return the one before."""
    previous = getattr(torch._guards._TLS, "tracing_context", None)
    if _CONTEXT_WORKS:
        torch._guards._TLS.tracing_context = context
    return previous


class _EagerStance:
    """For an older torch, whose only switch all threads share. It stays on until the last of them leaves."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._stance: Any = None

    def __enter__(self) -> None:
        if not _CONTEXT_WORKS:
            with self._lock:
                self._users += 1
                if self._stance is None and "torch._dynamo" in sys.modules:
                    self._stance = torch.compiler.set_stance("force_eager")

    def __exit__(self, *error: Any) -> None:
        if not _CONTEXT_WORKS:
            with self._lock:
                self._users -= 1
                if self._stance is not None and not self._users:
                    self._stance.__exit__(*error)
                    self._stance = None


eager_stance = _EagerStance()
