"""The exponential forms of "euler" and "heun3", which solve the linear part exactly."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..limits import MAX_VALUES, check_limit
from ..schemes.base import FieldFunction, Scheme, StepInterval, Wrapper
from ..times import Array, as_tensor_like
from .linear_part import LinearPart
from .phi import Flow, composed, elementwise_flow, flushed, matrix_flow

_Apply = Callable[[Tensor, Tensor], Tensor]  # (one of a flow's functions, states) to their product


class Exponential(Wrapper):
    """Exponential Euler if `scheme` has order 1, and else Hochbruck and Ostermann's method with nodes 0, 1/3, 2/3.

    Args:
        times: The ends of all steps. The functions of the linear part are tabulated once for each length of step.
        like: The state, for its dtype and device.
    """

    def __init__(self, scheme: Scheme, linear: LinearPart, times: Array, like: Tensor) -> None:
        super().__init__(scheme)
        lengths = _distinct_lengths(times, torch.finfo(like.dtype).eps)
        fractions = (1.0,) if self.order == 1 else (1 / 3, 2 / 3, 1.0)
        size = len(lengths) * 3 * len(fractions) * linear.values.numel() * (4 if linear.values.is_complex() else 1)
        fix = f'The steps have {len(lengths)} different lengths: put `ts` on a uniform grid, or use method="rkc".'
        check_limit("values in the functions of `linear`", size, MAX_VALUES, fix)
        tabulate = _matrix_flows if linear.is_matrix else _elementwise_flows
        self._apply, flows = tabulate(linear, torch.from_numpy(lengths), fractions)
        info = torch.finfo(like.dtype)
        least = info.tiny / info.eps if linear.is_matrix else 0
        self._edges = as_tensor_like((lengths[1:] + lengths[:-1]) / 2, like) if len(lengths) > 1 else None
        self._flows = [
            Flow(*(flushed(x if len(x) > 1 else x[0], least).to(like.dtype).to(like.device) for x in flow))
            for flow in flows
        ]

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        h, (*inner, whole) = interval.h, self._flows_over(interval.h)
        first = field(interval.start, y, h, control)
        if not inner:
            return self._advanced(whole, y, first)
        second = field(interval.at(1 / 3), self._advanced(inner[0], y, first), h, control)
        third = field(interval.at(2 / 3), self._advanced(inner[1], y, first, 3 * (second - first)), h, control)
        return self._advanced(whole, y, first, 1.5 * (third - first))

    def _advanced(self, flow: Flow, y: Tensor, slope: Tensor, correction: Tensor | None = None) -> Tensor:
        change = self._apply(flow.change, y) + self._apply(flow.first, slope)
        change = change if correction is None else change + self._apply(flow.second, correction)
        return torch.addcmul(change, flow.keep, y)

    def _flows_over(self, h: Tensor) -> list[Flow]:
        if self._edges is None:
            return self._flows
        row = torch.bucketize(h, self._edges)
        if not row.is_cpu:  # the host would read an index that has no axis
            return [Flow(*(table[row[None]][0] for table in flow)) for flow in self._flows]
        return [Flow(flow.keep[row], flow.change[row], flow.first[row], flow.second[row]) for flow in self._flows]


def _distinct_lengths(times: Array, eps: float) -> Array:
    """In rising order. Lengths that differ by the rounding of the times, or of the state's dtype, become their mean."""
    lengths, counts = np.unique(np.diff(times), return_counts=True)
    reach = lengths + np.maximum(4 * np.spacing(np.abs(times).max()), 2 * eps * np.abs(lengths))
    ends, starts = lengths.searchsorted(reach, "right").tolist(), [0]
    while ends[starts[-1]] < len(lengths):
        starts.append(ends[starts[-1]])
    return np.add.reduceat(lengths * counts, starts) / np.add.reduceat(counts, starts)


def _elementwise_flows(linear: LinearPart, lengths: Tensor, fractions: tuple[float, ...]) -> tuple[_Apply, list[Flow]]:
    z = lengths[:, None] * linear.values
    flows = [elementwise_flow(z, fraction) for fraction in fractions]

    def for_both_parts(x: Tensor) -> Tensor:
        return x.repeat(1, 2) if linear.has_complex_state and x.shape[1] > 1 else x

    if not z.is_complex():
        return torch.mul, [Flow(*map(for_both_parts, flow)) for flow in flows]
    parts = ((for_both_parts(keep), *(torch.stack([x.real, x.imag], 1) for x in rest)) for keep, *rest in flows)
    return _complex_product, [Flow(*each) for each in parts]


def _matrix_flows(linear: LinearPart, lengths: Tensor, fractions: tuple[float, ...]) -> tuple[_Apply, list[Flow]]:
    """`fractions` are multiples of their first."""
    a = linear.values
    if a.is_complex():  # as it acts on the real parts followed by the imaginary ones
        a = torch.cat([torch.cat([a.real, -a.imag], 1), torch.cat([a.imag, a.real], 1)])
    flows = [matrix_flow(lengths[:, None, None] * a, fractions[0])]
    for _ in fractions[1:]:
        flows.append(composed(flows[-1], flows[0]))
    if linear.has_complex_state and not linear.values.is_complex():
        return _product_with_each_part, [flow._replace(keep=flow.keep.repeat(1, 2)) for flow in flows]
    return _matrix_product, flows


def _complex_product(factor: Tensor, y: Tensor) -> Tensor:
    real, imaginary = y.chunk(2, dim=1)
    return torch.cat([factor[0] * real - factor[1] * imaginary, factor[0] * imaginary + factor[1] * real], dim=1)


def _matrix_product(matrix: Tensor, y: Tensor) -> Tensor:
    return torch.nn.functional.linear(y, matrix)


def _product_with_each_part(matrix: Tensor, y: Tensor) -> Tensor:
    return torch.cat([_matrix_product(matrix, part) for part in y.chunk(2, dim=1)], dim=1)
