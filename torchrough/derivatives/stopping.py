"""Takes gradients with respect to the user's tensors without running their hooks or entering their history."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from torch import Tensor

from ..torch_compat.autograd import gradient_hooks


@contextmanager
def stop_gradients_at(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Stop gradients at these tensors. Otherwise, if one was computed from another, its gradient would count twice.

    Their hooks and `retain_grad` are suspended, because the outer backward pass gives them the full gradient.
    """

    def blocker(output: int) -> Callable[[tuple[Tensor | None, ...]], tuple[Tensor | None, ...]]:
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
