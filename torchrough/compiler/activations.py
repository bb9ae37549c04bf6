"""The results of wide layers, which the forward program saves so that the backward one need not compute them again."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .program import Instruction, Program

_LEAST_INPUTS = 96  # of a layer. A narrower one is computed again sooner than its results come back from memory


class Activations(NamedTuple):
    """Where the values of some instructions of either program lie among the `size` that a path saves in a step."""

    offsets: dict[Instruction, int]
    size: int


def saved_activations(forward: Program, backward: Program) -> Activations:
    """`backward` has one more input at the front, the gradient."""
    numbering: dict[Hashable, int] = {}
    first, second = _wide_layers(forward, 0, numbering), _wide_layers(backward, 1, numbering)
    offsets, count = {}, 0
    for number in sorted(first.keys() & second.keys()):
        offsets[first[number]] = offsets[second[number]] = count
        count += first[number].count
    return Activations(offsets, count)


def _wide_layers(program: Program, shift: int, numbering: dict[Hashable, int]) -> dict[int, Instruction]:
    """By global value numbering: instructions get equal numbers if they apply one operation to equal operands."""
    numbers: dict[Instruction, int] = {}

    def described(arg: object) -> Hashable:
        if not isinstance(arg, np.ndarray):
            return repr(arg)
        codes = arg.flatten()
        for source, places in program.by_source(arg):
            codes[places] += (numbers[source] << 32) - source.first
        return arg.shape, codes.tobytes()

    for instruction in (x for x in program.needed() if x.count):
        name, args = instruction.name, list(instruction.args)
        if name in ("input", "dense"):
            place = args[name == "dense"]
            args[name == "dense"] = place - shift, program.inputs[place].shape, program.inputs[place].batch_axis
        key = name, *map(described, args), instruction.dtype, instruction.count, repr(instruction.options)
        key += (instruction.varies, instruction if name == "iterate" else None)  # which is another in each iteration
        numbers[instruction] = numbering.setdefault(key, len(numbering))
    layers = (x for x in numbers if x.name == "dense" and x.varies)
    return {numbers[x]: x for x in layers if len(x.args[0]) >= _LEAST_INPUTS}
