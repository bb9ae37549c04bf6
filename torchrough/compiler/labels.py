"""Symbolic execution on labels: tensors whose entries identify a value of a program and the path that it belongs to.

A step that uses `stack`, `cat` and `einsum` over short axes does not vectorise as written. Rewritten as a program for
one path, it is a single loop over the batch. Labels track where each value goes, and whether paths stay independent.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..times import Array
from .program import ZERO, Options, Program, UnsupportedByKernel

SHARED = 0  # the path number of a value that all paths share. Real paths count from 1
_ADDITIVE = ("add", "sub", "where")


@dataclass(frozen=True)
class Labels:
    """Each code is value * stride + path, so the zeros that an operation pads with label the constant zero."""

    codes: Tensor


class MixesPaths(UnsupportedByKernel):
    """An operation combines two paths, or treats them differently. `values` are its operands."""

    def __init__(self, *values: Array) -> None:
        super().__init__("it mixes paths")
        self.values = np.unique(np.concatenate([part.reshape(-1) for part in values]))


class Arithmetic:
    """Operations on labels, which add instructions to `program`.

    A sum over all paths, as in the gradient of a weight, is labelled with the value of one path's term and the special
    path number `summed`. Only linear operations may be applied to it.
    """

    def __init__(self, program: Program, batch: int) -> None:
        self.program, self.batch = program, batch
        self.summed, self._stride = batch + 1, batch + 2

    def encode(self, values: Array, paths: Array | int) -> Labels:
        return Labels(torch.from_numpy(np.asarray(values * self._stride + paths * (values != ZERO))))

    def decode(self, labels: Labels | Tensor) -> tuple[Array, Array]:
        codes = self.of(labels).codes.numpy()
        values = codes // self._stride
        return np.asarray(values), np.asarray(codes - values * self._stride)

    def of(self, value: Labels | Tensor) -> Labels:
        if isinstance(value, Labels):
            return value
        # Compare bit patterns, to distinguish -0 from 0.
        bits, inverse = np.unique(value.detach().cpu().double().numpy().view(np.int64), return_inverse=True)
        constants = np.array([self.program.constant(number) for number in bits.view(np.float64)], dtype=int)
        return self.encode(constants[inverse].reshape(value.shape), SHARED)

    def read(self, place: int) -> Labels:
        shape, axis, _ = self.program.inputs[place]
        values = self.program.read(place)
        if axis is None:
            return self.encode(values.reshape(shape), SHARED)
        values = values.reshape(*shape[:axis], 1, *shape[axis + 1 :])
        return self.encode(values, np.arange(1, self.batch + 1).reshape(-1, *[1] * (len(shape) - axis - 1)))

    def entries_of(self, labels: Labels | Tensor, batch_axis: int | None) -> Array:
        """The value numbers of one path's entries. Without a batch axis, those of one path's terms of the sums."""
        values, paths = self.decode(labels)
        if batch_axis is None:
            if ((paths != (self.summed if self.batch > 1 else 1)) & (paths != SHARED)).any():
                raise MixesPaths(values)
            return self._shared_out(values.reshape(-1), paths.reshape(-1) == SHARED)
        values, paths = (np.moveaxis(x, batch_axis, 0).reshape(self.batch, -1) for x in (values, paths))
        if (values != values[0]).any() or ((paths != SHARED) & (paths != 1 + np.arange(self.batch)[:, None])).any():
            raise MixesPaths(values)
        return values[0]

    def pointwise(
        self, name: str, args: tuple[object, ...], dtype: torch.dtype, options: Options | None = None
    ) -> Labels:
        tensors = {place: arg for place, arg in enumerate(args) if isinstance(arg, Labels | Tensor)}
        places = list(tensors)
        codes = torch.stack(torch.broadcast_tensors(*(self.of(arg).codes for arg in tensors.values())))
        values, paths = self.decode(Labels(codes))
        path = self._common_path(values, paths)
        if (is_sum := path == self.summed).any():
            sums = dict(zip(places, (paths == self.summed)[:, is_sum], strict=True))
            if not _is_linear(name, args, dtype, sums, options):
                raise MixesPaths(values)
            if name in _ADDITIVE:
                terms = slice(name == "where", None)
                values[terms] = self._shared_out(values[terms], is_sum & (paths[terms] == SHARED))
        rows, inverse = self._distinct_operands(values, path)
        operands = dict(zip(places, rows.T, strict=True))
        args = tuple(operands.get(place, arg) for place, arg in enumerate(args))
        return self.encode(self.program.pointwise(name, args, dtype, options or {})[inverse], path)

    def fold(self, name: str, terms: Labels, dtype: torch.dtype) -> Labels:
        """Reduce `terms` along the first axis with the pointwise operation `name`."""
        values, paths = self.decode(terms)
        if name == "add" and self._spans_paths(paths):
            shape, (values, paths) = values.shape[1:], (x.reshape(len(x), -1) for x in (values, paths))
            order = self._order_by_path(values, paths)
            values = self._of_one_path(np.take_along_axis(values, order, 0))
            return self.encode(self.program.fold(name, values.T, dtype).reshape(shape), self.summed)
        path = self._common_path(values, paths, is_sum=True)
        if name != "add" and (path == self.summed).any():
            raise MixesPaths(values)
        rows, inverse = self._distinct_operands(values, path)
        return self.encode(self.program.fold(name, rows, dtype)[inverse], path)

    def matrix_product(self, left: Labels | Tensor, right: Labels | Tensor, dtype: torch.dtype) -> Labels:
        """The product of matrices of shapes (..., m, k) and (..., k, n)."""
        left, right = self.of(left), self.of(right)
        sides = [self.decode(Labels(codes)) for codes in (left.codes.movedim(-1, 0), right.codes.movedim(-2, 0))]
        if any(self._spans_paths(paths) for _, paths in sides):
            return self._sum_of_outer_products(sides, dtype)
        paths = [self._common_path(*side, is_sum=True) for side in sides]
        (rows, row_of), (columns, column_of) = (
            self._distinct_operands(v, p) for (v, _), p in zip(sides, paths, strict=True)
        )
        both = np.stack(np.broadcast_arrays(paths[0][..., None], paths[1][..., None, :]))
        if (both == self.summed).all(0).any():
            raise MixesPaths(rows, columns)
        path = self._common_path(np.concatenate([rows, columns]), both)
        row_of, column_of = row_of[..., None], column_of[..., None, :]
        try:
            pairs, inverse = self._distinct_operands(np.stack(np.broadcast_arrays(row_of, column_of)), path)
        except MixesPaths:
            raise MixesPaths(rows, columns) from None
        if dtype == self.program.dtype and (products := self._dense(rows, columns)) is not None:
            return self.encode(products[row_of, column_of], path)
        if dtype == self.program.dtype and (products := self._dense(columns, rows)) is not None:
            return self.encode(products[column_of, row_of], path)
        return self.encode(self.program.dot(rows[pairs[:, 0]], columns[pairs[:, 1]], dtype)[inverse], path)

    def for_each_path(self, name: str, *args: Labels) -> Labels:
        """An instruction on all of a path's entries at once, with as many values as the first argument has."""
        entries = tuple(self.entries_of(arg, 0) for arg in args)
        values = self.program.add(name, entries, self.program.dtype, len(entries[0])).values
        paths = np.arange(1, self.batch + 1)[:, None]
        return Labels(self.encode(values[None], paths).codes.reshape(args[0].codes.shape))

    def uniform(self, key: Labels, first_counter: int, paths: int, entries: int) -> Labels:
        """Random numbers for each path, or a single row of them that all paths share."""
        values, owners = self.decode(key)
        if (owners != SHARED).any():
            raise MixesPaths(values)
        drawn = self.program.add("uniform", (values, first_counter), self.program.dtype, entries)
        drawn.varies = paths == self.batch
        return self.encode(drawn.values[None], np.arange(1, paths + 1)[:, None] if drawn.varies else SHARED)

    def _shared_out(self, values: Array, is_shared: Array) -> Array:
        """With each shared value replaced by one path's part of it, so that it can join a sum over paths."""
        values, chosen = values.copy(), is_shared & (values != ZERO)
        if chosen.any():
            values[chosen] = self.program.pointwise("div", (values[chosen], self.batch), self.program.dtype, {})
        return values

    def _dense(self, vectors: Array, weights: Array) -> Array | None:
        """The products of all rows of the two, if `weights` is a matrix in an input that all paths share."""
        (source, _), *others = self.program.by_source(weights)
        if others or source.name != "input" or source.varies or weights.size <= self.program.unrolled**2 / 2:
            return None
        first = int(weights[0, 0])
        strides = int(weights[1 % len(weights), 0]) - first, int(weights[0, 1 % weights.shape[1]]) - first
        if len(vectors) > 64 or (weights != first + np.tensordot(strides, np.indices(weights.shape), 1)).any():
            return None
        matrix = (source.args[0], first - source.first, *strides)
        return np.stack([self.program.add("dense", (x, *matrix), source.dtype, len(weights)).values for x in vectors])

    def _sum_of_outer_products(self, sides: list[tuple[Array, Array]], dtype: torch.dtype) -> Labels:
        values, paths = (np.concatenate([side[part].reshape(len(side[0]), -1) for side in sides], 1) for part in (0, 1))
        path = self._common_path(values.T, paths.T)
        factors = self._of_one_path(values[self._order_by_path(values, path[:, None])[:, 0]])
        split, total = sides[0][0][0].size, None
        for row in factors:
            left, right = row[:split].reshape(sides[0][0].shape[1:]), row[split:].reshape(sides[1][0].shape[1:])
            left, right = np.broadcast_arrays(left[..., None], right[..., None, :])
            term = self.program.pointwise("mul", (left.reshape(-1), right.reshape(-1)), dtype, {})
            total = term if total is None else self.program.pointwise("add", (total, term), dtype, {})
        assert total is not None
        return self.encode(total.reshape(left.shape), self.summed)

    def _spans_paths(self, paths: Array) -> bool:
        return self.batch > 1 and bool(((paths == 1).any(0) & (paths == 2).any(0)).any())

    def _order_by_path(self, values: Array, paths: Array) -> Array:
        """The order that sorts each column of terms by path. Each path needs equally many, except in shared columns."""
        order = np.argsort(paths, 0, kind="stable")
        expected = 1 + np.arange(len(paths))[:, None] * self.batch // len(paths)
        is_blank = (paths == SHARED).all(0) if values.shape == paths.shape else False
        if len(paths) % self.batch or ((np.take_along_axis(paths, order, 0) != expected) & ~np.array(is_blank)).any():
            raise MixesPaths(values)
        return order

    def _of_one_path(self, values: Array) -> Array:
        by_path = values.reshape(self.batch, -1, values.shape[1])
        if (by_path != by_path[0]).any():
            raise MixesPaths(values)
        return by_path[0]

    def _common_path(self, values: Array, paths: Array, is_sum: bool = False) -> Array:
        """The path that all operands along the first axis belong to. A shared term cannot join a sum over paths."""
        path = np.asarray(paths.max(0))
        is_free = paths == SHARED
        if is_sum:
            is_free &= (path != self.summed) | (values == ZERO)
        if ((paths != path) & ~is_free).any():
            raise MixesPaths(values)
        return path

    def _distinct_operands(self, values: Array, path: Array) -> tuple[Array, Array]:
        """The distinct operand tuples (first axis) of the first path, as rows, and the row index of every entry."""
        columns, path = values.reshape(len(values), -1), path.reshape(-1)
        own = columns[:, (path <= 1) | (path == self.summed)]
        own = own[:, np.lexsort(own[::-1])]
        own = own[:, np.append(True, (own[:, 1:] != own[:, :-1]).any(0))] if own.size else own
        if own.size:
            weights = np.random.default_rng(0).integers(2**62, size=len(values))  # a hash, which is checked below
            order = np.argsort(hashes := weights @ own)
            inverse = order[np.searchsorted(hashes[order], weights @ columns).clip(max=len(order) - 1)]
            if (own[:, inverse] == columns).all():
                return own.T, inverse.reshape(values.shape[1:])
        raise MixesPaths(values)


def _is_linear(
    name: str, args: tuple[object, ...], dtype: torch.dtype, sums: dict[int, Array], options: Options | None
) -> bool:
    """Whether the operation on sums over paths is the sum of the operation on their terms."""
    if name in _ADDITIVE:
        are_terms = all(place in sums or args[place] == 0 for place in range(name == "where", len(args)))
        return are_terms and not (name == "where" and sums[0].any())
    if name == "mul":
        return len(sums) == 1 or not (sums[0] & sums[1]).any()
    return (
        name == "neg"
        or (name == "_to_copy" and dtype.is_floating_point)
        or (name == "div" and not options and not (1 in sums and sums[1].any()))
    )
