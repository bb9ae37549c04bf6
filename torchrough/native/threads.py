"""Running a native function on several threads. threads.h is the other half.

Brief work goes to torch's OpenMP team, whose threads would otherwise spin beside ours. Long work goes to Python's
threads, so that the caller can receive Ctrl-C. ctypes releases the GIL around each call.
"""

import ctypes
import os
import struct
import threading
from array import array
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from queue import Empty, SimpleQueue
from typing import cast

import numpy as np
import torch
from torch import Tensor

from . import openmp

Argument = Tensor | np.ndarray | array | float | None
_WORK_FOR_A_THREAD = 2_000_000  # about 0.2 ms. Less does not repay waking one, which on a busy machine takes long
_BRIEF_WORK = 1_000_000_000  # for each thread: it ends well within a second, so the caller can join in and miss signals
_PATIENCE = 0.05  # seconds between looks at the signals, as not every signal ends a wait
_ALIGNMENT = 64
_is_sharing = ContextVar("is_sharing", default=False)  # in the threads of `share`, which start no more


class _Tasks(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("count", "stop", "seats")),
        ("memory", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("bytes_each", "claimed")),
        ("padding", ctypes.c_int64 * 8),
        ("next", ctypes.c_int64),
    )


class Pointer(int):
    """The address of an array, which it keeps alive. A table that many calls pass need be looked up only once."""

    def __new__(cls, values: np.ndarray) -> "Pointer":
        pointer = super().__new__(cls, address_of(values))
        vars(pointer)["values"] = values
        return pointer


def thread_count(work: float) -> int:
    """How many threads `run` gives to this much work, if there are tasks enough."""
    if work < 2 * _WORK_FOR_A_THREAD or _is_sharing.get():
        return 1
    return min(torch.get_num_threads(), int(work // _WORK_FOR_A_THREAD))


def share(function: Callable[[slice], object], length: int, each: int, work: float) -> None:
    """Has threads call `function` on the runs of `each` among `length` indices. It must mostly release the GIL."""
    runs = [slice(start, min(start + each, length)) for start in range(0, length, each)]
    if (threads := min(len(runs), thread_count(work))) <= 1:
        for indices in runs:
            function(indices)
        return
    with ThreadPoolExecutor(threads, initializer=_is_sharing.set, initargs=(True,)) as pool:
        list(pool.map(function, runs))


def run(function: Callable[..., object], count: int, *args: Argument, work: float, scratch: int = 0) -> None:
    """Has threads call `function(tasks, *args)`, and so share the tasks 0, ..., count - 1.

    A tensor or array is passed as a pointer to its first entry, None as a null pointer, an int as `int64_t`, and a
    float as `double`. `work` is an estimate of the arithmetic operations of all tasks, on single numbers. Each thread
    gets `scratch` bytes of its own. When this returns or raises, no thread is in `function` any more.
    """
    threads = max(1, min(count, thread_count(work)))
    tasks, memory = _Tasks(count), None
    if scratch:
        tasks.bytes_each = -(-scratch // _ALIGNMENT) * _ALIGNMENT
        memory = np.empty(threads * tasks.bytes_each + _ALIGNMENT, np.uint8)
        tasks.memory = -(-address_of(memory) // _ALIGNMENT) * _ALIGNMENT
    tasks.seats = threads
    words = Packed((ctypes.addressof(tasks), *args))
    argument, is_brief = ctypes.c_void_p(words.buffer_info()[0]), work <= _BRIEF_WORK * threads
    if is_brief and threads == 1:
        function(argument)
    elif not (is_brief and openmp.run_on_team(function, argument)):
        _Team(lambda: function(argument), tasks, (words, memory)).run(threads, caller_joins=is_brief)


class Packed(array):
    """Arguments, or the fields of a struct, as 64 bits each. It keeps alive what they point to."""

    # Not a ctypes array, whose class is made anew for each length after a garbage collection.
    def __new__(cls, args: Sequence[Argument]) -> "Packed":
        words = super().__new__(cls, "q", [x if isinstance(x, int) else _as_word(x) for x in args])
        vars(words)["args"] = args
        return cast(Packed, words)


def _as_word(arg: Argument) -> int:
    if isinstance(arg, np.ndarray):
        return address_of(arg)
    if isinstance(arg, Tensor):
        if not arg.is_cpu:
            raise ValueError(f"Native code reads the CPU's memory, but got a tensor on {arg.device}.")
        return arg.data_ptr()
    if isinstance(arg, array):
        return arg.buffer_info()[0]
    return struct.unpack("q", struct.pack("d", arg))[0] if isinstance(arg, float) else int(arg or 0)


def address_of(values: np.ndarray) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(values.data))  # several times quicker than the general way
    except (TypeError, ValueError):  # it is read-only, empty or not contiguous
        return values.ctypes.data


class _Team:
    """The threads of one `run`. It holds `arrays`, so that they outlive every thread, whatever happens."""

    def __init__(self, call: Callable[[], object], tasks: _Tasks, arrays: object) -> None:
        self._call, self._tasks, self._arrays = call, tasks, arrays
        self._open = True  # to threads that have yet to begin
        self._working: set[int] = set()
        self._ended: SimpleQueue[Exception | None] = SimpleQueue()

    def run(self, threads: int, caller_joins: bool) -> None:
        try:
            try:
                for _ in range(threads - caller_joins):
                    _pool.submit(self._work)
            except RuntimeError:  # the system has no more threads, or Python is shutting down
                caller_joins = True
            if caller_joins:
                self._call()
            else:
                self._wait_for_one()
            self._close()  # every task has been taken
        except BaseException:
            self._tasks.stop = 1
            while True:
                with suppress(KeyboardInterrupt):  # a second Ctrl-C
                    self._close()
                    break
            raise

    def _work(self) -> None:
        self._working.add(threading.get_ident())  # before the look at `_open`, so that `_close` cannot miss it
        failure = None
        try:
            if self._open:
                self._call()
        except Exception as error:
            failure = error
        self._working.remove(threading.get_ident())
        self._ended.put(failure)

    def _wait_for_one(self) -> None:
        while True:
            with suppress(Empty):
                if error := self._ended.get(timeout=_PATIENCE):
                    raise error
                return

    def _close(self) -> None:
        """Waits for the threads that have begun, and turns the others away."""
        self._open = False
        while self._working:
            with suppress(Empty):
                self._ended.get(timeout=_PATIENCE)
        self._arrays = None  # a thread that has yet to be turned away must not keep gigabytes alive


def _new_pool() -> None:
    """Threads are made as they are needed, and kept. A forked child has none of its parent's."""
    global _pool
    _pool = ThreadPoolExecutor(max_workers=4096, thread_name_prefix="torchrough")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)
