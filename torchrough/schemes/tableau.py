"""Butcher tableaux and their order conditions."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..checks import as_integer
from ..limits import MAX_TREE_ORDER
from ..times import Array
from ..trees.combinatorics import check_tree_count
from ..untraced import untraced

if TYPE_CHECKING:
    from kauri import Tree

_TOLERANCE = 1e-10


@dataclass(frozen=True, init=False)
class Tableau:
    """A Runge-Kutta method, explicit or implicit, to pass as `method`.

    Each stage takes the step's increments of time and noise where an ODE's method takes the step size. This is the
    paper's simplified scheme.

    Args:
        a: The stage matrix, of shape (s, s).
        b: The weights, of shape (s,), which must add up to 1.
    """

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]

    @untraced
    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        matrix, weights = _as_array("a", a), _as_array("b", b)
        if weights.ndim != 1 or matrix.shape != weights.shape * 2:
            raise ValueError(
                f"A tableau needs `a` of shape (s, s) and `b` of shape (s,), but got {matrix.shape} and "
                f"{weights.shape}. Write out the zeros of an explicit method."
            )
        if abs(weights.sum() - 1) > _TOLERANCE:
            raise ValueError(
                f"`b` must add up to 1, or the method solves another equation, but {weights.tolist()} adds up "
                f"to {weights.sum()}. Give the weights in float64, with all their digits."
            )
        object.__setattr__(self, "a", tuple(map(tuple, matrix.tolist())))
        object.__setattr__(self, "b", tuple(weights.tolist()))

    @property
    def c(self) -> tuple[float, ...]:
        """The stages' times as fractions of a step, of shape (s,): the row sums of `a`."""
        return tuple(sum(row) for row in self.a)

    @property
    def explicit(self) -> bool:
        """Whether each stage uses earlier stages only."""
        return not np.triu(self.a).any()

    @cached_property
    def order(self) -> int:
        """The classical order p, for a local error of h^((p + 1) α). Orders above 12 are given as 12."""
        return next((p for p in range(1, MAX_TREE_ORDER) if self.failing_trees(p + 1)), MAX_TREE_ORDER)

    def order_conditions(self, order: int) -> dict["Tree", float]:
        """The residual a(τ) - 1 / γ(τ) of each tree with up to `order` nodes."""
        import kauri

        check_tree_count(1, order := as_integer("order", order))
        weight = kauri.RK([list(row) for row in self.a], list(self.b)).elementary_weights_map()
        trees = (tree for nodes in range(1, order + 1) for tree in kauri.trees_of_order(nodes))
        return {tree: weight(tree) - 1 / tree.factorial() for tree in trees}

    def failing_trees(self, order: int) -> list["Tree"]:
        """The trees with up to `order` nodes whose condition fails by more than 1e-10."""
        return [tree for tree, residual in self.order_conditions(order).items() if abs(residual) > _TOLERANCE]


def _as_array(name: str, value: ArrayLike) -> Array:
    try:
        array = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must be a rectangular array of real numbers, but got {value!r}. Pad rows with zeros."
        ) from None
    if getattr(value, "requires_grad", False):
        raise ValueError(f"`{name}` requires grad, but a tableau is constant. Pass `{name}.detach()`.")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite, but got {array.tolist()}.")
    return array
