"""Errors against the number of steps, and the rate that they show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .checks import as_flag, as_integer
from .drivers.adapters import as_polygonal
from .drivers.polygonal import PolygonalDriver
from .drivers.polygonal_path import PolygonalPath
from .engine.stage_bias import without_stage_warning
from .limits import MAX_STEPS, check_limit
from .rdeint import rdeint
from .schemes.methods import Method, as_scheme
from .times import Array, Reals
from .untraced import untraced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESAMPLES = 2000


@dataclass(frozen=True)
class ConvergenceStudy:
    """What `convergence_study` found. `print` it for a table.

    Attributes:
        steps: The numbers of steps.
        step_sizes: Their lengths.
        errors: Shape (len(steps), batch): each path's largest Euclidean error over the steps' ends.
        rate: The slope of the log of the mean error against the log of the step size.
        interval: Its 95% confidence interval, by resampling paths; for one path, that of the regression.
            It covers the noise of the sample, not the bias of coarse steps or of the reference.
        theoretical_rate: 2H - 1/2 for a simplified scheme of order 3 or more on several channels,
            where fields that commute do better. Otherwise None.
        wong_zakai_errors: If asked for, the distance from the solution to that of the ODE along the steps' polygon,
            in the shape of `errors`. It is the first term of the paper's bound.
        scheme_errors: If asked for, the second term: the distance from that ODE's solution to the method's.
    """

    steps: tuple[int, ...]
    step_sizes: tuple[float, ...]
    errors: Tensor
    rate: float
    interval: tuple[float, float]
    theoretical_rate: float | None
    wong_zakai_errors: Tensor | None
    scheme_errors: Tensor | None

    def __str__(self) -> str:
        columns = {name: errors.mean(1) for name, errors in self._named_errors().items()}
        lines = [f"{'steps':>8}" + "".join(f"{name:>18}" for name in columns)]
        for row, steps in enumerate(self.steps):
            lines.append(f"{steps:>8}" + "".join(f"{float(means[row]):>18.3e}" for means in columns.values()))
        lines.append(f"fitted rate {self.rate:.3f}, 95% interval [{self.interval[0]:.3f}, {self.interval[1]:.3f}]")
        if self.theoretical_rate is not None:
            lines.append(f"theoretical rate {self.theoretical_rate:.3f} (2H - 1/2), unless the fields commute")
        return "\n".join(lines)

    def plot(self, file: str | PathLike[str] | IO[bytes] | None = None, paths: int = 3) -> "Figure":
        """A log-log matplotlib figure of the first `paths` paths and of the mean, saved to `file` if given."""
        try:
            from matplotlib.figure import Figure
        except ImportError:
            raise ImportError("Plots need matplotlib: `pip install matplotlib`.") from None
        batch, h = self.errors.shape[1], np.array(self.step_sizes)
        panels = {f"path {i + 1}": self.errors[:, i] for i in range(min(as_integer("paths", paths, 0), batch))}
        panels[f"mean of {batch} paths"] = self.errors.mean(1)
        figure = Figure(figsize=(3.2 * len(panels), 3.3), layout="constrained")
        axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axis, (title, errors) in zip(axes, panels.items(), strict=True):
            slope, middle = float(_slopes(h, errors.numpy())), float(errors.log().mean().exp())
            relative = h / np.exp(np.log(h).mean())
            axis.loglog(h, errors, "o", color="tab:red", fillstyle="none")
            axis.loglog(h, middle * relative**slope, color="tab:blue", label=f"fit: slope {slope:.2f}")
            if (theory := self.theoretical_rate) is not None:
                axis.loglog(h, middle * relative**theory, ":", color="gray", label=f"theory: {theory:.2f}")
            axis.set(title=title, xlabel="step size")
        for name, errors in list(self._named_errors().items())[1:]:
            axes[-1].loglog(h, errors.mean(1), "x--", label=name)
        for axis in axes:
            axis.legend()
        axes[0].set_ylabel("largest error")
        if file is not None:
            figure.savefig(file, dpi=110)
        return figure

    def _named_errors(self) -> dict[str, Tensor]:
        terms = {"Wong-Zakai term": self.wong_zakai_errors, "scheme term": self.scheme_errors}
        return {"mean error": self.errors} | {name: errors for name, errors in terms.items() if errors is not None}


@torch.no_grad()
@untraced
def convergence_study(
    sde: object,
    y0: Reals,
    bm: PolygonalPath[Any],
    steps: Sequence[int] = (16, 32, 64, 128, 256),
    method: Method = "heun3",
    *,
    drift: Callable[[Tensor, Tensor], Tensor] | None = None,
    exact: Callable[[Tensor], Tensor] | None = None,
    reference_steps: int | None = None,
    compile: bool = True,
    wong_zakai: bool = False,
) -> ConvergenceStudy:
    """Solve over the driver's span with each number of `steps`, on the same paths, and fit the rate.

    Args:
        sde, y0, method, drift: As in `rdeint`.
        bm: A torchrough driver. An fBm is refined in place as needed.
        steps: At least two rising numbers of steps, each of which divides the last.
        exact: Maps times (n,) to the true solution (n, batch, *state). Without it, the reference is "rk4".
        reference_steps: A multiple of steps[-1]. The default is the driver's grid, after an fBm with fewer
            than 8 × steps[-1] cells has been refined to at least 32 × steps[-1].
        compile: Whether the reference is compiled. Without a C++ compiler it warns, and runs uncompiled.
        wong_zakai: Also separate the two terms of the paper's error bound.
    """
    if (driver := as_polygonal(bm)) is None:
        raise ValueError(f"`bm` must be a torchrough driver, but got {bm!r}. Brownian motion has hurst=0.5.")
    if driver.has_matched_areas:
        raise ValueError(
            "Matched areas correct the law and not one path, so errors on single paths do not show their gain. Drop "
            'levy_area_approximation="matched", or use `expectation`.'
        )
    counts, scheme = _as_counts(steps), as_scheme(method)
    check_limit("steps", counts[-1], MAX_STEPS, "Ask for fewer `steps`.")
    span, ts = driver.t1 - driver.t0, torch.from_numpy(np.linspace(driver.t0, driver.t1, counts[-1] + 1))
    solve = partial(rdeint, sde, y0, bm=bm, drift=drift)
    with driver.transaction(), without_stage_warning():
        if exact is None:
            dt = _reference_step(driver, counts[-1], reference_steps)
            truth = solve(ts, method="rk4", dt=dt, compile=compile)
        errors: list[list[Tensor]] = []
        for count in reversed(counts):  # start with the finest, because it may fix the driver's grid
            stride = counts[-1] // count
            ys = solve(ts[::stride], method=method, dt=span / count)
            if exact is not None and count == counts[-1]:
                truth = _checked_truth(exact(ts), ys)
            pairs = [(ys, truth[::stride])]
            if as_flag("wong_zakai", wong_zakai):
                polygon = solve(ts[::stride], method="wong_zakai", dt=span / count)
                pairs += [(polygon, truth[::stride]), (ys, polygon)]
            errors.insert(0, [(a - b).reshape(*a.shape[:2], -1).norm(dim=2).amax(0).cpu().double() for a, b in pairs])
    total, *terms = (torch.stack(column) for column in zip(*errors, strict=True))
    h, hursts = span / np.array(counts), driver.law().hursts
    applies = hursts is not None and len(hursts) > 1 and min(hursts) > 0.25 and scheme.depth == 1 and scheme.order > 2
    theory = 2 * min(hursts) - 0.5 if hursts and applies else None
    rate, interval = _fit(h, total.numpy())
    polygon_term, scheme_term = terms or (None, None)
    return ConvergenceStudy(counts, tuple(h.tolist()), total, rate, interval, theory, polygon_term, scheme_term)


def _as_counts(steps: Sequence[int]) -> tuple[int, ...]:
    given = steps.tolist() if hasattr(steps, "tolist") else steps
    counts = tuple(as_integer("steps", count) for count in given) if np.iterable(given) else ()
    if len(counts) < 2 or list(counts) != sorted(set(counts)) or any(counts[-1] % count for count in counts):
        raise ValueError(
            f"`steps` must be two or more rising numbers that divide the last, such as (16, 32, 64), not {steps}."
        )
    return counts


def _reference_step(driver: PolygonalDriver, finest: int, reference_steps: int | None) -> float:
    grid, span = driver.grid(), driver.t1 - driver.t0
    cells = 1 if grid is None else len(grid.values) - 1
    if reference_steps is None:
        if driver.refinable:
            reference_steps = math.lcm(cells, finest if cells >= 8 * finest else 32 * finest)
        else:
            reference_steps = finest * max(math.ceil(cells / finest), 32 if driver.straight_between_nodes else 1)
    if as_integer("reference_steps", reference_steps) % finest or reference_steps == finest:
        raise ValueError(
            f"The reference needs a multiple of the {finest} steps that is larger, but has {reference_steps}. "
            "Raise `reference_steps`, or make the driver's grid finer."
        )
    driver.refine(span / math.lcm(cells, reference_steps))
    return span / reference_steps


def _checked_truth(truth: object, ys: Tensor) -> Tensor:
    if not isinstance(truth, Tensor) or truth.shape != ys.shape:
        got = tuple(truth.shape) if isinstance(truth, Tensor) else type(truth).__name__
        raise ValueError(f"`exact` must return a tensor of shape {tuple(ys.shape)}, but returned {got}.")
    return truth


def _slopes(h: Array, errors: Array) -> Array:
    """The log-log regression slopes of `errors` (len(h), ...) against `h`. An error of zero gives NaN."""
    centred = np.log(h) - np.log(h).mean()
    return np.tensordot(centred, np.log(np.where(errors > 0, errors, np.nan)), 1) / (centred @ centred)


def _fit(h: Array, errors: Array) -> tuple[float, tuple[float, float]]:
    rate, batch = float(_slopes(h, errors.mean(1))), errors.shape[1]
    if not math.isfinite(rate) or (batch == 1 and len(h) == 2):
        return rate, (math.nan, math.nan)
    if batch == 1:
        from scipy import stats

        margin = stats.t.ppf(0.975, len(h) - 2) * stats.linregress(np.log(h), np.log(errors[:, 0])).stderr
        return rate, (rate - float(margin), rate + float(margin))
    draw = np.random.default_rng(0).integers
    means = np.stack([errors[:, draw(batch, size=batch)].mean(1) for _ in range(_RESAMPLES)], axis=1)
    low, high = np.quantile(_slopes(h, means), [0.025, 0.975])
    return rate, (float(low), float(high))
