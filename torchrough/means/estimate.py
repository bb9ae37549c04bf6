"""The result of `expectation`, with its table and its plot."""

import os
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..checks import as_integer
from ..times import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class MultilevelEstimate:
    """The result of `expectation`. `print` it for a table of the levels. Tensors are in float64 on the host.

    Attributes:
        mean: The estimate. It has the shape of one path's statistic, as do the next two.
        standard_error: The standard error of `mean` due to sampling.
        bias: A conservative estimate of the absolute difference between the finest grid's mean and the limit.
        tolerance: The error that was asked for.
        cells: The number of cells in the grid of each level.
        paths: The number of paths of each level.
        level_means: Shape (levels, *mean.shape): the mean of the statistic on the coarsest grid, and then that of its
            change from each grid to the next.
        level_variances: The variances of the same quantities, for one path.
    """

    mean: Tensor
    standard_error: Tensor
    bias: Tensor
    tolerance: float
    cells: tuple[int, ...]
    paths: tuple[int, ...]
    level_means: Tensor
    level_variances: Tensor

    @property
    def error(self) -> Tensor:
        """The stated root mean square error, of the bias and the sampling together."""
        return torch.hypot(self.standard_error, self.bias)

    def __str__(self) -> str:
        component = self._worst_component()
        lines = [f"{'cells':>8}{'paths':>14}{'mean':>14}{'standard error':>16}{'variance':>12}"]
        for cells, paths, mean, error, variance in zip(self.cells, self.paths, *self._columns(component), strict=True):
            shown = f"{mean:.6g}" if cells == self.cells[0] else f"{mean:+.3e}"
            lines.append(f"{cells:>8}{paths:>14,}{shown:>14}{error:>16.2e}{variance:>12.2e}")
        mean, noise, bias, error = (
            float(values.flatten()[component]) for values in (self.mean, self.standard_error, self.bias, self.error)
        )
        lines.append(f"mean {mean:.6g}, standard error {noise:.2g}, bias up to {bias:.2g}")
        verdict = "within" if error <= self.tolerance else "above"
        lines.append(f"root mean square error {error:.3g}, {verdict} the tolerance of {self.tolerance:.3g}")
        if self.mean.numel() > 1:
            index = [int(place) for place in np.unravel_index(component, self.mean.shape)]
            lines.append(f"of component {index}, whose error is the largest of {self.mean.numel()}")
        return "\n".join(lines)

    def plot(self, file: str | os.PathLike[str] | IO[bytes] | None = None, component: int | None = None) -> "Figure":
        """A matplotlib figure of the levels, saved to `file` if given.

        `component` indexes the flattened statistic. The default is the one with the largest error.
        """
        try:
            from matplotlib.figure import Figure
        except ImportError:
            raise ImportError("Plots need matplotlib: `pip install matplotlib`.") from None
        index = self._worst_component() if component is None else as_integer("component", component, minimum=0)
        if index >= self.mean.numel():
            raise ValueError(f"`component` must be below the statistic's {self.mean.numel()}, but got {index}.")
        means, errors, variances = self._columns(index)
        mean, error = (float(values.flatten()[index]) for values in (self.mean, self.error))
        figure = Figure(figsize=(12.8, 3.3), layout="constrained")
        totals, corrections, spreads, paths = axes = figure.subplots(1, 4, sharex=True)
        totals.errorbar(self.cells, means.cumsum(), np.sqrt((errors**2).cumsum()), fmt="o-", color="tab:blue")
        if np.isfinite(error):
            totals.axhspan(mean - error, mean + error, color="tab:blue", alpha=0.15, label="stated error")
            totals.legend()
        corrections.axhline(0, color="gray", linewidth=0.8)
        corrections.errorbar(self.cells[1:], means[1:], errors[1:], fmt="o", color="tab:red", fillstyle="none")
        spreads.plot(self.cells[1:], variances[1:], "o-", color="tab:red", fillstyle="none")
        spreads.set_yscale("log" if (variances[1:] > 0).all() else "linear")
        paths.semilogy(self.cells, self.paths, "o-", color="tab:blue")
        titles = ("mean on each grid", "mean of the correction", "variance of the correction", "paths")
        for axis, title in zip(axes, titles, strict=True):
            axis.set_xscale("log", base=2)
            axis.set(title=title, xlabel="cells")
        if file is not None:
            figure.savefig(file, dpi=110)
        return figure

    def _worst_component(self) -> int:
        return int(self.error.argmax())

    def _columns(self, component: int) -> tuple[Array, Array, Array]:
        """Each level's mean, standard error and variance."""
        means, variances = (
            values.reshape(len(self.cells), -1)[:, component].numpy()
            for values in (self.level_means, self.level_variances)
        )
        return means, np.sqrt(variances / self.paths), variances
