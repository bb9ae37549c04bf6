"""Makes `torch.compile`d parts of a field run their Python, which a torch mode can see and autograd can follow twice.

torch's switch for that, the stance, is shared by all threads. So our own calls of Dynamo wait until it is off.
"""

import os
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import torch

from .names import is_tested_version

_Result = TypeVar("_Result")
_LONGEST_WAIT = 10  # seconds, in case a field itself waits for the thread that wants Dynamo


class _EagerStance:
    """A context that keeps the stance "force_eager" on until the last thread has left it."""

    def __init__(self) -> None:
        self._restore: Callable[[], object] | None = None
        self._eager: object = None  # what `set_stance` has put into Dynamo's variable
        self.reset()

    def reset(self) -> None:
        self._lock, self._dynamo = threading.Lock(), threading.RLock()
        self._all_left, self._is_awaited = threading.Condition(self._lock), False
        self._depths: dict[int, int] = {}  # by thread
        self._end()

    @property
    def is_on_in_this_thread(self) -> bool:
        return threading.get_ident() in self._depths

    def __enter__(self) -> None:
        if (thread := threading.get_ident()) in self._depths:
            self._depths[thread] += 1
            return
        with self._dynamo, self._lock:
            # Until Dynamo is imported, which takes seconds, nothing is compiled.
            if self._restore is None and "torch._dynamo" in sys.modules:
                self._restore = self._begin()
            self._depths[thread] = 1

    def __exit__(self, *error: object) -> None:
        if self._depths.get(thread := threading.get_ident(), 1) > 1:
            self._depths[thread] -= 1
            return
        with self._lock:
            self._depths.pop(thread, None)
            if not self._depths:
                self._end()
                if self._is_awaited:
                    self._all_left.notify_all()

    def _begin(self) -> Callable[[], object]:
        """The public call costs a twentieth of an eager Itô step. So on a tested torch, its one effect is repeated."""
        variables = getattr(sys.modules.get("torch._dynamo.eval_frame"), "__dict__", {})
        before = variables.get("_stance")
        if self._eager is not None:
            variables["_stance"] = self._eager
            return partial(variables.update, _stance=before)
        stance = torch.compiler.set_stance("force_eager")
        if is_tested_version() and variables.get("_stance") is not before:
            self._eager = variables["_stance"]
        return partial(stance.__exit__, None, None, None)

    def _end(self) -> None:
        if self._restore is not None:
            self._restore()
            self._restore = None

    def excluded(self, function: Callable[..., _Result], *args: object) -> _Result:
        """Calls `function` with the stance off, and in one thread at a time, as Dynamo keeps its state in globals."""
        with self._dynamo:
            if self._depths:
                with self._lock:
                    self._is_awaited = True
                    self._all_left.wait_for(lambda: not self._depths, _LONGEST_WAIT)
                    self._is_awaited = False
            return function(*args)


eager_stance = _EagerStance()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=eager_stance.reset)  # the other threads are not in the child
