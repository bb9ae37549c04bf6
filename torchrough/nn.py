"""Neural rough differential equations (Morrill et al., arXiv 2009.08295)."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .checks import as_choice, as_flag, as_integer, as_real_tensor
from .drivers.increments import Increments
from .drivers.path import PathDriver, check_no_infinity
from .drivers.polygonal import PolygonalDriver
from .engine.options import Options
from .engine.problem import Problem
from .engine.run import solve
from .equation.spec import SDESpec
from .lifts.geometric import log_signature
from .precision import unlowered
from .schemes.base import StepInterval
from .schemes.explicit import Explicit
from .schemes.lifted import word_series
from .signatures.words import count_words, lyndon_brackets, split_levels
from .times import Times
from .untraced import is_being_exported, untraced

__all__ = ["NeuralRDE", "Windows"]


class Windows(NamedTuple):
    """All that a `NeuralRDE` reads of a data set. Both parts have the batch first, so they can be sliced."""

    first: Tensor  # (batch, input_channels)
    log_signatures: Tensor  # (batch, windows, terms)


class NeuralRDE(nn.Module):
    """Maps series (batch, length, input_channels) to (batch, output_channels).

    The log-signature of each window of the series, with time as a last channel, drives one step of a
    learnt field. Depth 1 is a neural CDE. The state z starts as a linear map of the first row, and the
    output is a linear map of z / sqrt(1 + mean(z²)), which stays bounded however long the series.

    Args:
        input_channels, hidden_channels, output_channels: Sizes, without the time channel.
        depth: Of the log-signatures.
        window: Segments in a window. The last window takes what is left.
        form: "columns" learns a field for each term of the log-signature. "brackets" learns one for each
            channel and takes their Lie brackets (Walker et al.'s Log-NCDE).
        field: A network from (batch, hidden_channels) to (batch, hidden_channels, columns), or to the same
            flattened. `NeuralRDE.count_columns` gives `columns`.
        width: Of the default field's hidden layer.
        method, gradient, compile: As in `rdeint`, for a method that reads no lift.
    """

    def __init__(
        self,
        input_channels: int,
        hidden_channels: int,
        output_channels: int,
        depth: int = 2,
        window: int = 4,
        *,
        form: str = "columns",
        field: nn.Module | None = None,
        width: int = 64,
        method: Any = "heun3",
        gradient: str = "backprop",
        compile: bool = False,
    ) -> None:
        super().__init__()
        self._columns = self.count_columns(input_channels, depth, form)
        self._terms = self.count_columns(input_channels, depth)
        self._inputs, self._hidden = int(input_channels), as_integer("hidden_channels", hidden_channels)
        self._depth, self._window, self._form = int(depth), as_integer("window", window), form
        scheme = _checked_options(method, gradient, compile).scheme
        # Plain data, so that a stored model names no private class and needs no `register_method`.
        self._options = (scheme.tableau or method, gradient, compile)
        if scheme.depth > 1:
            raise ValueError(f'{method!r} would lift the log-signatures again. Use a method such as "heun3".')
        if field is not None and not isinstance(field, nn.Module):
            raise ValueError(f"`field` must be a `torch.nn.Module`, so that it is trained, but got {field!r}.")
        self.initial = nn.Linear(self._inputs, self._hidden)
        self.field = _Field(self._hidden, as_integer("width", width), self._columns) if field is None else field
        self.readout = nn.Linear(self._hidden, as_integer("output_channels", output_channels))

    @staticmethod
    def count_columns(input_channels: int, depth: int = 2, form: str = "columns") -> int:
        """The number of fields that `field` must return."""
        channels = as_integer("input_channels", input_channels) + 1
        count_words(channels, as_integer("depth", depth))
        if as_choice("form", form, ("columns", "brackets")) == "brackets":
            return channels
        from pysiglib import log_sig_length

        return int(log_sig_length(channels, int(depth)))

    @untraced
    def windows(self, x: Any, ts: Any = None) -> Windows:
        """The log-signatures of a data set, to compute once and pass to `forward` in place of `x`.

        Args:
            x: Shape (batch, length, input_channels). NaN means missing: the channel holds its last value, or
                0 before its first. Time holds on a row of NaN only, so padding at the end changes no output.
            ts: Times of shape (length,) or (batch, length), by default 0, 1, 2, ... The time channel is
                log(1 + (ts - ts[0]) / window), so that it does not drown the data of a long series.
        """
        if is_being_exported():
            raise ValueError(
                "Log-signatures cannot be part of an export or a trace. Compute `model.windows(x)` first, and export "
                "the model on that pair."
            )
        like = self.initial.weight
        x = unlowered(x) if isinstance(x, Tensor) else as_real_tensor("x", x, like.dtype).to(like.dtype).to(like.device)
        self._check("x", x, (-1, -1, self._inputs))
        check_no_infinity("x", x)
        absent = x.isnan().all(2)
        time_channel = (_elapsed(ts, absent) / self._window).log1p().to(x.dtype).to(x.device)
        path = torch.cat([x, time_channel.masked_fill(absent, torch.nan)[..., None]], dim=2)
        first = path[:, :1].nan_to_num(0.0)
        if x.shape[1] == 1:
            path = torch.cat([first, first], dim=1)
        ends = np.append(np.arange(0, path.shape[1] - 1, self._window), path.shape[1] - 1)
        terms = log_signature(PathDriver(torch.cat([first, path[:, 1:]], dim=1)), ends, self._depth)
        return Windows(first[:, 0, :-1], terms.transpose(0, 1))

    @untraced
    def forward(self, x: Any, ts: Any = None, *, per_window: bool = False) -> Tensor:
        """Shape (batch, output_channels); with `per_window`, (batch, windows, output_channels).

        `x` and `ts` are as in `windows`, or `x` is the pair that it returned.
        """
        is_pair = isinstance(x, tuple | list) and [getattr(part, "ndim", 0) for part in x] == [2, 3]
        if is_pair and ts is not None:
            raise ValueError("`ts` is already part of the log-signatures. Pass it to `windows` alone.")
        first, terms = map(unlowered, x) if is_pair else self.windows(x, ts)
        if is_being_exported():
            return self._read_out(self._unrolled(first, terms), per_window)
        self._check("first", first, (-1, self._inputs))
        self._check("log_signatures", terms, (len(first), -1, self._terms))
        per_window = as_flag("per_window", per_window)
        controls, times = terms.transpose(0, 1), np.arange(terms.shape[1] + 1.0)
        if self._form == "brackets":
            controls = self._as_words(controls)
        functions = {"g": self._matrix} if self._form == "columns" else {"g_prod": self._brackets}
        problem = Problem.checked(
            SDESpec(functions, "general", False, (self,)),
            self.initial(first).to(first.dtype),  # autocast may lower the layers, but not the state
            Times(times if per_window else times[[0, -1]]),
            PolygonalDriver(Increments(times, controls, controls.dtype, controls.device)),
        )
        return self._read_out(solve(problem, _checked_options(*self._options)).ys, per_window)

    def _read_out(self, states: Tensor, per_window: bool) -> Tensor:
        return self.readout(_squashed(states[1:].transpose(0, 1) if per_window else states[-1]))

    def _unrolled(self, first: Tensor, terms: Tensor) -> Tensor:
        """The states by plain tensor operations, with none of a solve's checks, since those read values."""
        scheme = _checked_options(*self._options).scheme
        if self._form != "columns" or not isinstance(scheme, Explicit):
            raise ValueError(
                'An export or a trace needs form="columns" and an explicit Runge-Kutta method, such as "heun3". '
                "Store any other model with `torch.save`."
            )

        def field(t: Tensor, z: Tensor, h: Tensor, dx: Tensor) -> Tensor:
            return (self.field(z).reshape(-1, self._hidden, self._columns) * dx.unsqueeze(1)).sum(2)

        states, unread = [self.initial(first).to(first.dtype)], first.new_zeros(())
        for control in terms.unbind(1):
            states.append(scheme.step(field, StepInterval(unread, unread, unread), states[-1], control))
        return torch.stack(states)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(options := state["_options"], tuple):  # format 1, in which one method had no tableau
            state["_options"] = (options.scheme.tableau or "wong_zakai", options.gradient, options.compile)
        super().__setstate__(state)

    def _matrix(self, t: Tensor, z: Tensor) -> Tensor:
        value, shape = self.field(z), (z.shape[0], self._hidden, self._columns)
        if value.shape != shape and value.shape != (shape[0], shape[1] * shape[2]):
            raise ValueError(f"`field` must return shape {shape}, but returned {tuple(value.shape)}.")
        return value.reshape(shape)

    def _brackets(self, t: Tensor, z: Tensor, words: Tensor) -> Tensor:
        def field(time: Tensor, state: Tensor, h: Tensor, dx: Tensor) -> Tensor:
            return (self._matrix(time, state) * torch.cat([dx, h], dim=1).unsqueeze(1)).sum(2)

        return word_series(field, t, z, split_levels(words, self._columns, self._depth))

    def _as_words(self, terms: Tensor) -> Tensor:
        rows, columns, signs = (
            torch.tensor(table, device=terms.device) for table in lyndon_brackets(self._columns, self._depth)
        )
        words = terms.new_zeros(*terms.shape[:2], count_words(self._columns, self._depth))
        return words.index_add(2, rows, terms[..., columns] * signs)

    def _check(self, name: str, value: Tensor, shape: tuple[int, ...]) -> None:
        fits = value.ndim == len(shape) and all(n in (-1, m) and m for n, m in zip(shape, value.shape, strict=True))
        if not fits:
            expected = ", ".join("any" if n < 0 else str(n) for n in shape)
            raise ValueError(
                f"This model needs `{name}` of shape ({expected}), with the batch first and no empty axis, but got "
                f"{tuple(value.shape)}."
            )
        if value.dtype != self.initial.weight.dtype:
            raise ValueError(f"`{name}` is {value.dtype}, but the model is {self.initial.weight.dtype}. Convert one.")


class _Field(nn.Module):
    """The default network. It is bounded, and scaled so that a step does not grow with the number of terms."""

    def __init__(self, hidden: int, width: int, columns: int) -> None:
        super().__init__()
        self.inner, self.outer = nn.Linear(hidden, width), nn.Linear(width, hidden * columns)
        self._scale = 1 / math.sqrt(columns)
        with torch.no_grad():  # a quiet start: thousands of noisy windows add up
            self.outer.weight.mul_(0.1)
            self.outer.bias.mul_(0.1)

    def forward(self, z: Tensor) -> Tensor:
        return self.outer(self.inner(_squashed(z)).tanh()).tanh() * self._scale


def _checked_options(method: Any, gradient: str, compile: bool) -> Options:
    return Options.checked(method, None, None, {"gradient": gradient, "compile": compile})


def _squashed(z: Tensor) -> Tensor:
    """One-to-one and bounded. Its slope falls as the state wanders off, which damps the growth of gradients."""
    return z * (1 + z.square().mean(-1, keepdim=True)).rsqrt()


def _elapsed(ts: Any, absent: Tensor) -> Tensor:
    """Time since the first row, or 0 on an absent one, in float64 on the host, of shape (batch, length)."""
    if ts is None:
        return torch.arange(absent.shape[1], dtype=torch.float64, device="cpu").expand(absent.shape)
    times = as_real_tensor("ts", ts.cpu() if isinstance(ts, Tensor) else ts, torch.float64).double()
    if times.shape not in (absent.shape, absent.shape[1:]):
        raise ValueError(
            f"`ts` must have shape {tuple(absent.shape[1:])} or {tuple(absent.shape)}, but has {tuple(times.shape)}."
        )
    times, absent = times.expand(absent.shape), absent.cpu()
    values, start = times.detach(), times.detach()[:, :1]
    latest = values.masked_fill(absent, -torch.inf).cummax(1).values.roll(1, 1)
    latest[:, 0] = -torch.inf
    wrong = ~absent & ~(values.isfinite() & (values >= start) & (values > latest))
    wrong[:, :1] |= ~start.isfinite()
    if wrong.any():
        path, row = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"`ts` must start finite and rise strictly over the observed rows, but series {path} has "
            f"{float(values[path, row])} at row {row}. Sort it and drop repeats."
        )
    return (times - times[:, :1]).masked_fill(absent, 0)
