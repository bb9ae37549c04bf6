"""Running native code on threads."""

import signal
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from native_helpers import PROBES, in_forked_child

from torchrough.native import threads
from torchrough.native.build import build
from torchrough.native.threads import run, thread_count

SMALL, BRIEF, LONG = 1e3, 1e7, 1e12  # the caller works alone, joins in, or only waits


@pytest.fixture
def probes():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield build(PROBES, torch.float64)
    torch.set_num_threads(before)


def each_task_runs_once(probes, count, work):
    totals = np.zeros(count)
    run(probes.add, count, totals, 0.5, work=work)
    return (totals == 0.5).all()


def scratches(probes, expected, work, size=100):
    """The addresses of the threads' scratch memory, where at least `expected` threads must work at once."""
    found = np.zeros(50, np.intp)
    run(probes.meet, len(found), np.zeros(1, np.int64), expected, found, size, work=work, scratch=size)
    return np.unique(found)


@pytest.mark.parametrize("work", [SMALL, BRIEF, LONG])
def test_each_task_runs_once(probes, work):
    assert all(each_task_runs_once(probes, count, work) for count in (0, 1, 2, 3, 100_001))


@pytest.mark.parametrize("work", [BRIEF, LONG])
def test_it_follows_torch_and_gives_each_thread_its_own_memory(probes, work):
    for count in (3, 1, 2):
        torch.set_num_threads(count)
        found = scratches(probes, count, work)
        assert len(found) == thread_count(work) == count
        assert (found % 64 == 0).all() and (np.diff(found) >= 100).all()


def test_small_work_wakes_no_thread(probes, monkeypatch):
    monkeypatch.setattr(threads, "_pool", None)
    assert each_task_runs_once(probes, 100, SMALL)


@pytest.mark.parametrize("work", [BRIEF, LONG])
def test_a_long_task_holds_up_no_other_and_is_waited_for(probes, work):
    done = np.zeros(2, np.int64)
    run(probes.straggle, 100, done, 99, work=work)
    assert done.tolist() == [99, 99]


@pytest.mark.parametrize(("count", "presses"), [(1, 1), (2, 2)])
def test_ctrl_c_stops_endless_tasks_and_waits_for_them(probes, count, presses):
    def press():  # it runs only if the GIL is free
        while not states[:count].all():
            time.sleep(0.001)
        for _ in range(presses):
            handled.clear()
            signal.raise_signal(signal.SIGINT)
            handled.wait()

    def interrupt(number, frame):
        handled.set()
        if (states == 1).any():
            raise KeyboardInterrupt

    torch.set_num_threads(count)
    states, handled, user = np.zeros(5, np.int64), threading.Event(), threading.Thread(target=press, daemon=True)
    before = signal.signal(signal.SIGINT, interrupt)
    user.start()
    with pytest.raises(KeyboardInterrupt):
        run(probes.endless, len(states), states, work=LONG)
    found = states.tolist()
    while user.is_alive():
        user.join(0.01)
    signal.signal(signal.SIGINT, before)
    assert found == [2] * count + [0] * (5 - count)
    assert each_task_runs_once(probes, 100, LONG)


def test_a_forked_child_has_threads_of_its_own(probes):
    assert len(scratches(probes, 2, LONG)) == 2
    assert in_forked_child(lambda: len(scratches(probes, 2, LONG)) == 2)()


def test_a_forked_child_can_work_on_threads_after_its_parent_used_torchs(probes):
    assert len(scratches(probes, 2, BRIEF)) == 2
    assert in_forked_child(lambda: len(scratches(probes, 2, BRIEF)) == 2 and torch.ones(10**6).sum() == 10**6)()
    assert len(scratches(probes, 2, BRIEF)) == 2


def test_torch_works_in_a_forked_child_after_its_parent_used_torch_alone(probes):
    assert torch.ones(10**6).sum() == 10**6
    assert in_forked_child(lambda: torch.ones(10**6).sum() == 10**6)()


def test_brief_work_without_openmp(probes, monkeypatch):
    monkeypatch.setattr("torchrough.native.openmp._runtime", None)
    assert len(scratches(probes, 2, BRIEF)) == 2


def test_callers_do_not_disturb_each_other(probes):
    with ThreadPoolExecutor(4) as callers:
        assert all(callers.map(lambda i: each_task_runs_once(probes, 1000 + i, (BRIEF, LONG)[i % 2]), range(200)))


def test_the_caller_works_alone_once_python_shuts_down(probes, monkeypatch):
    with ThreadPoolExecutor() as pool:
        monkeypatch.setattr(threads, "_pool", pool)
    assert each_task_runs_once(probes, 100, LONG)


def test_no_thread_keeps_the_arrays_alive(probes):
    for work in (BRIEF, LONG) * 20:
        totals = np.zeros(2)
        run(probes.add, 2, totals, 1.0, work=work)
        reference = weakref.ref(totals)
        del totals
        assert reference() is None


def test_errors_reach_the_caller(probes):
    with pytest.raises(ZeroDivisionError):
        run(lambda tasks: 1 / 0, 2, work=LONG)
    with pytest.raises(ValueError, match="meta"):
        run(probes.add, 1, torch.zeros(1, device="meta"), 1.0, work=SMALL)
