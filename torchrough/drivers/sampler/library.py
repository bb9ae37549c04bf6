"""Loads the sampler's native library, and decides when it is worth building."""

import ctypes
from contextlib import suppress
from importlib.resources import files

import torch

from ...native.build import BuildError, build, is_built

_FILES = (
    "ziggurat.h",
    "box_muller.h",
    "fourier.h",
    "power_law.h",
    "sampler.cpp",
    "brownian.cpp",
    "causal.cpp",
    "four_step.cpp",
)
# -O3 vectorises the ziggurat's loops. SLP vectorisation is off, as in GCC 12 it fuses complex products.
_FLAGS = ("-O3", "-fno-tree-slp-vectorize")
# Both count normals. Drawing this many in NumPy takes a good part of the time of a build, which later processes reuse.
_BUILD_THRESHOLD = 2**23
_CALL_OVERHEAD = 2**12


def source() -> str:
    return "\n".join(files(__package__).joinpath(name).read_text(encoding="utf-8") for name in _FILES)


class Library:
    """Loads the library if it is cached, or builds it once this process has drawn enough normals."""

    def __init__(self, flags: tuple[str, ...] = ()) -> None:
        self._flags = (*_FLAGS, *flags)
        self._loaded: ctypes.CDLL | None = None
        self._drawn = 0
        self._tried = False

    def for_draw(self, normals: int) -> ctypes.CDLL | None:
        """The library for a draw of this many normals, or None if the NumPy twin should be used."""
        if not self._tried:
            first, self._drawn = self._drawn == 0, self._drawn + normals + _CALL_OVERHEAD
            if self._drawn >= _BUILD_THRESHOLD or (first and self._is_cached()):
                with suppress(BuildError):  # a compiler is optional, as the twin gives the same numbers
                    self._loaded = build(source(), torch.float64, reproducible=True, flags=self._flags)
                self._tried = True
        return self._loaded

    def _is_cached(self) -> bool:
        return is_built(source(), torch.float64, reproducible=True, flags=self._flags)


_library = Library()


def for_draw(normals: int) -> ctypes.CDLL | None:
    return _library.for_draw(normals)
