"""Runs a step's graph uncompiled: as the PyTorch twin of the compiled loops, and to trace it again."""

from typing import Any

import torch
from torch import Tensor, fx

from ..schemes.newton import MOST_ITERATIONS, STALL_EXPONENT
from ..times import Array
from .draws import Step

_FAILED = object()


def run_graph(step: Step, y: Tensor, rows: list[Tensor], constants: list[Tensor], keep: Array) -> Tensor:
    wanted, states, is_tracked = set(keep.tolist()), [y] if keep[0] == 0 else [], torch.is_grad_enabled()
    run = step
    if isinstance(step, fx.GraphModule) and any(node.target is torch.ops.torchrough.root for node in step.graph.nodes):
        run = _WithNewton(step, garbage_collect_values=False).run
    for count, row in enumerate(zip(*(table.contiguous() for table in rows), strict=True), start=1):
        (y,) = run(y.contiguous(), *row, *constants)
        y = y if is_tracked else y.detach()
        if count in wanted:
            states.append(y)
    return torch.stack(states)


class Unwinding(fx.Interpreter):
    """Call it as the graph. After an error it runs the nodes that need no failed one, and then raises.

    A graph has no `finally`. The nodes that leave a `torch.func` transform or autocast are among those that follow,
    and without them all later code of this thread would run inside it.
    """

    def __call__(self, *inputs: Tensor) -> Any:
        self._errors: list[BaseException] = []
        results = self.run(*inputs)
        if self._errors:
            raise self._errors[0]
        return results

    def run_node(self, node: fx.Node) -> Any:
        if not any(self.env[x] is _FAILED for x in node.all_input_nodes):
            try:
                return self.evaluate(node)
            except BaseException as error:
                self._errors.append(error)
        return _FAILED

    def evaluate(self, node: fx.Node) -> Any:
        return super().run_node(node)


class _WithNewton(fx.Interpreter):
    """Runs the Newton loop between the `iterate` and `root` nodes, for steps on which the kernel has converged."""

    def run_node(self, node: fx.Node) -> Any:
        if node.target is torch.ops.torchrough.iterate:
            return self.env[node.all_input_nodes[0]]
        if node.target is not torch.ops.torchrough.root:
            return super().run_node(node)
        iterate, update = node.all_input_nodes
        for _ in range(MOST_ITERATIONS):
            root = self.env[iterate] = self.env[iterate] - self.env[update]
            if not (self.env[update].abs() > torch.finfo(root.dtype).eps ** STALL_EXPONENT * root.abs()).any():
                break  # convergence is quadratic, so the remaining error is negligible
            inner = iterate
            while (inner := inner.next) is not node:
                self.env[inner] = super().run_node(inner)
        return root
