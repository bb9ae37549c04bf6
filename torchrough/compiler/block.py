"""The Inductor fallback for steps that the kernel cannot run: several steps unrolled into one graph."""

import operator

import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves

from ..times import Array
from .aten import trace
from .plain import Unwinding, run_graph
from .prelude import as_module
from .refusals import NoGain

_NODES_IN_BLOCK = 160  # a larger block compiles more slowly, but has less call overhead for each step
_MOST_STEPS = 4
# What an eager operation costs, and each value that it gives, in the arithmetic operations of a matrix product.
_CALL_COST, _VALUE_COST = 500_000, 50
_MOST_SHARE_OF_PRODUCTS = 0.7  # of an eager step's time. Inductor calls the same code for those


class Block:
    """A step `(y, *rows, *constants)` as a loop that calls Inductor's code for a few steps at a time."""

    name = "inductor"

    def __init__(self, step: fx.GraphModule, y: Tensor, rows: list[Tensor], constants: list[Tensor], why: str) -> None:
        # On any device, since Inductor's own tracing would not unwind after an error.
        operations = trace(Unwinding(step), [y, *rows, *constants], {}).graph
        if y.is_cpu and _share_of_products(operations) > _MOST_SHARE_OF_PRODUCTS:
            raise NoGain(f"it misses the kernel, because {why}, and Inductor cannot speed up its wide layers.")
        from . import inductor  # which takes seconds to import

        self.place, self._step = f"in Inductor's blocks, and not in the kernel, because {why}", step
        fitting = _NODES_IN_BLOCK // len(step.graph.nodes)
        self.steps_at_once = min(_MOST_STEPS, 1 << max(0, fitting.bit_length() - 1))
        tables = [torch.stack([row.detach()] * self.steps_at_once).requires_grad_(row.requires_grad) for row in rows]
        self._run = inductor.compile_graph(
            _unrolled(step, len(rows), self.steps_at_once), [y, *tables, *constants], why
        )

    def __call__(self, y: Tensor, rows: list[Tensor], constants: list[Tensor], keep: Array) -> Tensor:
        blocks, wanted, count = int(keep[-1]) // self.steps_at_once, set(keep.tolist()), 0
        states = [y] if keep[0] == 0 else []
        whole, y = blocks * self.steps_at_once, y.contiguous()
        if torch.is_grad_enabled() and not y.requires_grad:
            y = y.detach().requires_grad_()
        tables = (table[:whole].contiguous().unflatten(0, (blocks, self.steps_at_once)) for table in rows)
        for block in zip(*tables, strict=True):
            reached = self._run(y, *block, *constants)
            states += [state for done, state in enumerate(reached, start=count + 1) if done in wanted]
            y, count = reached[-1], count + self.steps_at_once
        # Padding with empty steps could put 0 × inf into a gradient, so the remaining steps run uncompiled.
        if whole < keep[-1]:
            states += run_graph(self._step, y, [table[whole:] for table in rows], constants, keep[keep > whole] - whole)
        return torch.stack(states)


def _share_of_products(operations: fx.Graph) -> float:
    """An estimate from the shapes alone, so that the same program always takes the same loop."""
    products, rest = 0, 1
    for node in operations.nodes:
        if not isinstance(node.target, torch._ops.OpOverload) or node.target.is_view:
            continue
        sizes = (x.numel() for x in tree_leaves(node.meta.get("val")) if isinstance(x, Tensor))
        values = sum(size for size in sizes if isinstance(size, int))
        name, operands = node.target.overloadpacket.__name__, [x.meta["val"] for x in node.all_input_nodes]
        rest += _CALL_COST + _VALUE_COST * values
        if name in ("mm", "bmm", "addmm", "baddbmm") and isinstance(terms := operands[-1].shape[-2], int):
            products += 2 * values * terms
        elif name == "convolution":
            products += 2 * values * operands[1].shape[1:].numel()
    return products / (products + rest)


def _unrolled(step: fx.GraphModule, rows: int, steps: int) -> fx.GraphModule:
    """A graph from the state, the tables of `steps` rows and the constants to the state after each step."""
    graph, placeholders, states = fx.Graph(), step.graph.find_nodes(op="placeholder"), []
    state, *others = (graph.placeholder(node.name) for node in placeholders)
    for index in range(steps):
        values = [state, *(graph.call_function(operator.getitem, (x, index)) for x in others[:rows]), *others[rows:]]
        (result,) = graph.graph_copy(step.graph, dict(zip(placeholders, values, strict=True)))  # type: ignore[misc]
        states.append(state := graph.call_method("contiguous", (result,)))
    graph.output(tuple(states))
    return as_module(step, graph)
