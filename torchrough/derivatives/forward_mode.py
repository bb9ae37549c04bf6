"""Forward-mode Jacobian-vector products, for the few fields that reverse mode cannot differentiate."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .interception import Interception
from .transforms import outside_inference_mode

# All threads share one forward-mode level, so only one may use it at a time.
_lock = threading.RLock()
_lock_holders: list[int] = []
_ANY_TENSOR = torch.zeros((), device="cpu")


def forward_product(
    function: Callable[..., tuple[Tensor, ...]], point: tuple[Tensor, ...], *direction: Tensor
) -> Tensor:
    interception = Interception()
    with _lock, outside_inference_mode():
        _lock_holders.append(threading.get_ident())
        try:
            tangent = torch.func.jvp(lambda *args: interception.run(function, *args)[0], point, direction)[1]
        finally:
            _lock_holders.pop()
    if any(not operation.is_view for operation in interception.unseen):
        raise RuntimeError("Forward mode skips TorchScript.")
    return tangent


def inside_forward_mode() -> bool:
    """Whether forward mode is active, other than through another thread's `forward_product`."""
    return _lock_holders[:1] in ([], [threading.get_ident()]) and _has_dual_level()


def _has_dual_level() -> bool:
    return forward_ad.unpack_dual(_ANY_TENSOR).primal is not _ANY_TENSOR  # inside a dual level, the primal is a view
