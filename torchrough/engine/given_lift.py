"""A branched lift that the user gives in place of the driver's own."""

from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import torch
from torch import Tensor

from ..drivers.discrete_path import DiscretePath
from ..equation.contract import Equation
from ..lifts.branched import BranchedSignature, truncated_lift
from ..schemes.taylor import branched_controls

GivenLift = BranchedSignature | Callable[[Tensor], BranchedSignature]


def with_lift(path: DiscretePath, lift: GivenLift, equation: Equation, depth: int) -> DiscretePath:
    """`lift` is a `BranchedSignature` over the steps, or a function from their times to one."""
    if equation.spec.ito:
        raise ValueError(
            '`lift` already defines the integral, so sde_type="ito" would correct the drift twice. '
            'Drop `lift`, or set sde_type="stratonovich".'
        )
    given = lift(torch.tensor(path.times, device="cpu")) if callable(lift) else lift
    given = truncated_lift("lift", given, path.steps, depth)
    signatures, increments = path.read_all(), given.values[..., [tree.nodes() == 1 for tree in given.trees]]
    expected = signatures[..., : equation.channels]
    if increments.shape != expected.shape or increments.dtype != expected.dtype:
        raise ValueError(
            f"`lift` must be over {expected.dtype} increments of shape {tuple(expected.shape)}, but has "
            f"{increments.dtype} and {tuple(increments.shape)}. Compute it from the same driver."
        )
    gap = float((increments - expected).detach().abs().max())
    if not gap <= 1e-3 * float(expected.detach().abs().max()):
        raise ValueError(
            f"`lift` is not over this driver and these steps: their increments differ by {gap:.3g}. Pass a "
            "function of the steps' times, such as `lambda ts: branched_signature(bm, ts, depth)`."
        )
    return replace(path, reverse=_refuse).holding(branched_controls(signatures, given, equation.channels, depth))


def _refuse(controls: Tensor) -> NoReturn:
    raise ValueError('A given `lift` runs forwards only. Use rising times, and "backprop" or "checkpoint".')
