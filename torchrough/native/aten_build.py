"""C++ source as a loaded library."""

import ctypes
from importlib.resources import files

import torch


def build(source: str, dtype: torch.dtype) -> ctypes.CDLL:
    """Compile `source` after aten_vectors.h, with `dtype` as the real type, by Inductor's compiler and disk cache."""
    from torch._inductor.codecache import CppCodeCache

    real = "double" if dtype == torch.float64 else "float"
    library = CppCodeCache.load(
        f"using T = {real};\n{files(__package__).joinpath('aten_vectors.h').read_text()}\n{source}"
    )
    assert isinstance(library, ctypes.CDLL)
    return library
