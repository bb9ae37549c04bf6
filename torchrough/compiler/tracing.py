"""One step as a graph, by Dynamo. Traces are kept under the recording of the field that they were made from."""

import threading
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import torch
import torch._dynamo.config
from torch import Tensor, fx
from torch._C._dynamo.eval_frame import set_eval_frame
from torch._dynamo.eval_frame import TorchPatcher
from torch._dynamo.exc import BackendCompilerFailed
from torch._dynamo.guards import CheckFunctionManager
from torch._dynamo.symbolic_convert import InstructionTranslator
from torch._subclasses import FakeTensorMode
from torch.distributions import Distribution

from ..loops.eager import EagerLoop
from ..random_state import keeping_random_state
from ..torch_compat.names import UnsupportedTorch
from .counters import Counters, IntegersMutated, check_side_effects
from .folding import Folding
from .graph import HOOK, match_eager_semantics, written_inputs, written_storages
from .methods import Methods
from .observer import Observer, stack_of
from .refusals import Refusal

MOST_TRACES = 64  # each holds about half a megabyte
_SETTINGS = {
    "recompile_limit": 2**30,
    "accumulated_recompile_limit": 2**30,
    "capture_scalar_outputs": True,
    "suppress_errors": False,
}
# Without one of these, a step is refused or found more slowly, or a change is noticed by the recording alone.
_OPTIONAL_SETTINGS = {
    "trace_autograd_ops": True,
    "enable_trace_load_build_class": True,
    "record_runtime_overhead": False,
    "computed_lazy_constant_max_nodes": 0,  # or the sum in a counter stays out of the graph
    "skip_nnmodule_hook_guards": False,
    "skip_no_tensor_aliasing_guards_on_parameters": False,
    "skip_tensor_guards_with_matching_dict_tags": False,
    "skip_guards_on_constant_func_defaults": False,
}

Arguments = tuple[EagerLoop, tuple[Tensor, ...], Tensor, Tensor]
Inputs = tuple[Any, ...]  # of a graph: the arguments, parameters and the like


@dataclass
class Trace:
    """The graph of one step, and what has been compiled from it."""

    graph: fx.GraphModule
    methods: Methods
    folding: Folding
    counters: Counters
    written: list[int]  # the inputs that a step writes into
    built: dict[Hashable, Any] = field(default_factory=dict)


class _Call(threading.local):
    steps = 0  # that the field's counters advance by
    since: Inputs | None = None  # the inputs from which they count, if not the present ones
    found: tuple[Trace, Inputs] | None = None
    observer: Observer
    may_retrace = True


_call = _Call()


class Tracer:
    """The traces of one recording. Dynamo's guards choose among them, as by the method and the grad mode.

    Dynamo keeps its traces with a function's code, so each tracer has a copy of its own.
    """

    def __init__(self) -> None:
        self._step = FunctionType(_step.__code__.replace(), dict(globals()))
        checks = Distribution._validate_args
        try:
            self._traced_step = torch.compile(self._step, backend=_record, fullgraph=True, dynamic=False)
        finally:
            # A first `torch.compile` turns off the checks of `torch.distributions` for good. Leave that to the user's.
            if checks:
                Distribution.set_default_validate_args(True)
                TorchPatcher.patch.cache_clear()
        self.count = 0
        self._finalizers: list[weakref.finalize[Any, Any]] = []

    def trace(self, arguments: Arguments, steps: int = 0, since: Inputs | None = None) -> tuple[Trace, Inputs]:
        """The graph of a step as things stand, and its inputs.

        The field's counters advance as they would in so many `steps`, from their values in `since` if that is given.
        """
        if torch.nn.modules.module._has_any_global_hook():
            raise Refusal("a hook is registered on all modules, which Dynamo can miss. Register it on single modules.")
        _call.steps, _call.since, _call.found = steps, since, None
        checks, Distribution._validate_args = Distribution._validate_args, False  # they branch on values
        try:
            self._step_if_traced(arguments)
            if _call.found is None:
                _call.since = None
                self._trace_anew(arguments)
            found = _call.found
        finally:
            Distribution._validate_args, _call.since, _call.found = checks, None, None
        if found is None:
            raise Refusal("torch.compile is switched off.")
        return found

    def forget(self) -> None:
        torch._dynamo.eval_frame.remove_from_cache(self._step)
        while self._finalizers:
            self._finalizers.pop().detach()
        FakeTensorMode.cache_clear()  # it has entries for each shape
        self.count = 0

    def _step_if_traced(self, arguments: Arguments) -> None:
        """As under `torch._dynamo.run`, whose wrapper costs as much as the guards."""
        callback = set_eval_frame(False)
        try:
            self._step(*arguments)
        finally:
            set_eval_frame(callback)

    def _trace_anew(self, arguments: Arguments) -> None:
        _make_room(self)
        self.count += 1
        before = _finalizers()
        try:
            self._trace_with(arguments, counters="")
        except BackendCompilerFailed as error:
            if not isinstance(integers := error.inner_exception, IntegersMutated):
                raise
            self._trace_with(arguments, integers.sources)
        self._finalizers += filter(_invalidates_guards, _finalizers() - before)

    def _trace_with(self, arguments: Arguments, counters: str) -> None:
        _call.observer, _call.may_retrace = Observer(), not counters
        config = torch._dynamo.config
        with (
            config.patch(_SETTINGS | {name: on for name, on in _OPTIONAL_SETTINGS.items() if hasattr(config, name)}),
            torch.compiler.config.patch(dynamic_sources=counters),  # type: ignore[attr-defined]
            _call.observer.observing(),
            keeping_random_state(torch.device("cpu")),  # as Dynamo does, but so that other threads' seeds know of it
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "The .grad attribute")  # Dynamo hides it too late for an error filter
            warnings.filterwarnings("ignore", "Dynamo ")  # of calls that the observer folds, or that are refused
            try:
                self._traced_step(*arguments)
            except Exception as error:
                vars(error).setdefault("failed_at", _call.observer.failed_at)
                raise _call.observer.refusal or error from None


_tracers: OrderedDict[Hashable, Tracer] = OrderedDict()  # the least recently used first


def tracer_for(key: Hashable) -> Tracer:
    if (tracer := _tracers.get(key)) is None:
        tracer = _tracers[key] = Tracer()
    _tracers.move_to_end(key)
    return tracer


def _make_room(current: Tracer) -> None:
    while sum(tracer.count for tracer in _tracers.values()) >= MOST_TRACES:
        if (oldest := next((key for key, tracer in _tracers.items() if tracer is not current), None)) is None:
            current.forget()
        else:
            _tracers.pop(oldest).forget()


def _finalizers() -> "set[weakref.finalize[Any, Any]]":
    return set(getattr(weakref.finalize, "_registry", {}).copy())


def _invalidates_guards(finalizer: "weakref.finalize[Any, Any]") -> bool:
    """Dynamo hangs these on classes and functions, which then keep the guards of a trace alive for good."""
    callback = getattr((finalizer.peek() or (None, None))[1], "func", None)
    return isinstance(getattr(callback, "__self__", None), CheckFunctionManager)


def _step(eager: EagerLoop, times: tuple[Tensor, ...], y: Tensor, control: Tensor) -> Tensor | None:
    if not torch.compiler.is_dynamo_compiling():
        return None
    # Dynamo lets a field call `requires_grad_` on no input, and lets no result of that out. `_record` undoes `detach`.
    # It would follow a branch on the value of a float64 input and guard on that, though time moves from step to step.
    return eager.step(tuple([t.detach() for t in times]), y.clone(), control.clone()).detach()


def _record(graph: fx.GraphModule, example_inputs: Sequence[Any]) -> Callable[..., Any]:
    """A Dynamo back end that runs no step, and only notes which graph applies, and on which tensors."""
    output = InstructionTranslator.current_tx().output
    if _call.observer.refusal is not None:
        raise _call.observer.refusal
    if output.random_calls:  # Dynamo draws them once a call, which is once a solve
        raise Refusal("it draws from Python's `random`. Use `torch.rand` or the like", _stack_of_draw(graph))
    if output.side_effects.tensor_hooks:
        raise Refusal(HOOK)
    written, counters = written_inputs(graph), Counters(graph.graph)
    match_eager_semantics(graph)
    if written and output.shape_env.guards:  # they are checked once a solve
        raise Refusal("it branches on a tensor's value, and writes into a tensor. Choose with `torch.where`.")
    if written_storages(graph) & _call.observer.folding.read:
        raise Refusal("it writes into an array from which Python chooses. Do that outside the field.")
    check_side_effects(output, counters, _call.may_retrace)
    counters.remove_from(graph.graph)
    (detached,) = graph.graph.output_node().all_input_nodes
    if "effects" not in detached.meta:
        raise UnsupportedTorch("does not show the operations that it traces")
    detached.replace_all_uses_with(detached.all_input_nodes[0])
    graph.graph.erase_node(detached)
    graph.recompile()
    trace = Trace(graph, _call.observer.methods, _call.observer.folding, counters, written)

    def note(*inputs: Any) -> tuple[Any, ...]:
        counters.check_unread(inputs)
        _call.found = trace, inputs
        return None, *counters.after(_call.steps, _call.since or inputs)

    return note


def _stack_of_draw(graph: fx.GraphModule) -> Any:
    """That of the first operation on a number from `random`."""
    draws = (node for node in graph.graph.find_nodes(op="placeholder") if "random_value" in node.name)
    return next((stack_of(user) for node in draws for user in node.users), ())
