"""The Jacobian-vector product by forward mode, for the few fields that reverse mode cannot follow."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .interception import Interception
from .transforms import outside_inference_mode

# Forward mode has one level for all threads, so they take turns.
_turn = threading.RLock()
_threads_in_turn: list[int] = []
_ANY_TENSOR = torch.zeros((), device="cpu")


def forward_product(
    function: Callable[..., tuple[Tensor, ...]], point: tuple[Tensor, ...], *direction: Tensor
) -> Tensor:
    interception = Interception()
    with _turn, outside_inference_mode():
        _threads_in_turn.append(threading.get_ident())
        try:
            tangent = torch.func.jvp(lambda *args: interception.run(function, *args)[0], point, direction)[1]
        finally:
            _threads_in_turn.pop()
    if any(not operation.is_view for operation in interception.unseen):
        raise RuntimeError("Forward mode skips TorchScript.")
    return tangent


def inside_forward_mode() -> bool:
    """Whether it is on, for another reason than another thread's `forward_product`."""
    return _threads_in_turn[:1] in ([], [threading.get_ident()]) and _has_dual_level()


def _has_dual_level() -> bool:
    return forward_ad.unpack_dual(_ANY_TENSOR).primal is not _ANY_TENSOR  # inside a level it is a view
