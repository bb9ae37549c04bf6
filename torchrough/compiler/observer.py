"""What Dynamo meets while it traces a step, and does not keep. This file alone changes how Dynamo works."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, fx
from torch._dynamo import source, utils
from torch._dynamo.symbolic_convert import InliningInstructionTranslator
from torch._dynamo.variables import TensorVariable, builder, builtin, functions
from torch._guards import TracingContext
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..checks import is_library
from ..derivatives.transforms import unwrapped
from .lookups import twin_of
from .refusals import Refusal


@dataclass
class Effects:
    """What one node of the graph does besides computing its value, and the modes that it runs in."""

    grad_enabled: bool
    autocast: bool
    draws: bool = False
    written: set[int] = field(default_factory=set)  # storages


class Methods:
    """The methods that a trace went through. Dynamo checks an object's class, but not that it is still the same."""

    def __init__(self) -> None:
        self._attributes: dict[tuple[type, str], Any] = {}  # None where a class has yet to override a method
        self._code: dict[FunctionType, Any] = {}  # which IPython's autoreload swaps

    def add(self, owner: type, function: FunctionType) -> None:
        for depth, base in enumerate(owner.__mro__, start=1):
            for name, value in vars(base).items():
                if _function_in(value) is function:
                    self._attributes |= {(cls, name): vars(cls).get(name) for cls in owner.__mro__[:depth]}
                    self._code[function] = function.__code__

    def changed(self) -> bool:
        replaced = [key for key, value in self._attributes.items() if key[0].__dict__.get(key[1]) is not value]
        return bool(replaced or [function for function, code in self._code.items() if function.__code__ is not code])


def _function_in(attribute: Any) -> FunctionType | None:
    if isinstance(attribute, classmethod | staticmethod | property):
        attribute = attribute.fget if isinstance(attribute, property) else attribute.__func__
    return attribute if isinstance(attribute, FunctionType) else None


class Observer:
    """Inside `watching`, it notes `Effects` and `Methods`, and lets Dynamo trace lookups and `requires_grad = `.

    Its `refusal` is the first thing that Dynamo traced with another meaning than it has in Python.
    """

    def __init__(self) -> None:
        self.methods = Methods()
        self.refusal: Refusal | None = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        # Other threads trace under the same lock, and so never meet these wrappers.
        with torch._dynamo.convert_frame.compile_lock, ExitStack() as stack:
            stack.enter_context(wrapped(utils, "run_node", self._run_node))
            stack.enter_context(wrapped(InliningInstructionTranslator, "__init__", self._inline))
            stack.enter_context(wrapped(InliningInstructionTranslator, "get_globals_source_and_value", _find_global))
            stack.enter_context(wrapped(functions.WrapperUserFunctionVariable, "call_function", self._call_wrapper))
            stack.enter_context(wrapped(TensorVariable, "_method_register_hook", self._register_hook))
            if setter := getattr(builtin, "SetAttrBuiltinVariable", None):
                stack.enter_context(wrapped(setter, "_call_setattr", self._set_attribute))
            yield

    def _refuse(self, cause: str) -> None:
        self.refusal = self.refusal or Refusal(cause, TracingContext.extract_stack())

    def _call_wrapper(self, call: Callable[..., Any], wrapper: Any, *args: Any, **kwargs: Any) -> Any:
        if hasattr(cached := wrapper.wrapper_obj, "cache_info"):  # Dynamo would compute it anew at each call
            code = getattr(inspect.unwrap(cached), "__code__", None)
            if code is None or not is_library(code.co_filename):
                self._refuse("it calls a cached function. Call that outside the field")
        return call(wrapper, *args, **kwargs)

    def _register_hook(self, register: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._refuse("it registers a hook on a tensor. Change the gradient in an `autograd.Function`")
        return register(*args, **kwargs)

    def _run_node(self, run: Callable[..., Any], tracer: Any, node: fx.Node, args: Any, kwargs: Any, *rest: Any) -> Any:
        called = getattr(Tensor, str(node.target), None) if node.op == "call_method" else node.target
        if node.op in ("call_function", "call_method") and (twin := twin_of(called, tuple(args), kwargs)):
            node.op, node.target = "call_function", twin
        effects = Effects(torch.is_grad_enabled(), torch._C._is_any_autocast_enabled())
        node.meta["effects"], node.meta["user_stack"] = effects, TracingContext.extract_stack()
        if isinstance(node.target, torch._ops.HigherOrderOperator):  # they refuse dispatch modes
            effects.written = storages_of((args, kwargs))
            return run(tracer, node, args, kwargs, *rest)
        with _NotingEffects(effects):
            result = run(tracer, node, args, kwargs, *rest)
        effects.written &= storages_of((args, kwargs))
        return result

    def _inline(self, init: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        init(*args, **kwargs)
        frame = args[0]
        if not frame.output.random_calls:  # Dynamo draws them once a call, which is once a solve
            cause = "it draws from Python's `random`. Use `torch.rand` or the like"
            frame.output.random_calls = _Draws(lambda: self._refuse(cause))
        function = getattr(getattr(frame, "funcvar", None), "fn", None)
        if isinstance(function, FunctionType):
            first = frame.symbolic_locals.get(next(iter(function.__code__.co_varnames), ""))
            for owner in _classes_of(first):
                self.methods.add(owner, function)

    def _set_attribute(self, set_attribute: Callable[..., Any], setter: Any, tx: Any, *args: Any) -> Any:
        target, name, value = args
        if target.is_tensor() and name.is_python_constant() and name.as_python_constant() == "requires_grad":
            return target.call_method(tx, "requires_grad_", [value], {})
        return set_attribute(setter, tx, *args)


def _find_global(find: Callable[..., Any], frame: Any, name: str) -> Any:
    """Dynamo reads globals from the module that they name. Under `runpy` or IPython's `%run`, that holds others."""
    scope = frame.f_globals
    if getattr(sys.modules.get(scope.get("__name__")), "__dict__", None) is scope:
        return find(frame, name)
    place = source.GlobalSource(frame.output.install_global_by_id("___unnamed_scope", scope))
    return scope, builder.VariableBuilder(frame, place)(scope), source.DictGetItemSource(place, name)


def _classes_of(variable: Any) -> list[type]:
    """Those whose method may have this first argument: `self`, `cls`, or a decorator's `*args`."""
    if (peek := getattr(type(variable), "peek_type", None)) and not variable.is_realized():
        value = variable.peek_value()
        return [value if inspect.isclass(value) else peek(variable)]
    with suppress(AttributeError, NotImplementedError):
        if (kind := variable.python_type()) is tuple:
            return _classes_of(next(iter(variable.items), None))
        return [variable.value if issubclass(kind, type) else kind]
    return []


class _Draws(list[Any]):
    """Dynamo's list of draws from Python's `random`, which reports each as it is made."""

    def __init__(self, report: Callable[[], None]) -> None:
        super().__init__()
        self._report = report

    def append(self, draw: Any) -> None:
        self._report()
        super().append(draw)


class _NotingEffects(TorchDispatchMode):
    def __init__(self, effects: Effects) -> None:
        super().__init__()
        self._effects = effects

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self._effects.draws |= torch.Tag.nondeterministic_seeded in func.tags
        given = dict(zip((argument.name for argument in func._schema.arguments), args, strict=False)) | kwargs
        for argument in func._schema.arguments:
            # The schema of `batch_norm` does not say that it writes.
            if (argument.alias_info and argument.alias_info.is_write) or argument.name.startswith("running_"):
                self._effects.written |= storages_of(given.get(argument.name))
        return func(*args, **kwargs)


def example_of(node: fx.Node) -> Any:
    """Dynamo's stand-in for the node's value."""
    return node.meta.get("example_value")


def stack_of(node: fx.Node) -> Any:
    """The frames from which the node was traced."""
    return node.meta.get("user_stack", ())


def storages_of(values: Any) -> set[int]:
    tensors = (unwrapped(leaf) for leaf in tree_leaves(values) if isinstance(leaf, Tensor))
    return {tensor.untyped_storage()._cdata for tensor in tensors if tensor.layout is torch.strided}


@contextmanager
def wrapped(owner: Any, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """`wrapper` gets the original function, and then its arguments."""
    original = inspect.getattr_static(owner, name)
    function = getattr(original, "__func__", original)

    def replacement(*args: Any, **kwargs: Any) -> Any:
        return wrapper(function, *args, **kwargs)

    setattr(owner, name, classmethod(replacement) if isinstance(original, classmethod) else replacement)
    try:
        yield
    finally:
        setattr(owner, name, original)
