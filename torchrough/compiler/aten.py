"""Traces a step and its backward step into graphs of basic ATen operations, annotated with shapes."""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, fx
from torch._decomp import _core_aten_decompositions_post_autograd, get_decompositions
from torch.fx.experimental.proxy_tensor import make_fx

aten = torch.ops.aten
_Decompositions = dict[Any, Callable[..., Any]]  # by ATen operator
_DECOMPOSED_REDUCTIONS = [aten.addmm, aten.mean, aten.linalg_vector_norm, aten._softmax, aten._log_softmax]
_DECOMPOSED_REDUCTIONS += [aten.native_layer_norm, aten.native_group_norm, aten.native_batch_norm]


def as_aten(function: Callable[..., object], inputs: Sequence[Tensor], kept: Collection[str]) -> fx.GraphModule:
    """Trace `function` without mutation, and decompose each composite operation whose name is not in `kept`."""
    table = {op: written for op, written in _decompositions().items() if op.overloadpacket.__name__ not in kept}
    traced = trace(function, inputs, table)
    if any(getattr(getattr(node.target, "_schema", None), "is_mutable", False) for node in traced.graph.nodes):
        plain = trace(function, inputs, {})  # functionalisation rejects some operations that `table` produces
        with torch.no_grad():
            traced = trace(torch.func.functionalize(plain), [x.detach() for x in inputs], table)
    for node in traced.graph.nodes:
        name = getattr(getattr(node.target, "overloadpacket", None), "__name__", "")
        if name.endswith("_like") or name.startswith(("new_", "_new_zeros")):
            _replace_shape_operands(node)
    traced.graph.eliminate_dead_code()  # a Jacobian-vector product leaves a reverse pass that nothing reads
    return traced


def backward_step(
    step: Callable[..., Sequence[Tensor]], wanted: Sequence[int], stops: bool
) -> Callable[..., tuple[Tensor | None, ...]]:
    """The vector-Jacobian product of `step`: it maps (gradient, *inputs) to the `wanted` inputs' gradients, or None.

    If the step `stops`, a last result tells which paths are idle: they have stopped, or their gradient is zero. Their
    terms in the other gradients are zero times what may be NaN, and must be left out.
    """

    def backward(gradient: Tensor, *inputs: Tensor) -> tuple[Tensor | None, ...]:
        (result,) = step(*inputs)
        found = torch.autograd.grad(result, [inputs[place] for place in wanted], gradient, allow_unused=True)
        if not stops:
            return found
        idle = (result[:, -1:] != 0) | ~(gradient != 0).any(1, keepdim=True)
        return torch.where(idle, gradient, found[0]), *found[1:], idle

    return backward


def trace(function: Callable[..., object], inputs: Sequence[Tensor], table: _Decompositions) -> fx.GraphModule:
    """The ATen operations of `function`, with those in `table` decomposed."""
    return make_fx(lambda *args: function(*args), table, "fake", _allow_non_fake_inputs=True)(*inputs)


def _replace_shape_operands(node: fx.Node) -> None:
    """Replace x in `ones_like(x)` by zeros. Otherwise x is computed only for its shape, and it may mix paths."""
    for template in node.all_input_nodes:
        value = template.meta["val"]
        with node.graph.inserting_before(node):
            blank = node.graph.call_function(aten.zeros.default, (list(value.shape),), {"dtype": value.dtype})
        blank.meta["val"] = value
        node.replace_input_with(template, blank)


def _variance_and_mean(
    x: Tensor, dim: list[int] | None = None, *, correction: float | None = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    dims = dim or list(range(x.ndim))
    mean = x.mean(dims, keepdim=True)
    count = x.numel() // mean.numel() - (1 if correction is None else correction)
    return (x - mean).square().sum(dims, keepdim) / max(count, 0), mean if keepdim else mean.squeeze(dims)


@cache
def _decompositions() -> _Decompositions:
    table: _Decompositions = {**_core_aten_decompositions_post_autograd(), **get_decompositions(_DECOMPOSED_REDUCTIONS)}
    table[aten.var_mean.correction] = _variance_and_mean
    table[aten.var.correction] = lambda *args, **kwargs: _variance_and_mean(*args, **kwargs)[0]
    return {op: written for op, written in table.items() if isinstance(op, torch._ops.OpOverload)}
