"""Building and caching: whatever is wrong with the cache costs a build, and never a result."""

import ctypes
import gc
import os
import re
import shlex
import shutil
import stat
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from equations import F64
from native_helpers import in_forked_child

from torchrough.native import build as building
from torchrough.native import cache
from torchrough.native.build import BuildError, build, is_built

SOURCE = '#include "threads.h"\nEXPORTED int answer() { return 34 + sizeof(REAL); }'


@pytest.fixture(autouse=True)
def compilations(tmp_path, monkeypatch):
    """The runs of the compiler, in what is like a new process with an empty cache."""
    runs, run = [], subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda command, **options: runs.append(command) or run(command, **options))
    monkeypatch.setattr(building, "_built", {})
    monkeypatch.setenv("TORCHROUGH_CACHE_DIR", str(tmp_path / "cache"))
    return runs


def answer_in_new_process():
    building._built.clear()
    return build(SOURCE, F64).answer()


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o700)
    return str(path)


def test_a_library_is_built_once_and_kept_private(compilations):
    assert not is_built(SOURCE, F64) and not compilations
    assert build(SOURCE, F64) is build(SOURCE, F64)
    compilations.clear()
    building._built.clear()
    assert is_built(SOURCE, F64) and answer_in_new_process() == 42 and not compilations
    (entry,) = cache.folder().iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (entry.parent, entry)] == [0o700, 0o600]


@pytest.mark.parametrize("form", ["{}", "env '{}'"])
def test_the_key_holds_all_that_the_library_depends_on(form, tmp_path, monkeypatch):
    real = shlex.join(building.find_compiler())
    monkeypatch.setenv("CXX", form.format(script(tmp_path / "my compiler", f'exec {real} "$@"')))
    monkeypatch.setattr(building, "_HEADERS", shutil.copytree(building._HEADERS, tmp_path / "headers"))
    assert (build(SOURCE, F64).answer(), build(SOURCE, torch.float32).answer()) == (42, 38)
    building._built.clear()
    assert is_built(SOURCE, F64)
    assert not is_built(SOURCE + "\n", F64)
    assert not is_built(SOURCE, F64, reproducible=True)
    assert not is_built(SOURCE, F64, flags=("-DVECTOR_BYTES=0",))
    with monkeypatch.context() as patch:
        patch.setattr(building, "_processor", lambda: ("another",))
        assert not is_built(SOURCE, F64)
    (header := building._HEADERS / "threads.h").write_text(header.read_text() + "\n")
    assert not is_built(SOURCE, F64)
    header.write_text(header.read_text()[:-1])
    assert is_built(SOURCE, F64)
    script(tmp_path / "my compiler", f'exec {real} "$@" # upgraded')
    assert not is_built(SOURCE, F64)


def another_library(entry):
    build(SOURCE, torch.float32)
    (other,) = set(entry.parent.iterdir()) - {entry}
    other.replace(entry)


DAMAGE = {
    "truncated": lambda entry: os.truncate(entry, entry.stat().st_size // 2),
    "empty": lambda entry: os.truncate(entry, 0),
    "garbage": lambda entry: entry.write_bytes(entry.read_bytes()[:1000] + b"\xcc" * 15000),
    "unloadable": lambda entry: cache.write(entry.name, b"no library"),
    "another library": another_library,
    "writable by others": lambda entry: entry.chmod(0o666),
    "a link": lambda entry: entry.symlink_to(entry.rename(entry.with_name("moved"))),
    "a pipe": lambda entry: entry.unlink() or os.mkfifo(entry),
    "folder removed": lambda entry: shutil.rmtree(entry.parent),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_built_again(damage, compilations):
    running = build(SOURCE, F64)
    DAMAGE[damage](*cache.folder().iterdir())
    compilations.clear()
    assert running.answer() == answer_in_new_process() == 42 and compilations
    compilations.clear()
    assert answer_in_new_process() == 42 and not compilations


def test_what_another_user_owns_is_neither_read_nor_written(monkeypatch):
    cache.write("key", b"theirs")
    theirs, uid = cache.folder(), os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: uid)
    theirs = theirs.rename(theirs.with_name(f"torchrough-{uid}"))
    assert answer_in_new_process() == 42 and os.listdir(theirs) == ["key"]
    monkeypatch.setattr(cache, "folder", lambda: theirs)  # as if it were swapped after the check
    assert cache.read("key") is None


def test_a_system_without_owners_has_a_cache(monkeypatch):
    monkeypatch.delattr(os, "geteuid")
    cache.write("key", b"library")
    (cache.folder() / "key").chmod(0o666)  # as Windows reports every writable file
    assert cache.read("key") == b"library"


def test_an_open_folder_is_closed_but_not_its_parent():
    for path in (folder := cache.folder(), folder.parent):
        path.chmod(0o777)
    assert [stat.S_IMODE(path.stat().st_mode) for path in (cache.folder(), folder.parent)] == [0o700, 0o777]


def test_an_unwritable_cache_costs_only_time(tmp_path):
    (tmp_path / "cache").write_text("a file, which stops even root")
    assert answer_in_new_process() == answer_in_new_process() == 42


def test_a_failed_write_leaves_nothing(monkeypatch):
    def full(*paths):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert answer_in_new_process() == 42 and not os.listdir(cache.folder())


@pytest.mark.parametrize("noexec", ["cache", "temporary"])
def test_a_folder_that_forbids_running_is_avoided(noexec, tmp_path, monkeypatch):
    def load(path, load=ctypes.CDLL):
        if path and path.startswith(str(tmp_path / noexec)):
            raise OSError("failed to map segment from shared object")
        return load(path)

    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(ctypes, "CDLL", load)
    assert answer_in_new_process() == answer_in_new_process() == 42
    assert not os.listdir(tmp_path / "temporary") and len(os.listdir(cache.folder())) == 1


def test_which_folder_is_chosen(tmp_path, monkeypatch):
    names = ["TORCHROUGH_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR", "XDG_CACHE_HOME", "HOME"]
    for name in names:
        monkeypatch.setenv(name, str(tmp_path / name))
    for name in names:
        assert cache.folder().is_relative_to(tmp_path / name)
        monkeypatch.delenv(name)


def test_importing_inductor_does_not_move_the_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("TORCHROUGH_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", os.path.join(tempfile.gettempdir(), "torchinductor_user"))
    assert cache.folder().parent == tmp_path


@pytest.mark.parametrize("variable", ["CXX", "PATH"])
def test_without_a_compiler(variable, tmp_path, monkeypatch):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv(variable, str(tmp_path / "absent"))
    assert not is_built(SOURCE, F64)
    with pytest.raises(BuildError, match=rf"no C\+\+ compiler.*{variable}.*Install"):
        build(SOURCE, F64)


def test_a_failure_is_told_and_remembered(compilations):
    for first in (True, False):
        compilations.clear()
        with pytest.raises(BuildError, match=r"(?s)C\+\+ compiler.*undeclared_name"):
            build("int x = undeclared_name;", F64)
        assert bool(compilations) == first and not is_built("int x = undeclared_name;", F64)


def test_a_compiler_that_does_not_know_the_processor(tmp_path, monkeypatch):
    real = shlex.join(building.find_compiler())
    monkeypatch.setenv("CXX", script(tmp_path / "cxx", f'case "$*" in *=native*) exit 1;; esac; exec {real} "$@"'))
    assert answer_in_new_process() == 42


def test_reproducible_arithmetic_rounds_each_operation(monkeypatch):
    monkeypatch.setenv("CXX", shlex.join([*building.find_compiler(), "-ffast-math"]))
    source = (
        '#include "threads.h"\nEXPORTED bool fused(double a, double b) { return a * a - b != 0 || 1e-320 * a == 0; }'
    )
    fused = build(source, F64, reproducible=True).fused
    fused.argtypes, fused.restype = [ctypes.c_double] * 2, ctypes.c_bool
    assert not fused(0.1, 0.1 * 0.1)


def test_other_dtypes_are_refused():
    with pytest.raises(BuildError, match="bfloat16"):
        build(SOURCE, torch.bfloat16)


def test_threads_share_one_build():
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: build(SOURCE, F64), range(4)))) == 1


def test_processes_forked_during_a_build_fill_one_cache(compilations):
    with building._building:
        children = [in_forked_child(lambda: answer_in_new_process() == 42) for _ in range(3)]
    assert [succeeded() for succeeded in children] == [True] * 3
    assert answer_in_new_process() == 42 and not compilations and len(os.listdir(cache.folder())) == 1


def test_the_cache_evicts_what_was_used_least_recently(compilations, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(cache.folder() / key, (age, age))
    assert cache.read("a") is not None
    cache.write("d", bytes(1000))
    assert sorted(os.listdir(cache.folder())) == ["a", "c", "d"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_library_is_unloaded_once_nothing_uses_it(compilations, monkeypatch):
    def loaded():
        gc.collect()
        return len(set(re.findall(r"/torchrough-\w+/library\.so", Path("/proc/self/maps").read_text())))

    monkeypatch.setattr(building, "_MOST_KEPT", 1)
    before, answer = loaded(), build(SOURCE, F64).answer
    for lines in (1, 2):
        build(SOURCE + "\n" * lines, F64)
    assert answer() == 42
    assert loaded() == before + 2
