"""Gradients in tensors of the user's that leave their hooks and their history alone."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor

from ..torch_compat.autograd import gradient_hooks


@contextmanager
def stopping_at(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Let no gradient pass these tensors: if one was computed from another, it would count twice.

    Their hooks and `retain_grad` are off meanwhile, since the outer backward pass brings them the whole gradient.
    """

    def blocker(output: int) -> Callable[[tuple[Any, ...]], tuple[Any, ...]]:
        return lambda grads: (*grads[:output], None, *grads[output + 1 :])

    with ExitStack() as stack:
        for tensor in tensors:
            if tensor.grad_fn is not None:
                stack.enter_context(tensor.grad_fn.register_prehook(blocker(tensor.output_nr)))
            if hooks := gradient_hooks(tensor):
                stack.callback(hooks.update, hooks.copy())
                hooks.clear()
            if tensor.retains_grad:
                stack.callback(setattr, tensor, "grad", tensor.grad)
                tensor.grad = None
        yield
