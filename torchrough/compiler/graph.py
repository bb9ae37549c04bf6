"""Corrects Dynamo's graph of a step where it differs from the eager step, or raises `Refusal`."""

import operator
from collections.abc import Iterator, Sequence
from traceback import FrameSummary

import torch
from torch import Tensor, fx

from ..derivatives.rewrites import is_normalisation, rewrite_of
from ..derivatives.transforms import StorageKey
from .observer import Effects, callee_of, example_of, stack_of, storages_of
from .refusals import Refusal

HOOK = "it registers a hook on a tensor. Change the gradient in an `autograd.Function`"


def match_eager_semantics(graph: fx.GraphModule) -> None:
    calls_autograd = any(node.target is torch.autograd.grad for node in graph.graph.nodes)
    for node in graph.graph.nodes:
        if "register_hook" in str(node.target):
            raise Refusal(HOOK, stack_of(node) or _first_stack(graph, node))
        effects = node.meta.get("effects")
        is_differentiated = effects is not None and effects.is_differentiated
        if is_custom_function(node) and (is_differentiated or calls_autograd):
            cause = "the step differentiates an `autograd.Function`, which loses its second derivative when traced"
            raise Refusal(f"{cause}. Write it in torch operations", _first_stack(graph, node))
        if is_differentiated:
            _rewrite(node, effects)
    for part in _parts(graph):
        for node in part.graph.nodes:
            if node.target in (operator.pow, operator.ipow) and not isinstance(node.args[0], fx.Node):
                node.target = _power
        part.recompile()


def _rewrite(node: fx.Node, effects: Effects) -> None:
    """Apply the rewrites that an eager step applies to the operations that it differentiates."""
    if effects.computes and not effects.grad_enabled:
        cause = "the step differentiates it, but it runs under `no_grad`. Use `detach` instead"
        raise Refusal(cause, stack_of(node))
    called = callee_of(node)
    if rewrite := rewrite_of(torch.pow if called is operator.pow else called):
        node.op, node.target = "call_function", rewrite
    elif is_normalisation(called) and effects.computes:
        cause = "the step differentiates this fused layer, whose third derivative is wrong in torch"
        raise Refusal(f"{cause}. Use the one in `torch.nn.functional`", stack_of(node))


def _power(base: float, exponent: Tensor | float) -> Tensor | float:
    """torch.fx prints the operator without brackets, and -1 ** x is not (-1) ** x."""
    return base**exponent


def is_custom_function(node: fx.Node) -> bool:
    """Whether the node is an `autograd.Function`. Its operator's name may change, so the others are ruled out."""
    is_higher_order = isinstance(node.target, torch._ops.HigherOrderOperator)
    return is_higher_order and not any(known in str(node.target) for known in ("cond", "checkpoint", "loop", "scan"))


def effects_in(graph: fx.GraphModule) -> list[Effects]:
    return [node.meta["effects"] for node in _nodes(graph) if "effects" in node.meta]


def written_storages(graph: fx.GraphModule) -> set[StorageKey]:
    return set().union(*(effects.written for effects in effects_in(graph)))


def written_inputs(graph: fx.GraphModule) -> list[int]:
    written, inputs = written_storages(graph), graph.graph.find_nodes(op="placeholder")
    return [place for place, node in enumerate(inputs) if storages_of(example_of(node)) & written]


def coarsest_rounding(graph: fx.GraphModule) -> float:
    """The machine epsilon of its least precise value."""
    values = (example_of(node) for node in _nodes(graph))
    return max(torch.finfo(x.dtype).eps for x in values if isinstance(x, Tensor) and x.is_floating_point())


def _parts(graph: fx.GraphModule) -> list[fx.GraphModule]:
    return [part for part in graph.modules() if isinstance(part, fx.GraphModule)]


def _nodes(graph: fx.GraphModule) -> Iterator[fx.Node]:
    return (node for part in _parts(graph) for node in part.graph.nodes)


def _first_stack(graph: fx.GraphModule, node: fx.Node) -> Sequence[FrameSummary]:
    """The stack of the first operation in the subgraphs that `node` runs."""
    parts = (getattr(graph, str(x.target)) for x in node.all_input_nodes if x.op == "get_attr")
    return next((stack for part in parts for inner in _nodes(part) if (stack := stack_of(inner))), ())
