"""Several copies of a traced step as one graph for Inductor: the loop for gradients and for large states."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor, fx

from ..solve.loop import EagerLoop
from . import backend

_NODES_IN_BLOCK = 160  # compile time grows with it, and the overhead of each call shrinks
_MOST_STEPS = 4


class Block:
    """A loop that calls Inductor's code for a few steps at a time."""

    def __init__(
        self, step: fx.GraphModule, roles: Sequence[int], constants: list[Tensor], y: Tensor, control: Tensor
    ) -> None:
        fitting = _NODES_IN_BLOCK // len(step.graph.nodes)
        self._steps = min(_MOST_STEPS, 1 << max(0, fitting.bit_length() - 1))
        controls = control.new_zeros(self._steps, *control.shape).requires_grad_(control.requires_grad)
        examples = [y, y.new_zeros(self._steps, 3), controls, *constants]
        self._run = backend.compile_graph(_unrolled(step, roles, len(constants), self._steps), examples)

    def __call__(
        self, eager: EagerLoop, constants: list[Tensor], y: Tensor, intervals: Tensor, controls: Tensor, keep: list[int]
    ) -> list[Tensor]:
        blocks, wanted, states, count = len(controls) // self._steps, set(keep), [], 0
        whole, y = blocks * self._steps, y.contiguous()
        if torch.is_grad_enabled() and not y.requires_grad:
            y = y.detach().requires_grad_()
        rows = (table[:whole].contiguous().unflatten(0, (blocks, self._steps)) for table in (intervals, controls))
        for interval, control in zip(*rows, strict=True):
            reached = self._run(y, interval, control, *constants)
            states += [state for done, state in enumerate(reached, start=count + 1) if done in wanted]
            y, count = reached[-1], count + self._steps
        # Padding with idle steps could put 0 × inf into a gradient, so the few that are left run eagerly.
        rest = [done - whole for done in keep if done > whole]
        return states + eager(y, intervals[whole:], controls[whole:], rest) if rest else states


def _unrolled(step: fx.GraphModule, roles: Sequence[int], count: int, steps: int) -> fx.GraphModule:
    """From (y, intervals, controls, *constants), with `count` constants, to the state after each step."""
    graph = fx.Graph()
    state, intervals, controls, *constants = (graph.placeholder(f"input{place}") for place in range(3 + count))
    placeholders, states = step.graph.find_nodes(op="placeholder"), []
    for index in range(steps):
        interval = [graph.call_function(operator.getitem, (intervals, (index, column))) for column in range(3)]
        values = [state, *interval, graph.call_function(operator.getitem, (controls, index)), *constants]
        given = {node: values[role] for node, role in zip(placeholders, roles, strict=True)}
        (result,) = graph.graph_copy(step.graph, given)  # type: ignore[misc]
        states.append(state := graph.call_method("contiguous", (result,)))
    graph.output(tuple(states))
    for node in graph.nodes:
        node.meta = {}
    return fx.GraphModule(step, graph)
