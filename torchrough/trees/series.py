"""Elementary differentials, elementary weights, and the B-series that they make."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..derivatives.linearisation import derivative_along
from ..untraced import untraced
from .combinatorics import Nested, TreeLike, as_nested, sigma

Fields = Callable[[Tensor], Tensor]


@untraced
def elementary_differential(tree: TreeLike, fields: Fields, y: Tensor) -> Tensor:
    """F(τ)(y), of the shape of `y`. `fields` maps `y` of shape (..., state) to (..., state, channels)."""
    nested, matrix = as_nested(tree), fields(y)
    if matrix.shape[:-1] != y.shape:
        raise ValueError(
            f"`fields` must map shape {tuple(y.shape)} to shape {(*y.shape, 'channels')}, but returned "
            f"{tuple(matrix.shape)}."
        )
    _check_labels(nested, matrix.shape[-1])
    return _differential(nested, fields, y.contiguous()) if nested else y


@untraced
def elementary_weight(tree: TreeLike, stages: Tensor, weights: Tensor) -> Tensor:
    """The paper's a(τ), of shape (...), for Z = `stages` (..., channels, s, s) and z = `weights` (..., channels, s).

    A simplified scheme has Z[k] = a dx[k] and z[k] = b dx[k].
    """
    if stages.ndim < 3 or stages.shape != (*weights.shape, weights.shape[-1]):
        raise ValueError(
            "`stages` and `weights` must have shapes (..., channels, s, s) and (..., channels, s), but have "
            f"{tuple(stages.shape)} and {tuple(weights.shape)}."
        )
    nested, ones = as_nested(tree), torch.ones_like(weights[..., 0, :])
    _check_labels(nested, weights.shape[-2])

    def over_subtrees(node: Nested) -> Tensor:
        factors = (stages[..., child[-1], :, :] @ over_subtrees(child)[..., None] for child in node[:-1])
        return math.prod((factor[..., 0] for factor in factors), start=ones)

    return (weights[..., nested[-1], :] * over_subtrees(nested)).sum(-1) if nested else ones[..., 0]


@untraced
def b_series(fields: Fields, y: Tensor, coefficients: Tensor, trees: Sequence[TreeLike]) -> Tensor:
    """y + Σ coefficients[..., i] F(τ_i)(y) / σ(τ_i), of the shape (..., state) of `y`.

    With a window of `branched_signature` as coefficients this is the truncated series of the solution.
    With each tree's `elementary_weight` it is that of a scheme.
    """
    if coefficients.shape[-1:] != (len(trees),):
        raise ValueError(
            f"`coefficients` must end in one value for each of the {len(trees)} trees, but has shape "
            f"{tuple(coefficients.shape)}."
        )
    terms = (
        coefficients[..., index, None] * elementary_differential(tree, fields, y) / sigma(tree)
        for index, tree in enumerate(trees)
    )
    return sum(terms, start=y)


def _differential(nested: Nested, fields: Fields, y: Tensor) -> Tensor:
    def differentiated(function: Fields, direction: Tensor) -> Fields:
        return lambda z: derivative_along(function, (z,), (direction,))

    def root(z: Tensor) -> Tensor:
        return fields(z)[..., nested[-1]]

    function: Fields = root
    for child in nested[:-1]:
        function = differentiated(function, _differential(child, fields, y))
    return function(y)


def _check_labels(nested: Nested, channels: int) -> None:
    if nested and nested[-1] >= channels:
        raise ValueError(f"The tree has the label {nested[-1]}, but labels run from 0 to {channels - 1}.")
    for child in nested[:-1]:
        _check_labels(child, channels)
