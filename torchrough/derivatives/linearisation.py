"""A function's value and derivative at a point. All differentiation of users' fields goes through this module.

Reverse mode is used wherever it works, because forward mode is slow, skips TorchScript, and has one level that all
threads share.
"""

import abc
import itertools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import NoReturn

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ..torch_compat.autograd import next_node
from ..torch_compat.dispatch import Operator
from ..torch_compat.functorch import inside_transform
from .forward_mode import forward_product, inside_forward_mode
from .graph import autograd_on_this_thread, descendants, nodes_from, recent_nodes
from .interception import CopyingInferenceTensors, Interception
from .rewrites import mend_normalisation
from .transforms import outside_inference_mode

# Only the first result is differentiated. Any others are auxiliary outputs.
Function = Callable[..., tuple[Tensor, ...]]
_FEW_DIRECTIONS = 3
_serial_numbers = itertools.count()


class Linearisation(abc.ABC):
    """Products of a Jacobian with vectors. The products are themselves differentiable."""

    values: tuple[Tensor, ...]
    used_forward_mode = False

    def __init__(self, function: Function, point: tuple[Tensor, ...], interception: Interception | None) -> None:
        self._function, self._point, self._interception = function, point, interception

    @abc.abstractmethod
    def pull_back(self, cotangent: Tensor) -> tuple[Tensor, ...]:
        """The vector-Jacobian product, for each argument."""

    def push_forward(self) -> Callable[..., Tensor]:
        """The Jacobian-vector product, as a function of a direction for each argument."""
        if self._interception is None:
            return self._transposed()
        # Reverse mode skips a part under `no_grad`, and fails if a value that it saved is changed in place.
        forward = self._by_forward_mode
        try:
            reverse = self._transposed()
        except RuntimeError as error:
            return _with_fallback(forward, partial(_raise, error))
        return _with_fallback(forward, reverse) if self._interception.ran_without_grad else reverse

    @abc.abstractmethod
    def _transposed(self) -> Callable[..., Tensor]:
        """The double-backward trick: `pull_back` is linear, so its vector-Jacobian product is the pushforward."""

    def _by_forward_mode(self, *direction: Tensor) -> Tensor:
        product = forward_product(self._function, self._point, *direction)
        self.used_forward_mode = True
        return product


def _with_fallback(first: Callable[..., Tensor], second: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def push(*direction: Tensor) -> Tensor:
        with suppress(RuntimeError):
            return first(*direction)
        return second(*direction)

    return push


def _raise(error: Exception, *direction: Tensor) -> NoReturn:
    raise error


def linearise(
    function: Function, *point: Tensor, interception: Interception | None = None, after: Tensor | None = None
) -> Linearisation:
    """Linearise `function` at `point`. `after` is a tensor that it reads, whose history autograd should not search."""
    if is_dynamo_compiling():  # the compiler applies the rewrites to its graph
        return _ByTransform(function, point, None)
    if not inside_transform() and not torch.is_inference_mode_enabled():
        return _ByAutograd(function, point, interception or Interception(), after)
    try:
        return _ByTransform(function, point, interception or Interception())
    except RuntimeError:
        if inside_transform() or interception is not None:
            raise
        return _ByAutograd(function, point, CopyingInferenceTensors(), None)


def derivative_along(
    function: Callable[..., Tensor], point: tuple[Tensor, ...], direction: tuple[Tensor, ...]
) -> Tensor:
    """The Jacobian-vector product of `function`."""
    return linearise(lambda *args: (function(*args),), *point).push_forward()(*direction)


def map_directions(function: Callable[..., Tensor], *directions: Tensor) -> Tensor:
    """`function` on each row of `directions`, stacked."""
    try:
        return torch.func.vmap(function)(*directions)
    except RuntimeError:  # vmap fails on TorchScript and on in-place writes. The loop raises any real error again.
        return _one_by_one(function, directions)


def map_derivatives(function: Callable[..., Tensor], *directions: Tensor) -> Tensor:
    """`map_directions` for Jacobian products, where a loop is faster than `vmap` for a few rows."""
    if is_dynamo_compiling() or len(directions[0]) > _FEW_DIRECTIONS:
        return map_directions(function, *directions)
    return _one_by_one(function, directions)


def _one_by_one(function: Callable[..., Tensor], directions: Sequence[Tensor]) -> Tensor:
    return torch.stack([function(*row) for row in zip(*directions, strict=True)])


def temporary_leaf(x: Tensor, serial_number: int = -1) -> Tensor:
    """Make `x` require grad for an internal derivative, and mark it to tell it from the user's leaves."""
    x._serial_number = serial_number  # type: ignore[attr-defined]
    return x.requires_grad_()


def is_temporary(leaf: Tensor) -> bool:
    return hasattr(leaf, "_serial_number")


class _ByTransform(Linearisation):
    """Uses `torch.func` where plain autograd does not work: in a transform, in inference mode and in Dynamo."""

    def __init__(self, function: Function, point: tuple[Tensor, ...], interception: Interception | None) -> None:
        super().__init__(function, point, interception)

        def with_others(*args: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
            if interception is None:
                values = function(*args)
            else:
                values = interception.run(function, *args)
                _check_torchscript(interception.unseen, values[0])
            return values[0], values[1:]

        with _autograd_allowed():
            value, self._pull_back, others = torch.func.vjp(with_others, *point, has_aux=True)  # type: ignore[misc]
        self.values = (value, *others)

    def pull_back(self, cotangent: Tensor) -> tuple[Tensor, ...]:
        with _autograd_allowed():
            return self._pull_back(cotangent)

    def _transposed(self) -> Callable[..., Tensor]:
        with _autograd_allowed():
            transposed = torch.func.vjp(self._pull_back, torch.zeros_like(self.values[0]))[1]

        def push(*direction: Tensor) -> Tensor:
            with _autograd_allowed():
                return transposed(direction)[0]

        return push


def _check_torchscript(unseen: list[Operator], value: Tensor) -> None:
    """Inside `torch.func`, optimised TorchScript loses derivatives, and its fused normalisations cannot be fixed."""
    if unseen and (
        any("_norm" in operation.name() for operation in unseen)
        or any("DifferentiableGraph" in node.name() for node in nodes_from([value.grad_fn]))
    ):
        raise RuntimeError(
            "This method differentiates the field, and its TorchScript would lose derivatives inside `torch.func`. "
            "Use the plain Python function, or `torch.autograd`."
        )


def _autograd_allowed() -> AbstractContextManager[None]:
    return nullcontext() if is_dynamo_compiling() or not torch.is_inference_mode_enabled() else outside_inference_mode()


class _ByAutograd(Linearisation):
    """Uses `torch.autograd.grad`. The results require grad only if one of the caller's tensors does.

    To differentiate with respect to a leaf, autograd searches the whole graph, which would make a solve quadratic in
    its steps. So if a graph already exists, each variable is made a new node at its end.
    """

    def __init__(
        self, function: Function, point: tuple[Tensor, ...], interception: Interception, after: Tensor | None
    ) -> None:
        super().__init__(function, point, interception)
        self._serial_number, grad_enabled = next(_serial_numbers), torch.is_grad_enabled()
        with _autograd_allowed(), torch.enable_grad():
            history = [x for x in (*point, after) if x is not None and x.grad_fn is not None]
            self._inputs = [self._variable(x, grad_enabled, history) for x in point]
            outputs = interception.run(function, *self._inputs)
        self._output = outputs[0]
        self._tracked = grad_enabled and (any(x.requires_grad for x in point) or self._depend_on_outer_leaf(outputs))
        self.values = outputs if self._tracked or inside_forward_mode() else tuple(x.detach() for x in outputs)
        self._may_hold_fused_layers = bool(interception.unseen) or interception.missed_rewrites

    def pull_back(self, cotangent: Tensor) -> tuple[Tensor, ...]:
        return _gradients([self._output], self._inputs, [cotangent], self._keeps_graph([cotangent]))

    def _transposed(self) -> Callable[..., Tensor]:
        with _autograd_allowed(), torch.enable_grad(), autograd_on_this_thread():
            cotangent = self._output.view_as(self._output)
            first_node = next_node() if self._may_hold_fused_layers else 0
            pulled = _gradients([self._output], self._inputs, [cotangent], keep_graph=True)
        if self._may_hold_fused_layers:
            for node in descendants(cotangent.grad_fn, recent_nodes([x.grad_fn for x in pulled], first_node)):
                mend_normalisation(node)
        return lambda *direction: _gradients(pulled, [cotangent], direction, self._keeps_graph(direction))[0]

    def _keeps_graph(self, vectors: Sequence[Tensor]) -> bool:
        return torch.is_grad_enabled() and (self._tracked or any(vector.requires_grad for vector in vectors))

    def _variable(self, x: Tensor, grad_enabled: bool, history: list[Tensor]) -> Tensor:
        if grad_enabled and x.requires_grad:
            return x.view_as(x)  # a node of its own, so that the derivative stops here
        if history:
            return x + history[0][None][:0].sum()
        if inside_forward_mode():  # `detach` would drop the tangent
            return x + self._leaf(torch.zeros_like(x))
        return self._leaf(x.clone() if x.is_inference() else x.detach())

    def _leaf(self, x: Tensor) -> Tensor:
        return temporary_leaf(x, self._serial_number)

    def _depend_on_outer_leaf(self, outputs: Sequence[Tensor]) -> bool:
        """Whether `outputs` depend on a leaf that neither this linearisation nor a nested one created."""
        leaves = (node.variable for node in nodes_from([x.grad_fn for x in outputs]) if hasattr(node, "variable"))
        return any(
            getattr(leaf, "_serial_number", -1) < self._serial_number
            for leaf in itertools.chain((x for x in outputs if x.requires_grad and x.is_leaf), leaves)
        )


def _gradients(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], vectors: Sequence[Tensor], keep_graph: bool
) -> tuple[Tensor, ...]:
    """`torch.autograd.grad`, with zeros where there is no dependence."""
    pairs = [(output, vector) for output, vector in zip(outputs, vectors, strict=True) if output.requires_grad]
    if not pairs:
        return tuple(map(torch.zeros_like, inputs))
    outputs, vectors = zip(*pairs, strict=True)
    with _autograd_allowed():
        found = torch.autograd.grad(
            outputs, inputs, vectors, retain_graph=True, create_graph=keep_graph, allow_unused=True
        )
    return tuple(torch.zeros_like(x) if grad is None else grad for x, grad in zip(inputs, found, strict=True))
