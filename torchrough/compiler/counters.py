"""Handles a field's side effects. Call counters are updated for all steps, and any other side effect is refused."""

import operator
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, fx

from .observer import example_of, stack_of, storages_of
from .refusals import Refusal

if TYPE_CHECKING:
    from torch._dynamo.side_effects import SideEffects

_Variable = Any  # a Dynamo `VariableTracker`, whose attributes depend on its subclass and on the version of torch

_ADDS = (operator.add, operator.iadd, "add", "add_")
_MISSING = object()


class IntegersMutated(Exception):
    """The step changes integers, which Dynamo treated as constants. `sources` are patterns for their names."""

    def __init__(self, sources: list[str]) -> None:
        self.sources = ",".join(sources)


class Counters:
    """The graph inputs that are only incremented. `remove_from` drops the increments and all outputs but the first."""

    def __init__(self, graph: fx.Graph) -> None:
        inputs, output = graph.find_nodes(op="placeholder"), graph.output_node()
        self._places = {node: place for place, node in enumerate(inputs) if _is_only_incremented(node, output)}
        self.origins = {node: node for node in self._places}
        self._sums: list[tuple[fx.Node, fx.Node, Any, Any]] = []
        for node in graph.nodes:
            if node.target in _ADDS and node.args[0] in self.origins:
                self.origins[node] = self.origins[node.args[0]]
                self._sums.append((node, node.args[0], node.target, node.args[1]))
        self._results = list(output.args[0][1:])  # type: ignore[arg-type, index]

    def __bool__(self) -> bool:
        return bool(self._sums)

    def remove_from(self, graph: fx.Graph) -> None:
        output = graph.output_node()
        output.args = (output.args[0][:1],)  # type: ignore[index]
        for node, *_ in reversed(self._sums):
            graph.erase_node(node)

    def check_unread(self, inputs: Sequence[object]) -> None:
        """Refuse a counter that is read through a view. The graph does not show that two inputs share memory."""
        for node, *_ in self._sums:
            read = [x for place, x in enumerate(inputs) if place not in self._places.values()]
            if storages_of(inputs[self._places[self.origins[node]]]) & storages_of(read):
                cause = "it reads its counter through a view. Give the counter a tensor of its own"
                raise Refusal(cause, stack_of(node))

    def after(self, steps: int, inputs: Sequence[Any]) -> list[Any]:
        """The values that the removed outputs would have after `steps` runs of the graph."""
        if not self._sums and not self._results:
            return []
        values = {node: inputs[place] for node, place in self._places.items()}
        for node, before, add, number in self._sums:
            add = getattr(Tensor, add) if isinstance(add, str) else add
            values[node] = add(values[before], steps * number) if steps else values[before]
        return [values[node] for node in self._results]


def _is_only_incremented(node: fx.Node, output: fx.Node) -> bool:
    return all(
        (user is output and node is not output.args[0][0])  # type: ignore[index]
        or (
            user.target in _ADDS
            and isinstance(user.args[-1], int | float)
            and not user.kwargs
            and _is_only_incremented(user, output)
        )
        for user in node.users
    )


def check_side_effects(output: Any, counters: Counters, may_retrace: bool) -> None:
    """Refuse side effects other than counting, before Dynamo applies any. `output` is its `OutputGraph`."""
    effects, integers = output.side_effects, []
    objects = {id(effects.id_to_variable.get(id(value))): value for value in effects.keepalive}
    for variable in effects._get_modified_vars():
        if type(variable.mutation_type).__name__.endswith("New"):  # a new object can only be reached through an old one
            continue
        stack = [*getattr(effects, "mutation_user_stacks", {}).get(variable, [()])][-1]
        for pattern, old, new in _writes(effects, variable, objects.get(id(variable))):
            if _is_unchanged(old, new):
                continue
            origin = counters.origins.get(new.as_proxy().node) if hasattr(new, "proxy") else None
            if origin is not None and not output.shape_env.guards and _is_input(origin, old):
                continue
            if may_retrace and new is not None and new.is_python_constant() and type(new.as_python_constant()) is int:
                name = variable.source.name  # a method in torch 2.9
                integers.append(re.sub(r"\\ |,", ".", re.escape(name() if callable(name) else name) + pattern))
            elif isinstance(getattr(new, "proxy", None), fx.Proxy) and isinstance(example_of(new.proxy.node), Tensor):
                fix = "Compute that outside the field, or for a weight use `torch.nn.utils.parametrizations`"
                raise Refusal(f"it stores a tensor that it computes. {fix}", stack)
            else:
                fix = "Do that outside the field. Only a counter that the field never reads is kept up"
                raise Refusal(f"it changes a Python value. {fix}", stack)
    if integers:
        raise IntegersMutated(integers)


def _writes(effects: "SideEffects", variable: _Variable, value: object) -> Iterator[tuple[str, object, _Variable]]:
    """For each attribute or item of `value` that may be written: a name suffix pattern, its old and its new value."""
    stores = effects.store_attr_mutations.get(variable, {})
    for name, new in stores.items():
        yield rf"(\.{name}|\.__dict__\['{name}'\])?$", getattr(value, name, _MISSING), new
    items = getattr(variable, "items", None)
    if isinstance(value, list) and isinstance(items, list) and len(items) == len(value):
        yield from ((r"\[", old, new) for old, new in zip(value, items, strict=True))
    elif isinstance(value, dict) and isinstance(items, dict) and len(items) == len(value):
        yield from ((r"\[", value.get(getattr(key.vt, "value", None), _MISSING), new) for key, new in items.items())
    elif not stores or isinstance(value, list | dict | set):
        yield "", _MISSING, None


def _is_input(node: fx.Node, value: object) -> bool:
    return isinstance(example_of(node), torch.SymInt) or (
        "grapharg" in node.meta and node.meta["grapharg"].example is value
    )


def _is_unchanged(old: object, new: _Variable) -> bool:
    if new is None:
        return False
    if hasattr(type(new), "peek_value") and not new.is_realized():
        return bool(new.peek_value() is old)
    if isinstance(old, Tensor):
        return hasattr(new, "proxy") and _is_input(new.proxy.node, old)
    value = getattr(new, "value", None if old is not None else _MISSING)
    return value is old or (type(value) is type(old) and isinstance(old, int | float | str) and value == old)
