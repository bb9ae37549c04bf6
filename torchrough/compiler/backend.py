"""Everything that depends on the insides of Dynamo and Inductor."""

import operator
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import torch
import torch._dynamo.config
import torch._inductor.config
from torch import Tensor, fx
from torch._decomp import core_aten_decompositions, get_decompositions
from torch._dynamo.symbolic_convert import InstructionTranslator
from torch._guards import TracingContext, tracing
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files
from torch._inductor.inductor_prims import force_stride_order
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import ShapeEnv

from ..derivatives.rewrites import REWRITES

aten = torch.ops.aten

# The role of each input of a step's graph: the state, the interval's three times, the control, then constants.
STATE, CONTROL, CONSTANT = 0, 4, 5

# Guards are checked once a solve and not once a block, so a long list of traced equations costs nothing.
# Nor do the guards that Dynamo skips by default, without which a changed field could run as it was.
_DYNAMO = {
    "recompile_limit": 2**30,
    "accumulated_recompile_limit": 2**30,
    "skip_nnmodule_hook_guards": False,
    "skip_no_tensor_aliasing_guards_on_parameters": False,
    "skip_tensor_guards_with_matching_dict_tags": False,
}
_INTO_SUMS = (aten.addmm, aten.mean, aten.linalg_vector_norm, aten._softmax)
_COSTLY = {"tanh", "sigmoid", "exp", "log", "log1p", "erf", "sin", "cos"}


class _StoreCostlyValues(CustomGraphPass):
    """Give each activation its own contiguous loop. Inlined into the strided product g dx, it is not vectorised."""

    def __call__(self, graph: fx.Graph) -> None:
        for node in list(graph.nodes):
            name = getattr(getattr(node.target, "overloadpacket", None), "__name__", None)
            if name in _COSTLY and node.meta["val"].ndim > 1 and node.meta["val"].shape[-1] >= 16:
                users = list(node.users)
                with graph.inserting_after(node):
                    stored = graph.call_function(force_stride_order, (node, node.meta["val"].stride()))
                stored.meta = dict(node.meta)
                for user in users:
                    user.replace_input_with(node, stored)

    def uuid(self) -> bytes:
        return get_hash_for_files((__file__,))


_INDUCTOR = {
    "size_asserts": False,
    "alignment_asserts": False,
    "post_grad_custom_post_pass": _StoreCostlyValues(),
    "cpp_wrapper": True,  # a step is many small calls, which Python would make slowly
}


@dataclass
class Trace:
    """The graph of one step, valid while Dynamo's guards hold, and what has been compiled from it."""

    graph: fx.GraphModule
    built: dict[Any, Any] = field(default_factory=dict)


class _Traced(threading.local):
    latest: tuple[Trace, tuple[Tensor, ...]]


_traced = _Traced()


def _record(graph: fx.GraphModule, example_inputs: Sequence[Tensor]) -> Callable[..., Any]:
    """A Dynamo back end that runs nothing, and only notes which graph applies, and on which tensors."""
    if len(graph.graph.output_node().args[0]) != 1:  # type: ignore[arg-type]
        raise RuntimeError("the field stores a tensor that it computes, as `spectral_norm` does: move that out of it")
    if InstructionTranslator.current_tx().output.random_calls:  # Dynamo draws them once a call, which is once a solve
        raise RuntimeError("the field draws from Python's `random`: use `torch.rand` or the like")
    trace = Trace(_rewritten(graph))

    def note(*inputs: Tensor) -> tuple[Tensor]:
        _traced.latest = trace, inputs
        return (inputs[0],)

    return note


def _rewritten(graph: fx.GraphModule) -> fx.GraphModule:
    """With `REWRITES` applied to the parts that `torch.func` differentiates, as in an eager step."""
    depth, grad_enabled = 0, True
    for node in graph.graph.nodes:
        name = str(getattr(node.target, "__name__", node.target))
        depth += (name == "_grad_increment_nesting") - (name == "_grad_decrement_nesting")
        grad_enabled = bool(node.args[0]) if name == "_set_grad_enabled" else grad_enabled or name.endswith("_nesting")
        if depth and not grad_enabled and not name.startswith(("_", "set_")):
            raise RuntimeError("the step differentiates a part of the field that runs under `no_grad`")
        called = getattr(Tensor, node.target, None) if node.op == "call_method" else node.target
        rewrite = REWRITES.get(torch.pow if called is operator.pow else called)
        if depth and rewrite and node.op in ("call_function", "call_method"):
            node.op, node.target = "call_function", rewrite
    graph.recompile()
    return graph


def _call(function: Callable[..., Tensor], *args: Any) -> Tensor:
    return function(*args)


_traced_call = torch.compile(_call, backend=_record, fullgraph=True, dynamic=False)


def trace(function: Callable[..., Tensor], *args: Any) -> tuple[Trace, tuple[Tensor, ...]]:
    """The graph of `function(*args)` as things stand, and its inputs: arguments, parameters and the like."""
    if torch.nn.modules.module._has_any_global_hook():
        raise RuntimeError("a hook is registered on all modules, which Dynamo can miss")
    vars(_traced).clear()
    with _settings(torch._dynamo.config, _DYNAMO):
        _traced_call(function, *args)
    if "latest" not in vars(_traced):
        raise RuntimeError("torch.compile is switched off")
    return vars(_traced).pop("latest")


def as_aten(graph: fx.GraphModule, inputs: Sequence[Tensor]) -> fx.GraphModule:
    """The same function in ATen operations without mutation, each marked with its shape."""
    traced = make_fx(graph, tracing_mode="fake", _allow_non_fake_inputs=True)(*inputs)
    table = {**core_aten_decompositions(), **get_decompositions(_INTO_SUMS)}
    functional = make_fx(torch.func.functionalize(traced), table, "fake", _allow_non_fake_inputs=True)(*inputs)
    functional.graph.eliminate_dead_code()  # a Jacobian-vector product leaves a reverse pass that nothing reads
    return functional


def compile_graph(graph: fx.GraphModule, inputs: Sequence[Tensor]) -> Callable[..., Any]:
    """The result checks nothing: it must get inputs of exactly these shapes and strides."""
    from torch._inductor.compile_fx import compile_fx
    from torch._inductor.decomposition import select_decomp_table

    # Forward mode in a field makes zeros that have no memory, which a fused kernel would read and crash on.
    table: dict[Any, Any] = {**select_decomp_table(), aten._efficientzerotensor.default: torch.zeros}
    # The trial run must not change a buffer. Only a contiguous tensor keeps its strides when cloned.
    copies = [(x.clone() if x.is_contiguous() else x).detach().requires_grad_(x.requires_grad) for x in inputs]
    context = TracingContext(FakeTensorMode(shape_env=ShapeEnv()))
    with _settings(torch._inductor.config, _INDUCTOR), torch.random.fork_rng(devices=[]):
        with tracing(context):
            run: Any = compile_fx(graph, list(inputs), decompositions=table, ignore_shape_env=True)
        # The first backward pass builds its kernels, and decides whether later ones may keep the graph.
        if (total := torch.stack(run(*copies)).sum()).requires_grad:
            total.backward(retain_graph=True)
    return run


def root_cause(error: BaseException) -> BaseException:
    inner = getattr(error, "inner_exception", None)
    return error if inner is None else root_cause(inner)


def _settings(config: Any, values: dict[str, Any]) -> AbstractContextManager[Any]:
    """An option that this torch lacks is left out, as it then lacks what the option controls."""
    return config.patch({name: value for name, value in values.items() if name in config._config})
