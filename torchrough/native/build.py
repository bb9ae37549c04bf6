"""Compiles C++ source and loads it as a shared library."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

from . import cache

_HEADERS = Path(__file__).parent
_REAL = {torch.float32: "float", torch.float64: "double"}
_FLAGS = "-std=c++17 -O2 -shared -pipe -fvisibility=hidden -fno-exceptions -fno-rtti -Wno-psabi"
_FLAGS += " -fno-fast-math -fno-math-errno -fno-trapping-math"
# The flag for the host's processor differs between compilers and processors. The first one that works is used.
_TARGETS = [["-march=native"], ["-mcpu=native"], []]
# GCC on Windows misaligns wide vectors on the stack (its bug 54412). Clang does not, and refuses this flag.
_TARGET_ON_WINDOWS = ["-march=native", "-Wa,-muse-unaligned-vector-move"]
_MOST_KEPT = 128  # the number of libraries that stay loaded when they are not in use


class BuildError(RuntimeError):
    """There is no C++ compiler, or it failed."""


_built: dict[tuple[str, ...], ctypes.CDLL | str] = {}  # a library, or why there is none
_building = threading.Lock()


def build(source: str, dtype: torch.dtype, *, reproducible: bool = False, flags: tuple[str, ...] = ()) -> ctypes.CDLL:
    """The library of `source`, which may include the headers of this folder, with `dtype` as their real type `T`.

    With `reproducible`, each operation is rounded as it is written, so every machine gives the same bits. Otherwise
    the compiler may fuse a product and a sum. `flags` go to the compiler, such as `-DVECTOR_BYTES=0`.
    """
    options = _options(dtype, reproducible, flags)
    request = (source, os.environ.get("CXX", ""), *options)
    if (library := _built.get(request)) is None:
        with _building:
            if (library := _built.get(request)) is None:
                try:
                    library = _cached_or_compiled(source, options)
                except BuildError as error:  # cache the failure too, because a failing compile is just as slow
                    library = str(error)
                _built[request] = library
                if len(_built) > _MOST_KEPT:
                    del _built[next(iter(_built))]
    if isinstance(library, str):
        raise BuildError(library)
    return library


def is_built(source: str, dtype: torch.dtype, *, reproducible: bool = False, flags: tuple[str, ...] = ()) -> bool:
    """Whether this library is already built, in the process or in the disk cache. It never runs the compiler."""
    options = _options(dtype, reproducible, flags)
    if (known := _built.get((source, os.environ.get("CXX", ""), *options))) is not None:
        return not isinstance(known, str)
    try:
        return cache.read(_key(source, [*find_compiler(), *options])) is not None
    except BuildError:
        return False


def _options(dtype: torch.dtype, reproducible: bool, flags: tuple[str, ...]) -> list[str]:
    if dtype not in _REAL:
        raise BuildError(f"native code computes in float32 or float64, not in {dtype}")
    flags = flags if platform.system() == "Windows" else ("-fPIC", *flags)  # Clang for Windows refuses it
    return [*_FLAGS.split(), f"-ffp-contract={'off' if reproducible else 'fast'}", f"-DREAL={_REAL[dtype]}", *flags]


def _cached_or_compiled(source: str, options: list[str]) -> ctypes.CDLL:
    command = [*find_compiler(), *options]
    key = _key(source, command)
    if (binary := cache.read(key)) is not None:
        with suppress(BuildError):  # it may need a system library that this machine lacks
            return _loaded(binary)
    binary = _compiled(source, command)
    library = _loaded(binary)
    cache.write(key, binary)
    return library


def find_compiler() -> list[str]:
    """The command that `CXX` names, which may have arguments, or else the first usual one."""
    chosen = os.environ.get("CXX", "").strip()
    commands = [[chosen]] if chosen else [["g++"], ["clang++"], ["c++"]]
    with suppress(ValueError):
        escaped = chosen.replace("\\", "\\\\") if platform.system() == "Windows" else chosen
        commands += [shlex.split(escaped)] if chosen else []
    for name, *arguments in commands:
        if path := shutil.which(name):
            return [os.path.abspath(path), *arguments]
    missing = f"CXX is {chosen!r}, which is no program" if chosen else "none of g++, clang++ and c++ is on the PATH"
    raise BuildError(f"no C++ compiler was found: {missing}. Install GCC or Clang, or set CXX to one.")


def _key(source: str, command: list[str]) -> str:
    """A digest of the library's inputs. It identifies the compiler by file, because running it is slow."""
    words = (word for word in command if not word.startswith("-"))  # two programs, in `ccache g++`
    programs = [Path(path).resolve() for path in map(shutil.which, words) if path]
    identity = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in programs]
    return hashlib.sha256(repr((source, _headers(), command, identity, _processor())).encode()).hexdigest()


def _headers() -> list[tuple[str, bytes]]:
    return [(path.name, hashlib.sha256(path.read_bytes()).digest()) for path in sorted(_HEADERS.glob("*.h"))]


@functools.cache
def _processor() -> tuple[str, ...]:
    """The system, and the processor's model and instruction sets. If those are unknown, it uses the host name."""
    described = {}
    with suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        while line := lines.readline().strip():  # the first core
            name, _, value = line.partition(":")
            described[name.strip()] = value
    features = described.get("flags") or described.get("Features") or platform.node()
    model = (described.get(name, "") for name in ("model name", "CPU implementer", "CPU part"))
    return (platform.system(), platform.machine(), features, *model)


def _compiled(source: str, command: list[str]) -> bytes:
    complaint = "no temporary folder is writable"
    targets = [_TARGET_ON_WINDOWS, *_TARGETS] if platform.system() == "Windows" else _TARGETS
    targets = [[]] if any(word.startswith(("-march=", "-mcpu=")) for word in command) else targets
    for folder in _temporary_folders():
        for target in targets:
            try:
                (folder / "source.cpp").write_text(source, encoding="utf-8")
                done = subprocess.run(
                    [*command, *target, f"-I{_HEADERS}", folder / "source.cpp", "-o", folder / "library.so"],
                    env=os.environ | {"TMPDIR": str(folder)},
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                )
                if done.returncode == 0:
                    return (folder / "library.so").read_bytes()
                complaint = done.stderr.decode(errors="replace").strip()[:2000] or f"exit status {done.returncode}"
            except OSError as error:
                complaint = str(error)
            if "source.cpp:" in complaint:  # neither the target nor the folder is at fault
                raise BuildError(f"the C++ compiler {command[0]} refused the source: {complaint}")
    raise BuildError(f"the C++ compiler {command[0]} failed: {complaint}")


def _loaded(binary: bytes) -> ctypes.CDLL:
    """Load a private copy of the library, so that changes to the cache cannot affect running code."""
    complaint = "no temporary folder is writable"
    for folder in _temporary_folders():
        try:
            (folder / "library.so").write_bytes(binary)
            library = ctypes.CDLL(str(folder / "library.so"))
            if os.name == "posix":  # ctypes never unloads. Each of its functions keeps its library alive.
                weakref.finalize(library, ctypes.CDLL(None).dlclose, ctypes.c_void_p(library._handle)).atexit = False
            return library
        except OSError as error:  # the folder is full, or mounted noexec
            complaint = str(error)
    raise BuildError(f"what the C++ compiler built could not be loaded: {complaint}. Set TMPDIR to another folder.")


def _temporary_folders() -> Iterator[Path]:
    """A new private folder in each place that allows one. Each is removed when the next is asked for."""
    for place in (tempfile.gettempdir, cache.folder, lambda: "/dev/shm"):
        try:
            folder = tempfile.mkdtemp(prefix="torchrough-", dir=place())
        except OSError:
            continue
        try:
            yield Path(folder).absolute()
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _after_fork() -> None:
    global _building
    _building = threading.Lock()  # the thread that held it is not in the child


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
