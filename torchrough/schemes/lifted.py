"""Shared code of the schemes that use a lift: time as the last channel, and derivatives along words."""

import copy

import torch
from torch import Tensor

from ..derivatives.linearisation import derivative_along, map_directions
from ..equation.facts import FieldFacts
from ..signatures.words import count_words, split_levels
from .base import FieldFunction, Scheme, require_independent_paths, require_visible_derivative


class Lifted(Scheme):
    """A scheme whose control is the signature of the path over the step."""

    _channels = 0  # including time; set by `fitted_to`

    def fitted_to(self, facts: FieldFacts) -> "Lifted":
        equation = facts.equation
        count_words(equation.channels + 1, self.depth)
        require_independent_paths(facts, "A method that uses a lift", with_drift=False)
        return self.for_channels(equation.channels)

    def for_channels(self, channels: int) -> "Lifted":
        fitted = copy.copy(self)
        fitted._channels = channels + 1
        return fitted

    def _levels(self, control: Tensor) -> list[Tensor]:
        return split_levels(control, self._channels, self.depth)


class Differentiating(Lifted):
    """A lifted scheme that takes derivatives of the fields."""

    def fitted_to(self, facts: FieldFacts) -> Lifted:
        fitted = super().fitted_to(facts)
        require_visible_derivative(facts, "This method", 'use method="area_rk"', with_drift=True)
        return fitted


def along(field: FieldFunction, t: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Σ weights[:, i] V_i(t, y), where V_i is the field of channel i and the last is the drift."""
    return field(t, y, weights[:, -1:], weights[:, :-1])


def channel_basis(like: Tensor) -> Tensor:
    """For `like` of shape (batch, n, ...), the weights (n, batch, n) that pick each channel."""
    batch, n = like.shape[:2]
    return torch.eye(n, dtype=like.dtype, device=like.device)[:, None].expand(n, batch, n)


def word_series(field: FieldFunction, t: Tensor, y: Tensor, levels: list[Tensor]) -> Tensor:
    """Σ over words i..k of levels[i..k] (V_i ... V_k y), by Horner's rule, with no Jacobian ever formed.

    For a signature this is the Taylor series. For a log-signature the terms add up to Lie brackets.
    """
    total = along(field, t, y, levels[0])
    if len(levels) == 1:
        return total

    def words_from(channel: Tensor, *tails: Tensor) -> Tensor:
        direction = channel[0, -1], along(field, t, y, channel).to(y.dtype)
        return derivative_along(lambda time, state: word_series(field, time, state, list(tails)), (t, y), direction)

    tails = [level.transpose(0, 1) for level in levels[1:]]
    return total + map_directions(words_from, channel_basis(levels[0]), *tails).sum(0).to(y.dtype)
