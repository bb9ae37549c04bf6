"""A step on a small state as a program of scalars, one value for each path.

Written as users write it, with `stack`, `cat` and `einsum` over short axes, a step does not vectorise.
As scalars it is one loop over the batch. To find out which scalar lands where, each tensor of the graph is
replaced by integer labels of the same shape, and every operation that only moves data is run on those.
"""

import functools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves, tree_map

_MOVES_DATA = {"alias", "clone", "detach", "lift_fresh_copy", "expand", "permute", "squeeze", "unsqueeze", "diagonal"}
_MOVES_DATA |= {"cat", "flip", "repeat", "select", "slice", "split_with_sizes", "select_scatter", "slice_scatter"}
_MOVES_DATA |= {"broadcast_in_dim"}
_UNTAGGED_POINTWISE = {"add", "sub", "mul", "div", "sqrt"}  # as primitives, which decompositions give
_FORWARD_MODE_ZEROS = {"_efficientzerotensor", "_new_zeros_with_same_feature_meta"}
_RESHAPES = frozenset({"view", "_unsafe_view", "reshape"})
_REDUCTIONS = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}
_MOST_SCALARS = 4000  # beyond this, matrix routines win


class NotScalar(Exception):
    """The step is too large for this form, or does something that it cannot express."""


@dataclass(frozen=True)
class Ref:
    """An earlier scalar of the program."""

    index: int


@dataclass(frozen=True)
class Scalar:
    """The ATen operation `name(*args, **kwargs)`, where a `Ref` stands for an earlier scalar.

    "input" has the args (input, entry, whether each path has its own), and "constant" has (value,).
    """

    name: str
    args: tuple[Any, ...]
    dtype: torch.dtype
    kwargs: tuple[tuple[str, Any], ...] = ()

    @property
    def refs(self) -> list[int]:
        return [arg.index for arg in self.args if isinstance(arg, Ref)]


@dataclass(frozen=True)
class Labels:
    """A tensor of scalars, by code: index * stride + 1 + path for one path's value, or index * stride for all."""

    codes: Tensor


class ScalarProgram(fx.Interpreter):
    """A graph as `scalars` in order of computation, with `results`, the indices of its output's columns."""

    def __init__(self, graph: fx.GraphModule, inputs: list[Tensor], like: Tensor) -> None:
        super().__init__(graph)
        self.extra_traceback = False
        self._batch, self._dtype = len(like), like.dtype
        self._stride = self._batch + 1
        self.scalars: list[Scalar] = []
        self._indices: dict[Scalar, int] = {}
        self._zero = self._add(Scalar("constant", (0.0,), like.dtype))  # first, so that its label is 0
        self._one = self._add(Scalar("constant", (1.0,), like.dtype))
        (output,) = self.run(*(self._input(place, value) for place, value in enumerate(inputs)))
        indices, paths = self._decode(self._labels(output).codes)
        if (indices != indices[0]).any() or ((paths != 0) & (paths != 1 + np.arange(self._batch)[:, None])).any():
            raise NotScalar
        self.results: list[int] = indices[0].tolist()

    def needed(self) -> dict[int, Scalar]:
        """The scalars that the results depend on, in order, by index."""
        wanted = set(self.results)
        for index in reversed(range(len(self.scalars))):
            if index in wanted:
                wanted.update(self.scalars[index].refs)
        return {index: self.scalars[index] for index in sorted(wanted)}

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function" or node.target is operator.getitem:
            return super().run_node(node)
        op = node.target
        meta: Any = node.meta.get("val")
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        if not isinstance(op, torch._ops.OpOverload) or torch.Tag.nondeterministic_seeded in op.tags:
            raise NotScalar(op)
        if any(x.is_complex() or (x.is_floating_point() and x.dtype != self._dtype) for x in _tensors(meta)):
            raise NotScalar  # promotion treats 0-d tensors differently
        name = op.overloadpacket.__name__
        if "empty" in name or name in _FORWARD_MODE_ZEROS:
            return torch.zeros(meta.shape, dtype=meta.dtype, device="cpu")
        if name.endswith("_like") or name.startswith("new_"):
            template = node.all_input_nodes[0].meta["val"]
            args = (torch.zeros(template.shape, dtype=template.dtype, device="cpu"), *args[1:])
        if any(isinstance(leaf, Labels) for leaf in tree_leaves((args, kwargs))):
            return self._apply(name, op, args, kwargs, meta)
        return op(*args, **(kwargs | {"device": "cpu"} if "device" in kwargs else kwargs))

    def _apply(self, name: str, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any], meta: Any) -> Any:
        if name in _RESHAPES:
            return Labels(args[0].codes.reshape(meta.shape))
        if name in ("index", "index_select"):
            if any(isinstance(leaf, Labels) for leaf in tree_leaves(args[1:])):
                raise NotScalar
            return Labels(op(args[0].codes, *args[1:]))
        if name in _MOVES_DATA or (name == "constant_pad_nd" and not any(args[2:])):
            codes = tree_map(lambda x: self._labels(x).codes if isinstance(x, Labels | Tensor) else x, args)
            dtype = _tensors(meta)[0].dtype
            return tree_map(lambda moved: self._converted(moved, dtype), op(*codes, **kwargs))
        if name in ("copy", "fill", "_to_copy"):
            source = args[0 if name == "_to_copy" else 1]
            source = self._labels(
                source if isinstance(source, Labels | Tensor) else torch.tensor(source, dtype=meta.dtype)
            )
            return self._converted(source.codes.expand(meta.shape), meta.dtype)
        if name in ("mm", "bmm"):
            left, right = (self._labels(x).codes for x in args)
            products = self._pointwise("mul", (Labels(left[..., None]), Labels(right[..., None, :, :])), {}, meta.dtype)
            return self._reduce("add", products, [-2], meta)
        if name in _REDUCTIONS and meta.is_floating_point():
            dims = args[1] if len(args) > 1 else None
            return self._reduce(_REDUCTIONS[name], args[0], [dims] if isinstance(dims, int) else dims, meta)
        if (
            (torch.Tag.pointwise in op.tags or name in _UNTAGGED_POINTWISE)
            and isinstance(meta, Tensor)
            and not op._schema.is_mutable
        ):
            return self._pointwise(name, args, kwargs, meta.dtype)
        raise NotScalar(name)

    def _reduce(self, op: str, value: Labels, dims: list[int] | None, meta: Tensor) -> Labels:
        dims = dims or list(range(value.codes.ndim))
        terms = value.codes.movedim(dims, list(range(len(dims)))).reshape(-1, *meta.shape)
        if len(terms) > _MOST_SCALARS:
            raise NotScalar
        start = self._converted(terms[0], meta.dtype)
        return functools.reduce(lambda a, b: self._pointwise(op, (a, Labels(b)), {}, meta.dtype), terms[1:], start)

    def _converted(self, codes: Tensor, dtype: torch.dtype) -> Labels:
        return self._pointwise("_to_copy", (Labels(codes),), {"dtype": dtype}, dtype)

    def _pointwise(self, op: str, args: tuple[Any, ...], kwargs: dict[str, Any], dtype: torch.dtype) -> Labels:
        places = [place for place, arg in enumerate(args) if isinstance(arg, Labels | Tensor)]
        operands = [
            self._decode(codes) for codes in torch.broadcast_tensors(*(self._labels(args[p]).codes for p in places))
        ]
        path = functools.reduce(np.maximum, (paths for _, paths in operands))
        if any(((paths != 0) & (paths != path)).any() for _, paths in operands):
            raise NotScalar  # it mixes paths
        # Number the distinct combinations of operands, in linear time.
        combination = np.zeros_like(path)
        combinations: list[tuple[int, ...]] = [()]
        for indices, _ in operands:
            keys = combination * len(self.scalars) + indices
            seen = np.bincount(keys.reshape(-1)) > 0
            pairs = (divmod(key, len(self.scalars)) for key in np.flatnonzero(seen).tolist())
            combination, combinations = (seen.cumsum() - 1)[keys], [(*combinations[a], b) for a, b in pairs]
            if len(combinations) > _MOST_SCALARS:
                raise NotScalar
        made = []
        for indices in combinations:
            refs = dict(zip(places, map(Ref, indices), strict=True))
            scalar_args = tuple(refs.get(place, arg) for place, arg in enumerate(args))
            made.append(self._add(Scalar(op, scalar_args, dtype, tuple(kwargs.items()))))
        indices = np.array(made)[combination]
        return Labels(torch.from_numpy(np.asarray(indices * self._stride + path)))

    def _input(self, place: int, value: Tensor) -> Labels:
        per_path = value.shape[:1] == (self._batch,)
        count = value.numel() // self._batch if per_path else value.numel()
        if count > _MOST_SCALARS or (value.is_floating_point() and value.dtype != self._dtype):
            raise NotScalar
        indices = [self._add(Scalar("input", (place, entry, per_path), value.dtype)) for entry in range(count)]
        codes = torch.tensor(indices, dtype=torch.int64, device="cpu") * self._stride
        paths = torch.arange(1, self._batch + 1, device="cpu")[:, None] if per_path else 0
        return Labels((codes + paths).reshape(value.shape))

    def _labels(self, value: Labels | Tensor) -> Labels:
        if isinstance(value, Labels):
            return value
        values, inverse = value.cpu().unique(return_inverse=True)
        indices = [self._add(Scalar("constant", (number,), value.dtype)) for number in values.tolist()]
        return Labels(torch.tensor(indices, dtype=torch.int64, device="cpu")[inverse] * self._stride)

    def _decode(self, codes: Tensor) -> tuple[Any, Any]:
        return np.divmod(codes.numpy(), self._stride)

    def _add(self, scalar: Scalar) -> int:
        if (same := self._simplified(scalar)) is not None:
            return same
        if scalar not in self._indices:
            if len(self.scalars) >= _MOST_SCALARS:
                raise NotScalar
            self._indices[scalar] = len(self.scalars)
            self.scalars.append(scalar)
        return self._indices[scalar]

    def _simplified(self, scalar: Scalar) -> int | None:
        """Sparse diffusion matrices and the directions of derivatives are mostly zeros and ones."""
        if any(self.scalars[ref].dtype != scalar.dtype for ref in scalar.refs):
            return None
        if scalar.name == "_to_copy":
            return scalar.refs[0]
        if scalar.name not in ("mul", "add"):
            return None
        zero, one = Ref(self._zero), Ref(self._one)
        if scalar.name == "mul" and zero in scalar.args:
            return self._zero
        neutral = one if scalar.name == "mul" else zero
        for kept, dropped in (scalar.args, scalar.args[::-1])[: 1 if scalar.kwargs else 2]:
            if dropped == neutral and isinstance(kept, Ref):
                return kept.index
        return None


def _tensors(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
