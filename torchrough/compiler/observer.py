"""Records the side effects that Dynamo sees while tracing a step but discards. Only this file patches its tracer."""

import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from traceback import FrameSummary
from typing import Any

import torch
from torch import Tensor, fx
from torch._dynamo import source, symbolic_convert, utils
from torch._dynamo.variables import builder, builtin, functions
from torch._guards import TracingContext
from torch.utils._pytree import tree_leaves

from ..checks import is_library
from ..derivatives.transforms import StorageKey, storage_of
from ..torch_compat.dispatch import DispatchMode, Operator, written_arguments
from ..torch_compat.functorch import inside_vjp
from ..torch_compat.names import is_tested_version
from .folding import Folding, NotConstant, with_object_arrays
from .lookups import traceable_replacement
from .methods import Methods
from .refusals import Refusal

_Internal = Any  # a variable or a frame of Dynamo's, whose private classes differ between versions of torch


@dataclass
class Effects:
    """What one node of the graph does besides computing its value, and the modes that it runs in."""

    grad_enabled: bool
    autocast: bool
    is_differentiated: bool  # by `torch.func`
    computes: bool = False  # false for the bookkeeping nodes of autograd and `torch.func`
    draws: bool = False
    written: set[StorageKey] = field(default_factory=set)


class Observer:
    """Inside `observing`, it records `Effects`, and lets Dynamo trace lookups and assignments to `requires_grad`.

    Its `refusal` is the first operation whose traced behaviour differs from its behaviour in Python.
    """

    def __init__(self) -> None:
        self.methods = Methods()
        self.folding = Folding()
        self.refusal: Refusal | None = None
        self.failed_at: Sequence[FrameSummary] = ()  # the innermost call that raised, as not every error says

    @contextmanager
    def observing(self) -> Iterator[None]:
        # Other threads trace under the same lock, so they never see these patches.
        with torch._dynamo.convert_frame.compile_lock, ExitStack() as stack:
            stack.enter_context(wrapped(utils, "run_node", self._run_node))
            stack.enter_context(wrapped(functions.WrapperUserFunctionVariable, "call_function", self._call_wrapper))
            stack.enter_context(wrapped(symbolic_convert.InstructionTranslatorBase, "call_function", self._call))
            stack.enter_context(wrapped(builder.VariableBuilder, "_wrap", with_object_arrays))
            frame = symbolic_convert.InliningInstructionTranslator
            stack.enter_context(wrapped(frame, "get_globals_source_and_value", _find_global))
            stack.callback(getattr(functions, "_spec_cache", {}).clear)  # it keeps default arguments alive
            # Later versions of torch do the rest themselves.
            if not is_tested_version() or torch.__version__ < "2.16":
                stack.enter_context(wrapped(frame, "__init__", self._inline))
            if hasattr(setter := getattr(builtin, "SetAttrBuiltinVariable", None), "_call_setattr"):
                stack.enter_context(wrapped(setter, "_call_setattr", self._set_attribute))
            yield

    def _refuse(self, cause: str) -> None:
        self.refusal = self.refusal or Refusal(cause, TracingContext.extract_stack())

    def _call(self, call: Callable[..., Any], frame: _Internal, callee: _Internal, args: list, kwargs: dict) -> object:
        self.failed_at = ()
        try:
            if (folded := self.folding.if_pure(frame, callee, args, kwargs)) is not None:
                return frame.push(folded)
            return call(frame, callee, args, kwargs)
        except Exception:
            self.failed_at = self.failed_at or TracingContext.extract_stack()
            raise

    def _call_wrapper(
        self, call: Callable[..., Any], wrapper: _Internal, frame: object, args: list, kwargs: dict
    ) -> object:
        if hasattr(cached := wrapper.wrapper_obj, "cache_info"):  # Dynamo would bypass the cache
            code = getattr(inspect.unwrap(cached), "__code__", None)
            if code is None or not is_library(code.co_filename):
                try:
                    return self.folding.from_cache(frame, cached, [*wrapper.self_args(), *args], kwargs)
                except NotConstant:
                    self._refuse("it calls a cached function whose result may change. Call that outside the field")
        return call(wrapper, frame, args, kwargs)

    def _inline(self, init: Callable[..., None], frame: object, *args: object, **kwargs: object) -> None:
        init(frame, *args, **kwargs)
        self.methods.note_frame(frame)

    def _run_node(
        self,
        run: Callable[..., Any],
        tracer: object,
        node: fx.Node,
        args: Sequence[object],
        kwargs: dict,
        *rest: object,
    ) -> object:
        if node.op in ("call_function", "call_method") and (
            replacement := traceable_replacement(callee_of(node), tuple(args), kwargs)
        ):
            node.op, node.target = "call_function", replacement
        effects = Effects(torch.is_grad_enabled(), torch._C._is_any_autocast_enabled(), inside_vjp())
        node.meta["effects"], node.meta["user_stack"] = effects, TracingContext.extract_stack()
        if isinstance(node.target, torch._ops.HigherOrderOperator):  # these operators do not support dispatch modes
            effects.written = storages_of((args, kwargs))
            return run(tracer, node, args, kwargs, *rest)
        before = storages_of((args, kwargs))
        with _NotingEffects(effects):
            result = run(tracer, node, args, kwargs, *rest)
        if storages_of((args, kwargs)) != before:
            self._refuse("it replaces a tensor's storage. Write into it with `copy_`")
        effects.written &= before
        return result

    def _set_attribute(self, set_attribute: Callable[..., Any], setter: object, tx: object, *args: _Internal) -> object:
        target, name, value = args
        if target.is_tensor() and name.is_python_constant() and name.as_python_constant() == "requires_grad":
            return target.call_method(tx, "requires_grad_", [value], {})
        return set_attribute(setter, tx, *args)


def _find_global(find: Callable[..., Any], frame: _Internal, name: str) -> object:
    """Dynamo reads globals from the first module that it met under `__name__`: the wrong one after `runpy`."""
    scope = frame.f_globals
    if scope.get("__name__") in sys.modules and vars(symbolic_convert._import_module(scope["__name__"])) is scope:
        return find(frame, name)
    place = source.GlobalSource(frame.output.install_global_by_id("___unnamed_scope", scope))
    return scope, builder.VariableBuilder(frame, place)(scope), source.DictGetItemSource(place, name)


class _NotingEffects(DispatchMode):
    def __init__(self, effects: Effects) -> None:
        self._effects = effects

    def __torch_dispatch__(self, func: Operator, types: object, args: tuple = (), kwargs: dict | None = None) -> object:
        kwargs = kwargs or {}
        self._effects.computes |= func.namespace != "prim"  # `prim` operators only read metadata, such as the device
        self._effects.draws |= torch.Tag.nondeterministic_seeded in func.tags
        self._effects.written |= storages_of(written_arguments(func, args, kwargs))
        return func(*args, **kwargs)


def callee_of(node: fx.Node) -> Any:
    """The function that the node calls, which for a method is that of `Tensor`."""
    return getattr(Tensor, str(node.target), None) if node.op == "call_method" else node.target


def example_of(node: fx.Node) -> Any:
    """The fake tensor or other example value that Dynamo recorded for the node."""
    return node.meta.get("example_value")


def stack_of(node: fx.Node) -> Sequence[FrameSummary]:
    """The frames from which the node was traced."""
    return node.meta.get("user_stack", ())


def storages_of(values: object) -> set[StorageKey]:
    return {storage_of(leaf) for leaf in tree_leaves(values) if isinstance(leaf, Tensor)}


@contextmanager
def wrapped(owner: object, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Patch `owner.name` temporarily. `wrapper` is called with the original function, followed by its arguments."""
    original = inspect.getattr_static(owner, name)
    function = getattr(original, "__func__", original)

    def replacement(*args: object, **kwargs: object) -> object:
        return wrapper(function, *args, **kwargs)

    setattr(owner, name, classmethod(replacement) if isinstance(original, classmethod) else replacement)
    try:
        yield
    finally:
        setattr(owner, name, original)
