"""Circulant matrices on long series, by Bailey's four-step FFT, which fills vectors and threads from one series.

Two neighbouring values are one complex point, and the points form a matrix. Its columns are transformed, then
multiplied by twiddle factors, and then its rows are transformed. Row k then holds the frequencies k + height × j.
Each row is taken with its mirror, which holds their negatives, since the spectrum of the real series needs both.
"""

import ctypes
import math
from dataclasses import dataclass

import numpy as np

from ...native.threads import Argument, run
from ...times import Array
from ..streams import aligned_empty
from . import library
from .four_step_plan import RUN, Plan, plan_of
from .keys import Keys, as_signed
from .tasks import MOST_LANES
from .white import white_noise
from .ziggurat import edges

# With more values, a vector of series leaves the cache, and there are seldom enough series to fill it.
LONGEST_SHORT_SERIES = 2**16
_OPERATIONS = 30  # for one point in one of the three passes


@dataclass(frozen=True)
class LongCirculant:
    """Matrices of order 2 × `points`. Each row of `real` has the eigenvalues of one, in an order of their own."""

    points: int
    real: Array
    imaginary: Array | None = None  # None if they are symmetric

    @classmethod
    def of_columns(cls, columns: Array, points: int, symmetric: bool) -> "LongCirculant":
        """Their first columns start with the rows of `columns`, and are otherwise zero, or as symmetry demands."""
        plan, count = plan_of(points), columns.shape[1]
        real, *imaginary = aligned_empty((2 - symmetric, len(columns), math.prod(plan.spectrum_shape)), np.float64)
        passes = _Passes.if_built(plan, len(columns), together=1)
        for law, column in enumerate(np.ascontiguousarray(columns)):
            if passes:
                passes.columns_forward(1, column, count, symmetric, 0, None)
                passes.rows(1, real[law], None if symmetric else imaginary[0][law], None, 0.0)
                continue
            values = np.pad(column, (0, 2 * points - count))
            if symmetric:
                values[:-count:-1] = column[1:]
            spectrum = plan.spectrum(values).ravel()
            for part, found in zip((real, *imaginary), (spectrum.real, spectrum.imag), strict=False):
                part[law] = found
        return cls(points, real, *imaginary)

    def multiply(self, out: Array, values: Array, laws: Array, transposed: bool = False) -> None:
        """Row i of `out` becomes the start of matrix `laws[i]` times row i of `values`, which zeros follow."""
        count, sign = values.shape[1], -1.0 if transposed else 1.0
        passes = _Passes.if_built(plan_of(self.points), len(values), together=1)
        for index, row in enumerate(np.ascontiguousarray(values)):
            if passes:
                passes.columns_forward(1, row, count, False, 0, None)
                passes.finish(self, out[index : index + 1], laws[index : index + 1], sign)
            else:
                self._multiply_with_numpy(out[index], np.pad(row, (0, 2 * self.points - count)), laws[index], sign)

    def fill(self, out: Array, keys: Keys, series: Array, laws: Array) -> None:
        """As `Circulant.fill`."""
        together = min(len(series), MOST_LANES)  # so many columns of `out` fill a cache line
        if passes := _Passes.if_built(plan_of(self.points), len(series), together):
            for group in (slice(first, first + together) for first in range(0, len(series), together)):
                passes.columns_forward(len(series[group]), None, 0, False, as_signed(keys.row_seed), series[group])
                passes.finish(self, out.T[group], laws[group], 1.0)
            return
        rows = keys.rows(0, 2 * self.points)
        for index, law in enumerate(laws):
            self._multiply_with_numpy(out[:, index], white_noise(series[index, None], rows, np.ones(1))[0], law, 1.0)

    def _multiply_with_numpy(self, out: Array, values: Array, law: int, sign: float) -> None:
        plan = plan_of(self.points)
        gains = self.real[law] if self.imaginary is None else self.real[law] + self.imaginary[law] * (sign * 1j)
        out[:] = plan.filtered(values, gains.reshape(plan.spectrum_shape))[: len(out)]


class _Passes:
    """The native code's passes over the memory of a few series."""

    def __init__(self, native: ctypes.CDLL, plan: Plan, together: int) -> None:
        self._native, self._plan, self._cost = native, plan, _OPERATIONS * plan.height * plan.width
        self._memory = aligned_empty((together, plan.height + 1, plan.width), np.complex128)
        self._column_bytes = 16 * RUN * (plan.height + 1)

    @classmethod
    def if_built(cls, plan: Plan, series: int, together: int) -> "_Passes | None":
        native = library.for_draw(2 * plan.height * plan.width * series)
        return cls(native, plan, together) if native else None

    def columns_forward(self, series: int, *source: Argument) -> None:
        tasks, arguments = series * self._plan.width // RUN, (self._plan.words, self._memory, *source, edges())
        run(self._native.columns_forward, tasks, *arguments, work=series * self._cost, scratch=self._column_bytes)

    def rows(self, series: int, *gains: Argument) -> None:
        tasks, arguments = series * len(self._plan.bands), (self._plan.words, self._memory, series, *gains)
        scratch = 32 * MOST_LANES * (self._plan.width + 1)
        run(self._native.rows_both_ways, tasks, *arguments, work=series * self._cost, scratch=scratch)

    def finish(self, matrices: LongCirculant, out: Array, laws: Array, sign: float) -> None:
        series, strides = len(out), (stride // out.itemsize for stride in out.strides)
        self.rows(series, matrices.real, matrices.imaginary, np.ascontiguousarray(laws, np.int64), sign)
        arguments: tuple[Argument, ...] = (self._plan.words, self._memory, series, out, out.shape[1], *strides)
        tasks = self._plan.width // RUN
        run(self._native.columns_back, tasks, *arguments, work=series * self._cost, scratch=series * self._column_bytes)
