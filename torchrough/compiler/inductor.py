"""Compiles a graph with Inductor. All uses of Inductor's private API are here."""

import os
import struct
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import NotImplementedType
from typing import Any

import torch
import torch._functorch.config
import torch._inductor.config
from torch import Tensor, fx
from torch._guards import TracingContext, tracing
from torch._inductor import codecache, cpp_builder, ir, utils
from torch._inductor.choices import InductorChoices
from torch._inductor.compile_fx import compile_fx
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files
from torch._inductor.decomposition import select_decomp_table
from torch._inductor.inductor_prims import force_stride_order
from torch._inductor.scheduler import BaseSchedulerNode, Scheduler
from torch._inductor.virtualized import V
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv

from ..random_state import keeping_random_state
from .observer import wrapped
from .refusals import logger

aten, prims = torch.ops.aten, torch.ops.prims
_COSTLY = {"tanh", "sigmoid", "exp", "log", "log1p", "erf", "sin", "cos"}
_WAIT = "torchrough is compiling with Inductor, which can take a minute. The step misses the kernel, because %s."
_WRITES = {"select_scatter", "slice_scatter"}


class _StoreCostlyValues(CustomGraphPass):
    """Stores values that Inductor would inline.

    Inside the strided product g dx an activation is not vectorised. A chain of writes such as `x[0] += 1` reads each
    result twice, so inlining it takes exponential time.
    """

    def __call__(self, graph: fx.Graph) -> None:
        for node in list(graph.nodes):
            name = getattr(getattr(node.target, "overloadpacket", None), "__name__", None)
            if name in _COSTLY and node.meta["val"].ndim > 1 and node.meta["val"].shape[-1] >= 16:
                _pass_through(node, force_stride_order, node.meta["val"].stride())
            elif name in _WRITES and len(node.users) > 1:
                # `force_stride_order` does not store a tensor that has one entry.
                _pass_through(node, torch.ops._inductor_test.realize.default)

    def uuid(self) -> bytes:
        return get_hash_for_files((__file__,))


def _pass_through(node: fx.Node, operation: Callable[..., Tensor], *args: fx.node.Argument) -> None:
    users = list(node.users)
    with node.graph.inserting_after(node):
        stored = node.graph.call_function(operation, (node, *args))
    stored.meta = dict(node.meta)
    for user in users:
        user.replace_input_with(node, stored)


_INDUCTOR = {
    "size_asserts": False,
    "alignment_asserts": False,
    "joint_graph_constant_folding": False,  # it folds 0 × NaN to 0
    "post_grad_custom_post_pass": _StoreCostlyValues(),
    "fallback_random": True,  # on the CPU, Inductor's own generator is slower than torch's
}


def compile_graph(graph: fx.GraphModule, inputs: Sequence[Tensor], why: str) -> Callable[..., Any]:
    """The compiled function does not check its inputs, which must have exactly these shapes and strides."""
    if inputs[0].is_cpu:
        cpp_builder.get_cpp_compiler()  # fail early if there is no compiler, since the retry below would not help
    # Python prints a logged warning by default, and a filter cannot turn it into an error.
    logger.getChild("inductor").warning(_WAIT, why)
    with (
        wrapped(codecache.CppCodeCache, "_load_library", _load_unless_truncated),
        V.set_choices_handler(_NoScatterFusion()),
        torch._functorch.config.patch(donated_buffer=False),  # donated buffers rule out `retain_graph`
    ):
        try:
            return _compiled(graph, inputs)
        except Exception:  # a damaged cache can make Inductor raise anything
            logger.debug("Inductor failed, and tries again with an empty cache.", exc_info=True)
        with utils.fresh_cache(dir=tempfile.gettempdir()):
            return _compiled(graph, inputs)


def _compiled(graph: fx.GraphModule, inputs: Sequence[Tensor]) -> Callable[..., Any]:
    # Forward mode in a field makes zeros that have no memory, which a fused kernel would read and crash on.
    table: dict[Any, Any] = {**select_decomp_table(), aten._efficientzerotensor.default: torch.zeros}
    table |= {aten.erf.default: _erf, aten.expm1.default: _expm1}
    # The trial run must not change a buffer. Only a contiguous tensor keeps its strides when cloned.
    copies = [(x.clone() if x.is_contiguous() else x).detach().requires_grad_(x.requires_grad) for x in inputs]
    context = TracingContext(FakeTensorMode(shape_env=ShapeEnv()))
    # A step makes many small calls, which are slow from Python. But on a GPU the C++ wrapper needs the maker's toolkit.
    settings = _INDUCTOR | {"cpp_wrapper": inputs[0].is_cpu}
    with torch._inductor.config.patch(settings), keeping_random_state(inputs[0].device):
        with tracing(context):
            run: Any = compile_fx(graph, list(inputs), decompositions=table, ignore_shape_env=True)
        # The first backward pass builds its kernels, and decides whether later ones may keep the graph.
        if (total := torch.stack(states := run(*copies)).sum()).requires_grad:
            _mark_nothing_donated(states)
            total.backward(retain_graph=True)
    # What gets no gradient stays out of autograd's graph, as it does eagerly.
    unused = {place for place, x in enumerate(copies) if place and x.requires_grad and x.is_leaf and x.grad is None}
    return (lambda *args: run(*(x.detach() if i in unused else x for i, x in enumerate(args)))) if unused else run


def _mark_nothing_donated(states: Sequence[Tensor]) -> None:
    """After a mask, torch builds the backward graph early, and reads its unset donation list as non-empty."""
    for state in states:
        metadata = getattr(getattr(state.grad_fn, "_forward_cls", None), "metadata", None)
        if metadata is not None and metadata.bw_donated_idxs is None:
            metadata.bw_donated_idxs = []


class _NoScatterFusion(InductorChoices):
    """Inductor can fuse a scatter, such as the gradient of `y[:, order]`, with a loop that reads it too early."""

    @staticmethod
    def can_fuse(
        scheduler: Scheduler, node1: BaseSchedulerNode, node2: BaseSchedulerNode, shared_data_score: int
    ) -> bool:
        loops = (getattr(node.node, "data", None) for group in (node1, node2) for node in group.get_nodes())
        has_scatter = any(isinstance(loop, ir.Scatter) for loop in loops)
        return not has_scatter and InductorChoices.can_fuse(scheduler, node1, node2, shared_data_score)


# Inductor's own erf and expm1 lose all precision near zero.
def _erf(x: Tensor) -> Tensor | NotImplementedType:
    if x.dtype != torch.float32:
        return NotImplemented
    z = x * x
    series = 1.1283791670955126 * x * (1 - z / 3 * (1 - 0.3 * z * (1 - 5 / 21 * z * (1 - 7 / 36 * z))))
    return torch.where(x.abs() < 0.25, series, 1 - torch.erfc(x))


def _expm1(x: Tensor) -> Tensor:
    half = torch.tanh(x / 2)
    return torch.where(x.abs() < 1, 2 * half / (1 - half), x.exp() - 1)


def _load_unless_truncated(load: Callable[..., Any], *args: Any) -> Any:
    """Load a cached library, or delete it so that it is rebuilt. Loading a truncated one can crash the process."""
    with open(path := args[-2], "rb") as file:
        header, size = file.read(64), os.fstat(file.fileno()).st_size
    if header[:6] == b"\x7fELF\x02\x01" and len(header) == 64:
        sections, section_size, count = struct.unpack_from("<Q10xHH", header, 0x28)
        is_whole = sections + section_size * count <= size
    else:
        is_whole = len(header) == 64
    try:
        if not is_whole:
            raise OSError(f"The library {path} is truncated.")
        return load(*args)
    except (OSError, ImportError):
        with suppress(OSError):
            os.remove(path)
        raise
