"""A program of scalars as one C++ function, which holds the loops over steps and over paths.

Its arithmetic is ATen's own vector type, so each operation means what it means in eager mode.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from importlib.resources import files
from string import Template
from typing import Any

import torch
from torch import Tensor

from . import backend
from .backend import CONSTANT, MOVE, STATE
from .scalars import NotScalar, Ref, Scalar, ScalarProgram


class _Number(float):
    def __format__(self, spec: str) -> str:
        if math.isfinite(self):
            return f"V(T({float(self)!r}))"
        return f"V(T({'NAN' if math.isnan(self) else 'INFINITY' if self > 0 else '-INFINITY'}))"


def _power(base: Any, exponent: Any) -> str:
    if isinstance(exponent, _Number) and exponent in (0, 1, 2, 3, 4):
        return " * ".join([f"{base}"] * int(exponent)) or "V(1)"
    roots = {0.5: f"{base}.sqrt()", -0.5: f"{base}.rsqrt()", -1.0: f"V(1) / {base}"}
    return roots.get(exponent, f"{base}.pow({exponent})")


def _clamp(x: Any, min: Any = None, max: Any = None) -> str:
    raised = x if min is None else f"at::vec::maximum({x}, {min})"
    return f"{raised}" if max is None else f"at::vec::minimum({raised}, {max})"


_METHODS = "abs acos asin atan atan2 ceil cos cosh erf erfc exp expm1 floor log log10 log1p log2 neg reciprocal"
_METHODS += " round rsqrt sin sinh sqrt tan tanh trunc"
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


def _method(name: str) -> Callable[..., str]:
    return lambda x, *others: f"{x}.{name}({', '.join(map(format, others))})"


# A truth value is held as 0 or 1.
_LOGICAL: dict[str, Any] = {name: _method(name) for name in _COMPARISONS} | {
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda a: f"{a}.eq(V(0))"),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: f"{a}.ne(V(0)) * {b}.ne(V(0))"),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: f"({a}.abs() + {b}.abs()).ne(V(0))"),
    "_to_copy": lambda a, dtype: f"{a}.ne(V(0))",
}
_REAL: dict[str, Callable[..., str]] = {name: _method(name) for name in _METHODS.split()} | {
    "add": lambda a, b, alpha=None: f"{a} + {b}" if alpha is None else f"{a} + {alpha} * {b}",
    "sub": lambda a, b, alpha=None: f"{a} - {b}" if alpha is None else f"{a} - {alpha} * {b}",
    "mul": lambda a, b: f"{a} * {b}",
    "div": lambda a, b: f"{a} / {b}",
    "pow": _power,
    "clamp": _clamp,
    "maximum": _clamp,
    "minimum": lambda a, b: _clamp(a, max=b),
    "relu": lambda a: _clamp(a, "V(0)"),
    "sigmoid": lambda a: f"V(1) / (V(1) + {a}.neg().exp())",
    "sign": lambda a: f"{a}.gt(V(0)) - {a}.lt(V(0))",
    "where": lambda condition, a, b: f"where({condition}, {a}, {b})",
    "_to_copy": lambda a, dtype: f"{a}",
}


class Kernel:
    """A loop without gradients on the CPU. Raises `NotScalar` if the program has an operation that it lacks."""

    def __init__(self, program: ScalarProgram, roles: Sequence[int], y: Tensor, move: Tensor) -> None:
        self._program, self._roles = program, roles
        self._read: dict[bool, list[tuple[int, int]]] = {False: [], True: []}  # entries of constants, by per_path
        for_all, for_each = self._statements()
        source = Template(files(__package__).joinpath("kernel.cpp").read_text()).safe_substitute(
            real="double" if y.dtype == torch.float64 else "float",
            state=y.shape[1],
            width=move.shape[1],
            for_all_paths="\n".join(for_all),
            for_each_path="\n".join(for_each),
        )
        self._solve = backend.load_cpp(source).solve
        self._solve.argtypes, self._solve.restype = [ctypes.c_void_p] * 7 + [ctypes.c_int64] * 3, None

    def __call__(
        self, constants: list[Tensor], y: Tensor, clocks: Tensor, moves: Tensor, keep: list[int]
    ) -> list[Tensor]:
        shared = [constants[place].reshape(-1)[entry] for place, entry in self._read[False]]
        per_path = [constants[place].reshape(len(y), -1)[:, entry] for place, entry in self._read[True]]
        tables = [torch.stack(rows).to(y) if rows else y for rows in (shared, per_path)]
        out = y.new_empty(len(keep), *y.shape)
        arrays = [x.contiguous() for x in (y, clocks, moves.mT, *tables, torch.tensor(keep, device="cpu"), out)]
        self._solve(*(array.data_ptr() for array in arrays), len(y), len(moves), torch.get_num_threads())
        return list(out.unbind())

    def _statements(self) -> tuple[list[str], list[str]]:
        """Those that all paths share, which run once a step, and the others."""
        needed, varying = self._program.needed(), set()
        for_all: list[str] = []
        for_each: list[str] = []
        waves = {(scalar.name, scalar.args) for scalar in needed.values() if scalar.name in ("sin", "cos")}
        for index, scalar in needed.items():
            varies = scalar.args[2] if scalar.name == "input" else any(ref in varying for ref in scalar.refs)
            if varies or (scalar.name == "input" and self._roles[scalar.args[0]] in (STATE, MOVE)):
                varying.add(index)
            lines = for_each if index in varying else for_all
            if scalar.name in ("sin", "cos") and {("sin", scalar.args), ("cos", scalar.args)} <= waves:
                (angle,) = scalar.refs
                if (pair := f"const auto wave{angle} = sin_and_cos(s{angle});") not in lines:
                    lines.append(pair)
                value = f"wave{angle}.{'first' if scalar.name == 'sin' else 'second'}"
            else:
                value = self._input(*scalar.args) if scalar.name == "input" else _expression(scalar)
            lines.append(f"const V s{index} = {value};")
        stores = [f"s{index}.store(y[{entry}] + place);" for entry, index in enumerate(self._program.results)]
        return for_all, for_each + stores

    def _input(self, place: int, entry: int, per_path: bool) -> str:
        role = self._roles[place]
        if role == STATE:
            return f"V::loadu(y[{entry}] + place)"
        if role < CONSTANT:
            return f"load(move + {entry} * batch + path, lanes)" if role == MOVE else f"V(clock[{role - 1}])"
        row = len(self._read[per_path])
        self._read[per_path].append((role - CONSTANT, entry))
        return f"load(per_path + {row} * batch + path, lanes)" if per_path else f"V(shared[{row}])"


def _expression(scalar: Scalar) -> str:
    def spelled(arg: Any) -> Any:
        if isinstance(arg, Ref):
            return f"s{arg.index}"
        return _Number(arg) if isinstance(arg, int | float) else arg

    if scalar.name == "constant":
        return format(spelled(scalar.args[0]))
    table = _LOGICAL if scalar.dtype == torch.bool else _REAL if scalar.dtype.is_floating_point else {}
    try:
        return table[scalar.name](*map(spelled, scalar.args), **{key: spelled(arg) for key, arg in scalar.kwargs})
    except (KeyError, TypeError):  # an operation, or an option of one, that the tables lack
        raise NotScalar(scalar.name) from None
