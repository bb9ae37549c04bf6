"""Hoists the part of a step that does not read the state out of the loop, and computes it in plain PyTorch.

The step grid is known before the solve, so whatever a field looks up by time can be a table with a row for each step.
"""

import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves

from ..derivatives.transforms import StorageKey, shares_memory_with_numpy, storage_of
from .graph import written_storages
from .lookups import look_up
from .observer import example_of, stack_of, storages_of
from .refusals import Refusal

# The role of each input of a traced step: the state, the control, the interval's times, then constants.
# An interval has three times, six numbers with `stop` or `project`, and 28 for a group of Chebyshev stages.
STATE, CONTROL, TIME, CONSTANT = 0, 1, 2, 30
_NO_TIMES = (None,) * (CONSTANT - TIME)
_SCALARS = (torch.SymInt, torch.SymFloat, torch.SymBool)
_READS = operator.getitem, torch.ops.aten.sym_size.int, torch.ops.aten.sym_storage_offset.default


class SplitStep:
    """A traced step as `body(y, *rows, *constants)`, with the prelude that computes the rows and the constants.

    The rows of a step are its control, its interval, and what it looks up by time. A backward pass gets copies of the
    user's tensors: it reads some that eager autograd would not, and NumPy can change them without autograd's notice.

    Args:
        all_of_time: Tabulate every value that depends only on time, not just those that need integers or Python.
    """

    def __init__(self, traced: fx.GraphModule, roles: Sequence[int], dtype: torch.dtype, all_of_time: bool) -> None:
        self._traced, self._dtype = traced, dtype
        self._can_vmap: bool | None = None
        self._roles = dict(zip(traced.graph.find_nodes(op="placeholder"), roles, strict=True))
        self._time_dependent = {node for node, role in self._roles.items() if TIME <= role < CONSTANT}
        given_values = [example_of(node) for node, role in self._roles.items() if role >= CONSTANT]
        self._written = written_storages(traced)
        self._to_copy = storages_of(given_values) - self._written if torch.is_grad_enabled() else set()
        self._hoisted = self._choose_hoisted(all_of_time)
        self._originals = self._find_originals()

        needed = self._needed_by_body()
        for node in needed:
            if node in self._time_dependent and _has_unknown_shape(node):
                fix = "Index with a tensor of fixed length, or weigh all rows with `torch.where`"
                raise Refusal(f"time decides the shape of a tensor that meets the state. {fix}", stack_of(node))
        frontier = list(dict.fromkeys(self._originals[node] for node in needed if node in self._hoisted))
        given = [node for node in needed if self._roles.get(node, 0) >= CONSTANT]
        tables = [node for node in frontier if node in self._time_dependent]
        constants = [*given, *(node for node in frontier if node not in self._time_dependent)]
        checks = [node for node in self._hoisted if not node.users and example_of(node) is None]
        self._tabulate = self._prelude(tables, checks) if tables or checks else None
        self._prepare = self._prelude(constants, [])
        self.body = self._body(needed, tables, constants)
        self.signature = len(needed), len(tables)
        self.values_in_row = _count_values([example_of(node) for node in tables])

    def inputs(self, intervals: Tensor, given: Sequence[object]) -> tuple[list[Tensor], list[Tensor]]:
        """The rows of these steps that follow the control, as tensors with the steps first, and the constants."""
        return [intervals, *self._tables(intervals, given)], list(self._prepare(*_NO_TIMES, *given))

    def _tables(self, intervals: Tensor, given: Sequence[object]) -> list[Tensor]:
        if (tabulate := self._tabulate) is None:
            return []
        given = [*_NO_TIMES[intervals.shape[1] :], *given]

        def all_at_once() -> list[Tensor]:
            return list(torch.func.vmap(lambda *times: tabulate(*times, *given))(*intervals.T.contiguous()))

        if self._can_vmap is None:
            with warnings.catch_warnings(record=True) as slow:
                warnings.simplefilter("always")
                try:
                    all_at_once()
                    self._can_vmap = not slow
                except (RuntimeError, ValueError, TypeError):  # the prelude reads a tensor's value into Python
                    self._can_vmap = False
        if self._can_vmap:
            return all_at_once()
        rows = [tabulate(*times, *given) for times in zip(*intervals.unbind(1), strict=True)]
        return [_stacked(column, intervals) for column in zip(*rows, strict=True)]

    def _choose_hoisted(self, all_of_time: bool) -> dict[fx.Node, None]:
        """The nodes that are worth hoisting out of the loop, in graph order."""
        pinned = _pinned(self._traced.graph, self._written)
        known = {node for node, role in self._roles.items() if role >= TIME and node not in pinned}
        literals: set[fx.Node] = set()
        ahead: dict[fx.Node, None] = {}
        for node in self._traced.graph.nodes:
            operands = node.all_input_nodes
            if node in pinned or node in self._roles or not all(x in known or x in literals for x in operands):
                continue
            if all(x in literals for x in operands):  # the compiler folds them
                literals.add(node)
                continue
            known.add(node)
            if timed := [x for x in operands if x in self._time_dependent]:
                self._time_dependent.add(node)
                worth = (all_of_time and not _is_view_or_expansion(node)) or any(map(self._needs_host, [node, *timed]))
                worth |= any(map(_has_unknown_shape, [node, *timed]))
            else:
                worth = not _is_view_or_expansion(node) or any(map(self._needs_host, operands))
            if worth or (node.target is operator.getitem and operands[0] in ahead and _is_tuple(operands[0])):
                ahead[node] = None
        return ahead

    def _needs_host(self, node: fx.Node) -> bool:
        if not isinstance(value := example_of(node), Tensor):
            return isinstance(value, _SCALARS)
        return value.dtype not in (self._dtype, torch.float32, torch.bool)

    def _find_originals(self) -> dict[fx.Node, fx.Node]:
        """Common subexpression elimination: map each node to the first equal one. Stages repeat work on the weights."""
        originals: dict[fx.Node, fx.Node] = {}
        firsts: dict[tuple[object, str, bool], fx.Node] = {}
        for node in self._traced.graph.nodes:
            arguments = fx.node.map_arg((node.args, node.kwargs), lambda x: originals[x])
            key = (node.target, repr(arguments), _grad_enabled(node))
            originals[node] = firsts.setdefault(key, node) if node in self._hoisted else node
        return originals

    def _needed_by_body(self) -> list[fx.Node]:
        """All nodes except those that only the prelude uses."""
        served = _ancestors(list(self._hoisted))
        needed: dict[fx.Node, None] = {}
        for node in reversed(self._traced.graph.nodes):
            is_read = any(user in needed and user not in self._hoisted for user in node.users)
            if is_read or (node not in served and node not in self._roles):
                needed[node] = None
        return list(reversed(needed))

    def _prelude(self, results: list[fx.Node], checks: list[fx.Node]) -> Callable[..., tuple[Any, ...]]:
        """A function from (*times, *given) to the values of `results`, which also runs `checks`."""
        graph = fx.Graph()
        count = max(CONSTANT, 1 + max(self._roles.values())) - TIME
        inputs = [graph.placeholder(f"input{place}") for place in range(count)]
        copies = {node: inputs[role - TIME] for node, role in self._roles.items() if role >= TIME}
        wanted = _ancestors([*results, *checks])
        for node in self._traced.graph.nodes:
            if node in wanted and node not in copies:

                def operand(x: fx.Node, user: fx.Node = node) -> fx.Node:
                    if _requires_grad(x):
                        return copies[x] if _grad_enabled(user) else graph.call_method("detach", (copies[x],))
                    may_be_saved = _requires_grad(user) and self._needs_copy(x)
                    return graph.call_function(_apart_from_numpy, (copies[x],)) if may_be_saved else copies[x]

                copies[node] = graph.node_copy(node, operand)
        outputs = [copies[node] for node in results]
        for place, node in enumerate(results):
            if node not in self._time_dependent and self._needs_copy(node):
                outputs[place] = graph.call_method("clone", (outputs[place],))
            if node not in self._roles and node not in self._time_dependent:
                outputs[place] = graph.call_function(_as_plain_tensor, (outputs[place], self._dtype))
        graph.output(tuple(outputs))
        return as_module(self._traced, graph).forward

    def _needs_copy(self, node: fx.Node) -> bool:
        return isinstance(value := example_of(node), Tensor) and storage_of(value) in self._to_copy

    def _body(self, needed: list[fx.Node], tables: list[fx.Node], constants: list[fx.Node]) -> fx.GraphModule:
        graph = fx.Graph()
        y, control, interval, *rest = (graph.placeholder(f"input{i}") for i in range(3 + len(tables) + len(constants)))
        copies = dict(zip([*tables, *constants], rest, strict=True))
        times = sorted(role for role in self._roles.values() if TIME <= role < CONSTANT)
        arguments = {STATE: y, CONTROL: control}
        arguments |= {role: graph.call_function(operator.getitem, (interval, role - TIME)) for role in times}
        for node in needed:
            if node in self._hoisted:
                copies[node] = copies[self._originals[node]]
            elif node not in copies:
                is_input = node in self._roles
                copies[node] = arguments[self._roles[node]] if is_input else graph.node_copy(node, copies.__getitem__)
                self._preserve_number_semantics(node, copies, graph)
        return as_module(self._traced, graph)

    def _preserve_number_semantics(self, node: fx.Node, copies: dict[fx.Node, fx.Node], graph: fx.Graph) -> None:
        """A Python number that has become a tensor must not change the dtype of a result."""
        if any(x in self._hoisted and isinstance(example_of(x), _SCALARS) for x in node.all_input_nodes):
            if node.target is torch.select:
                table, axis, row = copies[node].args
                copies[node].target, copies[node].args = _select, (table, axis, row)
            elif isinstance(value := example_of(node), Tensor):
                copies[node] = graph.call_method("to", (copies[node], value.dtype))


def as_module(root: fx.GraphModule, graph: fx.Graph) -> fx.GraphModule:
    for node in graph.nodes:
        node.meta = {}
    return fx.GraphModule(root, graph)


def _pinned(graph: fx.Graph, written: set[StorageKey]) -> set[fx.Node]:
    """The nodes that cannot be hoisted: they draw random numbers, are written to, or are internal to autograd."""
    effects = [node.meta["effects"] for node in graph.nodes if "effects" in node.meta]
    pinned = set[fx.Node]()
    inputs = [example_of(node) for node in graph.find_nodes(op="placeholder")]
    learnt = storages_of([x for x in inputs if isinstance(x, Tensor) and x.requires_grad])
    for node in graph.nodes:
        effect, is_written = node.meta.get("effects"), bool(storages_of(example_of(node)) & written)
        if is_written and node.target is look_up:
            raise Refusal("it writes into a row that it looks up. Clone the row first", stack_of(node))
        if effect and effect.written & learnt and not isinstance(node.target, torch._ops.HigherOrderOperator):
            raise Refusal("it writes into a tensor that is learnt. Do that outside the field", stack_of(node))
        if node.target == "requires_grad_":
            pinned |= {node, *node.all_input_nodes}
        elif node.target is torch.autograd.grad:
            variables = node.args[1] if len(node.args) > 1 else node.kwargs["inputs"]
            pinned |= {node, *tree_leaves(variables)}
        if node.op == "placeholder":
            is_free = True
        elif effect is None:  # a node that Dynamo inserted, such as a bounds check
            is_free = bool(node.all_input_nodes) and all(
                isinstance(example_of(x), _SCALARS) for x in node.all_input_nodes
            )
            is_free |= node.target in _READS
        else:
            is_internal = "functorch" in str(getattr(node.target, "__module__", ""))
            is_internal |= isinstance(node.target, torch._ops.HigherOrderOperator)
            is_free = not (is_internal or effect.draws or effect.written or effect.autocast != effects[0].autocast)
        if is_written or not is_free:
            pinned.add(node)
    return pinned


def _requires_grad(node: fx.Node) -> bool:
    return any(isinstance(x, Tensor) and x.requires_grad for x in tree_leaves(example_of(node)))


def _has_unknown_shape(node: fx.Node) -> bool:
    return any(isinstance(x, Tensor) and not isinstance(x.numel(), int) for x in tree_leaves(example_of(node)))


def _is_tuple(node: fx.Node) -> bool:
    return isinstance(example_of(node), tuple | list)


def _grad_enabled(node: fx.Node) -> bool:
    return bool(getattr(node.meta.get("effects"), "grad_enabled", True))


def _is_view_or_expansion(node: fx.Node) -> bool:
    """Whether it is a view, or larger than its operands together, and so is cheaper to compute than to store."""
    if not storages_of(value := example_of(node)):
        return False
    operands = [example_of(x) for x in node.all_input_nodes]
    return bool(storages_of(value) & storages_of(operands)) or _count_values(value) > _count_values(operands)


def _count_values(values: object) -> int:
    sizes = [leaf.numel() if isinstance(leaf, Tensor) else 1 for leaf in tree_leaves(values)]
    return sum(size if isinstance(size, int) else 2**62 for size in sizes)  # a data-dependent size counts as huge


def _ancestors(nodes: list[fx.Node]) -> set[fx.Node]:
    found, pending = set(nodes), list(nodes)
    while pending:
        new = set(pending.pop().all_input_nodes) - found
        found |= new
        pending += new
    return found


def _apart_from_numpy(tensor: Tensor) -> Tensor:
    return tensor.clone() if shares_memory_with_numpy(tensor) else tensor


def _as_plain_tensor(value: Tensor | float, dtype: torch.dtype) -> Tensor:
    if isinstance(value, Tensor):
        return value.contiguous()
    return torch.tensor(value, dtype=dtype if isinstance(value, float) else None, device="cpu")


def _stacked(column: Sequence[Any], intervals: Tensor) -> Tensor:
    if isinstance(column[0], Tensor):
        return torch.stack(list(column))
    is_real = any(isinstance(value, float) for value in column)
    return torch.tensor(column, dtype=intervals.dtype if is_real else None, device=intervals.device)


def _select(table: Tensor, axis: int, row: Tensor) -> Tensor:
    return look_up(table.movedim(axis, 0), row)
