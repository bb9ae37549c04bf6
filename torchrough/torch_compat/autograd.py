"""The insides of autograd's graph and engine."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node

from .names import UnsupportedTorch, optional, required

# The number that this thread's next node of the graph will get.
next_node: Callable[[], int] = required("torch.autograd:_get_sequence_nr")
_top_hooks = optional("torch._C:_autograd._top_saved_tensors_default_hooks")
_Product = optional("torch._C:_functions.MulBackward0")
_keeps_graph = optional("torch._C:_autograd._get_current_graph_task_keep_graph")


def node_number(node: Node) -> int:
    return int(node._sequence_nr())


def saved_tensor_hooks() -> tuple[Callable[..., Any], ...] | None:
    """The innermost, as inside `torch.utils.checkpoint`; or None. Mistaking them makes the checkpoint raise."""
    return _top_hooks and _top_hooks(True)


def backward_keeps_graph() -> bool:
    """In a backward pass: whether another may follow."""
    return _keeps_graph is None or bool(_keeps_graph())


def gradient_hooks(tensor: Tensor) -> dict[int, Any]:
    return tensor._backward_hooks or {}


def version_of(tensor: Tensor) -> object:
    """A value that changes with each write. Where torch keeps no count, it changes every time."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", object())


def saves_tensors(kind: type) -> bool:
    """For the class of one of torch's own nodes. If not even a product shows what it saves, any node may."""
    return bool(_saved_names(kind)) or not _saved_names(_Product)


def saved_tensors_of(node: Node) -> list[Any]:
    """The node's `SavedTensor`s, on which hooks can be registered."""
    found = (getattr(node, name) for name in _saved_names(type(node)))
    return [saved for each in found for saved in (each if isinstance(each, tuple) else (each,)) if saved is not None]


@functools.lru_cache(maxsize=1024)
def _saved_names(kind: type | None) -> list[str]:
    return [key for key in dir(kind) if key.startswith("_raw_saved")]


class Normalisation(NamedTuple):
    """What the backward pass of a fused normalisation layer saved. `weight` broadcasts against `x`."""

    x: Tensor
    inverse_deviation: Tensor
    weight: Tensor | None
    dims: list[int]


def normalisation_behind(node: Any) -> Normalisation | None:
    """If `node` differentiates the backward pass of a layer norm, or of a batch norm in training."""
    layer, batch = _normalisation_nodes()
    if node.name() == layer:
        dims = list(range(-len(node._saved_normalized_shape), 0))
        return Normalisation(node._saved_input, node._saved_rstd, node._saved_weight, dims)
    if node.name() != batch or not node._saved_train:
        return None
    x, weight = node._saved_input, node._saved_weight
    spread = (..., *[None] * (x.ndim - 2))
    weight = None if weight is None else weight[spread]
    return Normalisation(x, node._saved_save_invstd[spread], weight, [0, *range(2, x.ndim)])


@functools.cache
def _normalisation_nodes() -> list[str]:
    """Their names, read from small graphs, so that a new name cannot pass unnoticed."""

    def build() -> list[Any]:
        x = torch.eye(2, dtype=torch.float32, device="cpu", requires_grad=True)
        layers = torch.layer_norm(x, (2,)), torch.nn.functional.batch_norm(x, None, None, training=True)
        return [torch.autograd.grad(y, x, x, create_graph=True)[0].grad_fn for y in layers]

    with ThreadPoolExecutor(1) as pool:  # a new thread is in none of the caller's modes
        nodes = pool.submit(build).result()
    if not (hasattr(nodes[0], "_saved_rstd") and hasattr(nodes[1], "_saved_save_invstd")):
        raise UnsupportedTorch("differentiates normalisation layers in an unknown way")
    return [node.name() for node in nodes]
