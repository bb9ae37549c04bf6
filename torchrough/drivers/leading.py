"""Setting the leading principal components of a Gaussian path, so that they can come from Sobol points.

Let x have the covariance C, and let the rows of L read independent standard normals from it. If v holds others, then
x + C Lᵀ (v - L x) has the law of x again (Matheron's rule). That holds for any such L, so approximate components do.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import torch

from ..times import Array
from ..torch_compat.functorch import outside_transforms

Operator = Callable[[Array], Array]  # along the last axis of (count, 1 or laws, length)
_ITERATIONS = 4


@dataclass(frozen=True, eq=False)
class Leading:
    """The values v for one batch of paths."""

    normals: Array  # (components, series, paths)
    found: dict[Hashable, tuple[Array, Array]]  # the components for each law and grid, which all batches share

    def steer(self, x: Array, key: Hashable, components: Callable[[int], tuple[Array, Array]]) -> None:
        """Change `x`, of shape (length, series, paths), in place. Its series cycle through the laws.

        `components(count)` gives L and L C, each of shape (at most `count`, laws, length). They are kept under `key`.
        """
        if key not in self.found:
            self.found[key] = components(len(self.normals))
        # In torch, whose threads the solve uses too. NumPy's would compete with them.
        with outside_transforms():
            read, write, paths, normals = map(torch.from_numpy, (*self.found[key], x, self.normals))
            for series, path in enumerate(paths.unbind(1)):
                law = series % read.shape[1]
                path.addmm_(write[:, law].T, normals[: len(read), series] - read[:, law] @ path)


def leading_functionals(covariance: Operator, cells: int, count: int) -> Array:
    """The weights (count, laws, cells) of the increments in the components of the path, whose values are their sums.

    They are found by orthogonal iteration from those of Brownian motion, with a few products by the covariance.
    """
    frequencies = (np.arange(min(count, cells)) + 0.5) * np.pi / (cells + 0.5)
    vectors = np.sin(np.outer(frequencies, np.arange(1, cells + 1)))[:, None]
    for _ in range(_ITERATIONS):
        vectors = _orthonormal(covariance(_sums_to_the_end(vectors)).cumsum(2))
    return _sums_to_the_end(vectors)


def leading_directions(factor: Operator, transposed: Operator, cells: int, count: int) -> Array:
    """For increments that are `factor` of independent normals: orthonormal directions among those normals."""
    return _orthonormal(transposed(leading_functionals(lambda x: factor(transposed(x)), cells, count)))


def _sums_to_the_end(vectors: Array) -> Array:
    return np.ascontiguousarray(vectors[..., ::-1].cumsum(2)[..., ::-1])


def _orthonormal(vectors: Array) -> Array:
    """Gram-Schmidt along the first axis, with signs that do not depend on LAPACK's choice."""
    basis, triangle = np.linalg.qr(vectors.transpose(1, 2, 0))
    signs = np.where(triangle.diagonal(axis1=1, axis2=2) < 0, -1, 1)
    return np.ascontiguousarray((basis * signs[:, None]).transpose(2, 0, 1))
