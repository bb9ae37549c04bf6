"""The kernel: a program of scalars as one C++ function, which holds the loops over steps and over paths."""

import ctypes
from collections.abc import Sequence
from importlib.resources import files
from string import Template

import torch
from torch import Tensor

from ..native.build import build
from ..native.expressions import expression
from ..native.threads import run, thread_count
from .backend import CONSTANT, CONTROL, STATE
from .program import NotScalar, Ref, Scalar, ScalarProgram


class Kernel:
    """A loop without gradients on the CPU. Raises `NotScalar` if the program has an operation that it lacks."""

    def __init__(self, program: ScalarProgram, roles: Sequence[int], y: Tensor, control: Tensor) -> None:
        self._program, self._roles = program, roles
        self._read: dict[bool, list[tuple[int, int]]] = {False: [], True: []}  # entries of constants, by per_path
        for_all, for_each = self._statements()
        source = Template(files(__package__).joinpath("kernel.cpp").read_text()).safe_substitute(
            state=y.shape[1],
            width=control.shape[1],
            for_all_paths="\n".join(for_all),
            for_each_path="\n".join(for_each),
        )
        # Unfused, each operation is rounded as in the eager loop: a * b - a * b is 0, and its root is no NaN.
        self._library = build(source, y.dtype, reproducible=True)
        self._library.tile_size.argtypes, self._library.tile_size.restype = [ctypes.c_int64] * 2, ctypes.c_int64
        self._work = sum(20 if "math::" in line else 1 for line in (*for_all, *for_each))  # of one path's step

    def __call__(
        self, constants: list[Tensor], y: Tensor, intervals: Tensor, controls: Tensor, keep: list[int]
    ) -> list[Tensor]:
        shared = [constants[place].reshape(-1)[entry] for place, entry in self._read[False]]
        per_path = [constants[place].reshape(len(y), -1)[:, entry] for place, entry in self._read[True]]
        tables = [torch.stack(rows).to(y) if rows else y for rows in (shared, per_path)]
        out = y.new_empty(len(keep), *y.shape)
        arrays = [x.contiguous() for x in (y, intervals, controls.mT, *tables, torch.tensor(keep, device="cpu"), out)]
        work = self._work * max(len(y), 16) * len(controls)  # one path costs as much as a vector of them
        tile = self._library.tile_size(len(y), thread_count(work))
        run(self._library.solve, -(-len(y) // tile), *arrays, len(y), len(controls), tile, work=work)
        return list(out.unbind())

    def _statements(self) -> tuple[list[str], list[str]]:
        """Those that all paths share, which run once a step, and the others."""
        needed, varying = self._program.needed(), set()
        for_all: list[str] = []
        for_each: list[str] = []
        waves = {(scalar.name, scalar.args) for scalar in needed.values() if scalar.name in ("sin", "cos")}
        for index, scalar in needed.items():
            varies = scalar.args[2] if scalar.name == "input" else any(ref in varying for ref in scalar.refs)
            if varies or (scalar.name == "input" and self._roles[scalar.args[0]] in (STATE, CONTROL)):
                varying.add(index)
            lines = for_each if index in varying else for_all
            if scalar.name in ("sin", "cos") and {("sin", scalar.args), ("cos", scalar.args)} <= waves:
                (angle,) = scalar.refs
                if (pair := f"const auto wave{angle} = math::sincos(s{angle});") not in lines:
                    lines.append(pair)
                value = f"wave{angle}.{scalar.name}"
            else:
                value = self._input(*scalar.args) if scalar.name == "input" else _expression(scalar)
            lines.append(f"const V s{index} = {value};")
        stores = [f"store(y[{entry}] + place, s{index});" for entry, index in enumerate(self._program.results)]
        return for_all, for_each + stores

    def _input(self, place: int, entry: int, per_path: bool) -> str:
        role = self._roles[place]
        if role == STATE:
            return f"load(y[{entry}] + place)"
        if role < CONSTANT:
            return (
                f"load(control + {entry} * batch + path, lanes)" if role == CONTROL else f"splat(interval[{role - 1}])"
            )
        row = len(self._read[per_path])
        self._read[per_path].append((role - CONSTANT, entry))
        return f"load(per_path + {row} * batch + path, lanes)" if per_path else f"splat(shared[{row}])"


def _expression(scalar: Scalar) -> str:
    args = tuple(f"s{arg.index}" if isinstance(arg, Ref) else arg for arg in scalar.args)
    if (found := expression(scalar.name, scalar.dtype, args, dict(scalar.kwargs))) is None:
        raise NotScalar(scalar.name)
    return found
