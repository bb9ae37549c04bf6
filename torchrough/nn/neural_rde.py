"""The model `NeuralRDE`, and the input that it reads."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..checks import as_choice, as_flag, as_integer
from ..data import as_series, check_no_infinity
from ..derivatives.transforms import holds_anywhere, unwrapped
from ..drivers.increments import Increments
from ..engine.options import Options
from ..engine.problem import Problem
from ..engine.solve import solve
from ..equation.spec import SDESpec
from ..limits import MAX_VALUES, check_limit
from ..precision import undo_autocast
from ..schemes.base import StepInterval
from ..schemes.explicit import Explicit
from ..schemes.lifted import word_series
from ..schemes.methods import Method
from ..signatures.lyndon import as_words, count_lyndon_words
from ..signatures.words import count_words, split_levels
from ..times import Reals, Times
from ..torch_compat.functorch import outside_transforms
from ..torch_compat.misc import assert_in_graph
from ..untraced import is_being_exported, untraced
from .series import elapsed_times, log_signature_terms, variation_terms

_VARIATION_KEY = "made_with_variation"
_BASE = 256  # the base in which `window` is recorded, because bfloat16 holds such digits exactly
_REMAKE = "Compute them with this model's `windows`."


class Windows(NamedTuple):
    """All that a `NeuralRDE` reads of a data set. Both parts have the batch first, so they can be sliced.

    Attributes:
        first: The first row of each series, of shape (batch, input_channels). With `variation=True`, further
            columns record the model's settings. Leave them as they are.
        log_signatures: Shape (batch, windows, terms). With `variation=True`, the last `input_channels` terms
            come from the realised variances.
    """

    first: Tensor
    log_signatures: Tensor


Windows.__module__ = str(__package__)  # its name in pickles
torch.serialization.add_safe_globals([Windows])  # so that `torch.load` accepts them with `weights_only`


class NeuralRDE(nn.Module):
    """Maps series (batch, length, input_channels) to (batch, output_channels).

    The log-signature of each window of the series, with time as a last channel, drives one step of a
    learnt field. Depth 1 is a neural CDE. The state z starts as a linear map of the first row, and the
    output is a linear map of z / sqrt(1 + mean(z²)), which stays bounded however long the series.

    Args:
        input_channels: The number of channels in a series, without time.
        hidden_channels: The size of the state.
        output_channels: The size of the output.
        depth: The depth of the log-signatures: 1 keeps each channel's change, and 2 adds the areas between channels.
        window: The number of segments, from one row to the next, in a window. The last window takes what is left.
        variation: Whether each channel's realised variance in each window drives the model too. It tells how
            rough or volatile a series is, which a log-signature hides. Beside it the first row and the
            log-signatures have the weight 4 / window, kept between 0.2 and 1.
        form: "columns" learns a field for each term of the log-signature. "brackets" learns one for each
            channel and takes their Lie brackets (Walker et al.'s Log-NCDE).
        field: A network from (batch, hidden_channels) to (batch, hidden_channels, columns), or to the same
            flattened. `NeuralRDE.count_columns` gives `columns`.
        width: The size of the default field's hidden layer.
        method: As in `rdeint`, but it must read no lift.
        gradient: As in `rdeint`.
        compile: As in `rdeint`.
    """

    def __init__(
        self,
        input_channels: int,
        hidden_channels: int,
        output_channels: int,
        depth: int = 2,
        window: int = 4,
        *,
        variation: bool = False,
        form: str = "columns",
        field: nn.Module | None = None,
        width: int = 64,
        method: Method = "heun3",
        gradient: str = "backprop",
        compile: bool = False,
    ) -> None:
        super().__init__()
        self._columns = self.count_columns(input_channels, depth, form, variation=variation)
        self._terms = self.count_columns(input_channels, depth, variation=variation)
        self._variation = bool(variation)
        self._inputs, self._hidden = int(input_channels), as_integer("hidden_channels", hidden_channels)
        self._depth, self._window, self._form = int(depth), as_integer("window", window), form
        scheme = _checked_options(method, gradient, compile).scheme
        # Plain data, so that a stored model names no private class and needs no `register_method`.
        self._options = (scheme.tableau or method, gradient, compile)
        if scheme.depth > 1:
            raise ValueError(f'{method!r} would lift the log-signatures again. Use a method such as "heun3".')
        width, outputs = as_integer("width", width), as_integer("output_channels", output_channels)
        weights = self._hidden * max(self._inputs, outputs, width * self._columns if field is None else 0)
        fix = 'Use a lower `depth`, form="brackets", or fewer channels or hidden units.'
        check_limit("weights in one layer", weights, MAX_VALUES, fix)
        if field is not None and not isinstance(field, nn.Module):
            raise ValueError(f"`field` must be a `torch.nn.Module`, so that it is trained, but got {field!r}.")
        self.initial = nn.Linear(self._inputs, self._hidden)
        self.field = _Field(self._hidden, width, self._columns) if field is None else field
        self.readout = nn.Linear(self._hidden, outputs)
        if variation:  # the weights' shapes alone do not always show whether `variation` is set
            self.register_buffer(_VARIATION_KEY, torch.ones(()))

    @staticmethod
    def count_columns(input_channels: int, depth: int = 2, form: str = "columns", *, variation: bool = False) -> int:
        """The number of fields that `field` must return, in a model with these arguments."""
        inputs = as_integer("input_channels", input_channels)
        count_words(inputs + 1, as_integer("depth", depth))
        variances = inputs if as_flag("variation", variation) else 0
        if as_choice("form", form, ("columns", "brackets")) == "brackets":
            return inputs + 1 + variances
        return count_lyndon_words(inputs + 1, int(depth)) + variances

    @untraced
    def windows(self, x: Reals, ts: Reals | None = None) -> Windows:
        """What the model reads of a data set, to compute once and pass to `forward` in place of `x`.

        Args:
            x: Shape (batch, length, input_channels), in any form that `PathDriver` takes. NaN means missing:
                the channel holds its last value, or 0 before its first. Time holds on a row of NaN only, so
                padding at the end changes no output. A realised variance reads observed values alone.
            ts: Times of shape (length,) or (batch, length), or a list with those of each series. The default is
                0, 1, 2, ... The time channel is log(1 + (ts - ts[0]) / window), so that it does not drown the data
                of a long series. A realised variance is per unit of this time.
        """
        if is_being_exported():
            raise ValueError(
                "Log-signatures cannot be part of an export or a trace. Compute `model.windows(x)` first, and export "
                "the model on that pair."
            )
        data, like = as_series("x", x, f"(any, any, {self._inputs})"), self.initial.weight
        is_transposed = data.values.shape[1] == self._inputs != data.values.shape[2]
        swap = "x.mT" if isinstance(x, Tensor) else "[np.transpose(series) for series in x]"
        fix = f" To put time before the channels, pass `{swap}`." if is_transposed else ""
        self._check_shape("x", data.values, (-1, -1, self._inputs), fix)
        if isinstance(x, Tensor) and data.dtype:
            self._check_dtype("x", data.values)
        elif data.values.dtype != like.dtype:
            check_no_infinity("x", data.values.to(like.dtype))
        # The terms are computed in the data's precision, since the model's may be too low for its level.
        start, device = data.values[:, :1], data.device if isinstance(x, Tensor) else like.device
        values = data.values.where(start.isnan(), data.up_to_a_level(1))  # a late channel still rises from 0
        values = values.to(torch.promote_types(values.dtype, like.dtype))
        elapsed = elapsed_times(ts, values.isnan().all(2))
        terms = log_signature_terms(values, elapsed, self._window, self._depth)
        if self._variation:
            terms = torch.cat([terms, variation_terms(values, elapsed, self._window)], 2)
        first, terms = (part.to(like.dtype).to(device) for part in (start[:, 0].nan_to_num(0.0), terms))
        if not self._variation:
            return Windows(first, terms)
        # These extra columns make `first` wider than the terms, which it never is without variation. So the shapes
        # identify `variation`, the channels and the depth, and the columns' values identify the window.
        return Windows(torch.cat([first, self._record(first).expand(len(first), -1)], 1), terms)

    @untraced
    def forward(self, x: Reals | Windows, ts: Reals | None = None, *, per_window: bool = False) -> Tensor:
        """Shape (batch, output_channels); with `per_window`, (batch, windows, output_channels).

        `x` and `ts` are as in `windows`, or `x` is the pair that it returned.
        """
        parts = x if isinstance(x, tuple | list) else ()
        is_pair = [getattr(part, "ndim", 0) for part in parts] == [2, 3]
        if is_pair and not all(isinstance(part, Tensor) for part in parts):
            raise ValueError(f"Windows must be tensors, but got {type(parts[0]).__name__}. Use `torch.as_tensor`.")
        if is_pair and ts is not None:
            raise ValueError("`ts` is already part of the log-signatures. Pass it to `windows` alone.")
        first, terms = map(undo_autocast, parts) if is_pair else self.windows(x, ts)
        if is_being_exported():
            return self._read_out(self._unrolled(first, terms), per_window)
        self._check_windows(first, terms)
        per_window = as_flag("per_window", per_window)
        controls, times = self._weighted(terms).transpose(0, 1), np.arange(terms.shape[1] + 1.0)
        if self._form == "brackets":
            controls = self._as_words(controls)
        functions = {"g": self._matrix} if self._form == "columns" else {"g_prod": self._brackets}
        problem = Problem.checked(
            SDESpec(functions, "general", False, (self,)),
            self._start(first),
            Times(times if per_window else times[[0, -1]]),
            Increments(times, controls, controls.dtype, controls.device),
        )
        return self._read_out(solve(problem, _checked_options(*self._options)).ys, per_window)

    def _record(self, like: Tensor) -> Tensor:
        """The digits of `window`, least significant first, padded to one column for each term."""
        places = range(min(self._terms, 8))
        digits = torch.cat([like.new_full((1,), self._window // _BASE**place % _BASE) for place in places])
        return nn.functional.pad(digits, (0, self._terms - len(places)))

    @property
    def _path_weight(self) -> float:
        """The weight of the first row and the log-signatures, relative to the variances. Saved models depend on it.

        A long window has large increments and a precise variance. At full weight a model overfits the increments of
        rough series. Below 0.2, training is unstable on tasks that depend on the increments.
        """
        return min(1.0, max(0.2, 4 / self._window))

    def _weighted(self, terms: Tensor) -> Tensor:
        if not self._variation:
            return terms
        return torch.cat([self._path_weight * terms[..., : -self._inputs], terms[..., -self._inputs :]], 2)

    def _start(self, first: Tensor) -> Tensor:
        row = self._path_weight * first[:, : self._inputs] if self._variation else first
        return self.initial(row).to(first.dtype)  # autocast may lower the layers, but not the state

    def _read_out(self, states: Tensor, per_window: bool) -> Tensor:
        return self.readout(_squashed(states[1:].transpose(0, 1) if per_window else states[-1]))

    def _unrolled(self, first: Tensor, terms: Tensor) -> Tensor:
        """Compute the states by plain tensor operations. A solve's checks read values, so an export cannot use them."""
        scheme = _checked_options(*self._options).scheme
        if self._form != "columns" or not isinstance(scheme, Explicit):
            raise ValueError(
                'An export or a trace needs form="columns" and an explicit Runge-Kutta method, such as "heun3". '
                "Store any other model with `torch.save`."
            )

        def field(t: Tensor, z: Tensor, h: Tensor, dx: Tensor) -> Tensor:
            return (self.field(z).reshape(-1, self._hidden, self._columns) * dx.unsqueeze(1)).sum(2)

        if self._variation:
            is_ours = (first.split([self._inputs, self._terms], 1)[1].round() == self._record(first)).all()
            assert_in_graph(is_ours, f"These windows were not made with window={self._window}. {_REMAKE}")
            first = first.where(is_ours, torch.nan)  # `torch.jit.trace` drops assertions
        states, unread = [self._start(first)], first.new_zeros(())
        for control in self._weighted(terms).unbind(1):
            states.append(scheme.step(field, StepInterval(unread, unread, unread), states[-1], control))
        return torch.stack(states)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(options := state["_options"], tuple):  # pickle format 1, where "wong_zakai" had no tableau
            state["_options"] = (options.scheme.tableau or "wong_zakai", options.gradient, options.compile)
        super().__setstate__({"_variation": False} | state)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        theirs = prefix + _VARIATION_KEY in state_dict
        if theirs != self._variation and any(key.startswith(f"{prefix}field.") for key in state_dict):
            error_msgs.append(
                f"These weights {'have' if theirs else 'lack'} the key {prefix + _VARIATION_KEY!r}, so they are not "
                f"those of a NeuralRDE with variation={self._variation}. Build it with variation={theirs}, "
                "or load a whole `state_dict()`."
            )
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )

    def _matrix(self, t: Tensor, z: Tensor) -> Tensor:
        value, shape = self.field(z), (z.shape[0], self._hidden, self._columns)
        if value.shape != shape and value.shape != (shape[0], shape[1] * shape[2]):
            raise ValueError(f"`field` must return shape {shape}, but returned {tuple(value.shape)}.")
        return value.reshape(shape)

    def _brackets(self, t: Tensor, z: Tensor, words: Tensor) -> Tensor:
        channels = self._inputs + 1

        def field(time: Tensor, state: Tensor, h: Tensor, dx: Tensor) -> Tensor:
            matrix = self._matrix(time, state)
            return (matrix[..., :channels] * torch.cat([dx, h], dim=1).unsqueeze(1)).sum(2)

        change = word_series(field, t, z, split_levels(words, channels, self._depth))
        if self._variation:  # a variance belongs to a whole window, so it has no Lévy area with any channel
            change = change + (self._matrix(t, z)[..., channels:] * words[:, None, -self._inputs :]).sum(2)
        return change

    def _as_words(self, terms: Tensor) -> Tensor:
        """The log-signatures expanded into words, and then any variances."""
        words = as_words(terms, self._inputs + 1, self._depth)
        return torch.cat([words, terms[..., -self._inputs :]], 2) if self._variation else words

    def _check_windows(self, first: Tensor, terms: Tensor) -> None:
        if (theirs := first.shape[1] > terms.shape[2]) != self._variation:
            raise ValueError(
                f"Windows of shapes {tuple(first.shape)} and {tuple(terms.shape)} look made with variation={theirs}, "
                f"but this model has variation={self._variation}. {_REMAKE}"
            )
        remake = f" Windows must be made with the model's channels and depth. {_REMAKE}"
        self._check_shape("log_signatures", terms, (len(first), -1, self._terms), remake)
        self._check_shape("first", first, (-1, self._inputs + self._terms * self._variation), remake)
        self._check_dtype("log_signatures", terms)
        self._check_dtype("first", first)
        record = first[:, self._inputs :].detach().round()
        if self._variation and holds_anywhere(foreign := (record != self._record(first)).any(1)):
            with outside_transforms():
                digits = unwrapped(record).reshape(-1, self._terms)[unwrapped(foreign).flatten()][0, :8].tolist()
            found = sum(digit * _BASE**place for place, digit in enumerate(digits))
            raise ValueError(
                f"These windows record window={found:.0f}, but this model has window={self._window}. {_REMAKE} "
                f"Leave the columns `first[:, {self._inputs}:]` as they are."
            )

    def _check_shape(self, name: str, value: Tensor, shape: tuple[int, ...], fix: str) -> None:
        fits = value.ndim == len(shape) and all(n in (-1, m) and m for n, m in zip(shape, value.shape, strict=True))
        if not fits:
            expected = ", ".join("any" if n < 0 else str(n) for n in shape)
            raise ValueError(
                f"This model needs `{name}` of shape ({expected}), with the batch first and no empty axis, but got "
                f"{tuple(value.shape)}.{fix}"
            )

    def _check_dtype(self, name: str, value: Tensor) -> None:
        if value.dtype != (own := self.initial.weight.dtype):
            raise ValueError(
                f"`{name}` is {value.dtype}, but the model is {own}. Convert one. Standardise data before you convert "
                "it to float32, which keeps only seven digits."
            )


class _Field(nn.Module):
    """The default network. It is bounded, and scaled so that a step does not grow with the number of terms."""

    def __init__(self, hidden: int, width: int, columns: int) -> None:
        super().__init__()
        self.inner, self.outer = nn.Linear(hidden, width), nn.Linear(width, hidden * columns)
        self._scale = 1 / math.sqrt(columns)
        with torch.no_grad():  # start small, because the noise of thousands of windows adds up
            self.outer.weight.mul_(0.1)
            self.outer.bias.mul_(0.1)

    def forward(self, z: Tensor) -> Tensor:
        return self.outer(self.inner(_squashed(z)).tanh()).tanh() * self._scale


NeuralRDE.__module__ = _Field.__module__ = Windows.__module__


def _checked_options(method: Method, gradient: str, compile: bool) -> Options:
    return Options.checked(method, None, None, {"gradient": gradient, "compile": compile})


def _squashed(z: Tensor) -> Tensor:
    """A bounded one-to-one map. Its slope falls as the state grows, which damps exploding gradients."""
    return z * (1 + z.square().mean(-1, keepdim=True)).rsqrt()
