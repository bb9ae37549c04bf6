"""What each torch operation does to a dependence on the state. One that is not listed counts as not smooth."""

import enum
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch


class Kind(enum.Enum):
    """A class of operations."""

    METADATA = enum.auto()  # reads no values
    POINTWISE = enum.auto()  # smooth, and keeps each entry in its place
    MIXING = enum.auto()  # smooth, and may move or combine entries
    OTHER = enum.auto()


def _names(*lines: str) -> frozenset[str]:
    return frozenset(" ".join(lines).split())


_METADATA = _names(
    "shape size dim ndim ndimension numel nelement len dtype device layout requires_grad requires_grad_ is_leaf",
    "is_cuda is_cpu is_sparse is_nested is_floating_point is_complex is_contiguous is_inference stride",
    "element_size get_device grad_fn hash result_type",
)
# These are smooth only away from a pole or a root, which `intervals.py` must rule out.
SINGULAR = _names("div reciprocal sqrt rsqrt log log2 log10 log1p pow")
RESHAPING = _names(
    "view view_as reshape reshape_as flatten unflatten ravel squeeze unsqueeze expand expand_as broadcast_to",
    "contiguous clone to type type_as float double cpu cuda as_tensor positive",
)
# None of these may drop a NaN in its backward pass, as `sinc` does, because `spreads_along` propagates NaN.
_POINTWISE = (SINGULAR | RESHAPING) | _names(
    "add sub rsub mul neg square addcmul lerp exp exp2 expm1 sin cos atan sinh cosh tanh asinh erf erfc ndtr",
    "sigmoid log_sigmoid logaddexp softplus softsign silu mish gelu elu celu tanhshrink where masked_fill",
)
_MIXING = _names(
    "getitem setitem iter copy fill zero cat concat concatenate stack hstack vstack column_stack split chunk unbind",
    "tensor_split split_with_sizes narrow select index_select gather t T mT transpose swapaxes permute movedim flip",
    "roll repeat tile repeat_interleave pad diag diag_embed diagonal tril triu sum mean var cumsum diff logsumexp",
    "linear bilinear matmul mm bmm mv dot outer addmm baddbmm einsum tensordot cross kron conv1d conv2d conv3d",
    "conv_transpose1d conv_transpose2d avg_pool1d avg_pool2d softmax log_softmax glu gru_cell lstm_cell",
    "complex real imag conj resolve_conj view_as_real view_as_complex",
    "layer_norm group_norm rms_norm instance_norm batch_norm",
)
# Discontinuous functions with real values.
JUMPING = _names(
    "floor ceil trunc fix round frac remainder mod rmod fmod floor_divide floordiv rfloordiv sign sgn copysign",
    "heaviside threshold hardshrink grid_sample",
)
# The shapes of their results depend on the values of their inputs.
SHAPED_BY_VALUES = _names("nonzero argwhere masked_select unique unique_consecutive bincount")
_ONLY_SHAPE_OF_OTHERS = _names("to type_as view_as reshape_as expand_as")
_SYNONYMS = {
    "multiply": "mul",
    "subtract": "sub",
    "negative": "neg",
    "divide": "div",
    "true_divide": "div",
    "truediv": "div",
    "arctan": "atan",
    "arcsinh": "asinh",
    "expit": "sigmoid",
}
_REFLECTED = _names("__radd__ __rsub__ __rmul__ __rdiv__ __rtruediv__ __rpow__ __rmatmul__")
_AUGMENTED = _names("__iadd__ __isub__ __imul__ __idiv__ __itruediv__ __ipow__ __iand__ __ior__ __ixor__")
# For each layer with optional dropout: the (position, name, default) of its probability and its training flag.
_DROPOUT_ARGUMENTS = {
    "scaled_dot_product_attention": ((4, "dropout_p", 0), None),
    "multi_head_attention_forward": ((10, "dropout_p", 0), (13, "training", True)),
    **dict.fromkeys(("lstm", "gru", "rnn_tanh", "rnn_relu"), ((5, "dropout", 0), (6, "train", True))),
}


@dataclass(frozen=True)
class Operation:
    """A torch function, as `DependenceTracker` needs to know it."""

    name: str
    kind: Kind
    reflected: bool  # its two operands come in reverse order, as in `1 / y`
    in_place: bool
    read: slice  # the positional arguments whose values it reads
    may_draw: bool  # whether it may draw random numbers

    def draws(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        if "dropout" in self.name:
            training = kwargs.get("train", argument(args, kwargs, 2, "training", True))
            return bool(training and argument(args, kwargs, 1, "p", 0.5))
        return all(argument(args, kwargs, *where) for where in _DROPOUT_ARGUMENTS.get(self.name, ()) if where)

    def is_smooth_with(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        """Whether these options leave a listed operation smooth."""
        match self.name:
            case "elu":
                return bool(argument(args, kwargs, 1, "alpha", 1) == 1)
            case "softplus":
                return bool(argument(args, kwargs, 2, "threshold", 20) >= 20)
            # Normalising very few values is a jump, softened only by `eps`.
            case "layer_norm" | "rms_norm":
                return torch.Size(argument(args, kwargs, 1, "normalized_shape", ())).numel() > 3
            case "group_norm":
                return bool(args[0].shape[1:].numel() > 3 * argument(args, kwargs, 1, "num_groups", 1))
            case "instance_norm":
                return bool(args[0].shape[2:].numel() > 3)
        return True


def argument(args: tuple[Any, ...], kwargs: dict[str, Any], place: int, name: str, default: object) -> Any:
    return args[place] if place < len(args) else kwargs.get(name, default)


@lru_cache(maxsize=4096)
def operation_of(func: object) -> Operation:
    spelled = getattr(func, "__name__", "")
    if spelled == "__get__":  # a property
        spelled = getattr(getattr(func, "__self__", None), "__name__", "")
    reflected, augmented = spelled in _REFLECTED, spelled in _AUGMENTED
    name = spelled.strip("_")[reflected or augmented :].removeprefix("special_")
    name = _SYNONYMS.get(name, name)
    in_place = augmented or spelled == "__setitem__" or (spelled.endswith("_") and not spelled.endswith("__"))
    if name in _METADATA:
        kind = Kind.METADATA
    elif name in _POINTWISE or "dropout" in name:
        kind = Kind.POINTWISE
    else:
        kind = Kind.MIXING if name in _MIXING else Kind.OTHER
    makes_new = name.endswith("_like") or name.startswith("new_")
    read = slice(1, None) if makes_new else slice(1) if name in _ONLY_SHAPE_OF_OTHERS else slice(None)
    may_draw = "dropout" in name or name in _DROPOUT_ARGUMENTS or name == "gumbel_softmax" or _is_seeded(spelled)
    return Operation(name, kind, reflected, in_place, read, may_draw)


def _is_seeded(spelled: str) -> bool:
    packet: Any = getattr(torch.ops.aten, spelled.split(".")[0], None)
    if not hasattr(packet, "overloads"):
        return False
    return any(torch.Tag.nondeterministic_seeded in getattr(packet, name).tags for name in packet.overloads())
