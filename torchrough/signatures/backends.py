"""The lift of a batch of polygons (paths, points, channels), by a compiled library wherever that can serve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..derivatives.forward_mode import inside_forward_mode
from ..derivatives.transforms import Undifferentiable
from ..limits import MAX_BRANCHED_CHANNELS, check_limit
from ..torch_compat.functorch import inside_transform, is_batched_by_autograd
from ..untraced import untraced
from .chen import chen_signature
from .lyndon import log_signature_of

Routine = Callable[[Tensor], Tensor]
_NO_SECOND_DERIVATIVE = "The Itô lift has first derivatives in reverse mode only. Detach the path, or drop `ito=True`."


class _Compiled(torch.autograd.Function):
    """A library's routine, which has a first derivative alone. Any further one comes from its `plain` twin."""

    @staticmethod
    def forward(routine: Routine, plain: Routine | None, points: Tensor) -> Tensor:
        return routine(_contiguous_copy(points)).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Routine, Routine | None, Tensor], output: Tensor) -> None:
        ctx.routine, ctx.plain, points = inputs
        ctx.save_for_backward(points)

    @staticmethod
    @untraced
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, None, Tensor]:
        def pull_back(points: Tensor, grad: Tensor) -> Tensor:
            with torch.enable_grad():
                points = _contiguous_copy(points).requires_grad_()
                return torch.autograd.grad(ctx.routine(points), points, _contiguous_copy(grad))[0]

        (points,), keeps_graph = ctx.saved_tensors, torch.is_grad_enabled()
        if ctx.plain is None or not (keeps_graph or inside_forward_mode() or is_batched_by_autograd(grads[0])):
            return None, None, Undifferentiable.apply(pull_back, _NO_SECOND_DERIVATIVE, points, *grads)
        with torch.enable_grad():
            points = points.view_as(points)  # a node of its own, so that the derivative stops here
            return None, None, torch.autograd.grad(ctx.plain(points), points, grads, create_graph=keeps_graph)[0]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        raise RuntimeError(_NO_SECOND_DERIVATIVE)

    @staticmethod
    def vmap(
        info: object, in_dims: tuple[None, None, int], routine: Routine, plain: Routine | None, points: Tensor
    ) -> tuple[Tensor, int]:
        return torch.stack([_Compiled.apply(routine, plain, row) for row in points.unbind(in_dims[2])]), 0


def geometric_lift(backend: str, depth: int, log: bool) -> Callable[[Tensor, Tensor, Tensor | None], Tensor]:
    """The signature or its logarithm, as a function of points, durations and any areas of the segments."""

    def lift(points: Tensor, durations: Tensor, areas: Tensor | None) -> Tensor:
        if areas is None:
            return BACKENDS[backend](points, depth, log)
        values, channels = chen_signature(points, areas, depth), points.shape[-1]
        routine, plain = (partial(each, channels=channels, depth=depth) for each in (_logarithm, log_signature_of))
        return _by_pysiglib(routine, plain, values) if log else values

    return lift


def plain_lift(points: Tensor, depth: int, log: bool) -> Tensor:
    values = chen_signature(points, None, depth)
    return log_signature_of(values, points.shape[-1], depth) if log else values


def pysiglib_lift(points: Tensor, depth: int, log: bool) -> Tensor:
    def routine(path: Tensor) -> Tensor:
        from pysiglib import torch_api

        values = torch_api.sig(path, depth, n_jobs=torch.get_num_threads())
        return _logarithm(values, path.shape[-1], depth) if log else values

    return _by_pysiglib(routine, partial(plain_lift, depth=depth, log=log), points)


def _logarithm(signature: Tensor, channels: int, depth: int) -> Tensor:
    from pysiglib import torch_api

    torch_api.prepare_log_sig(channels, depth, method=2, device=signature.device.type)
    return torch_api.sig_to_log_sig(signature, channels, depth, method=2, n_jobs=torch.get_num_threads())


def pysiglib_branched(points: Tensor, depth: int, plain: Routine | None, correction: Tensor | None = None) -> Tensor:
    check_limit("channels in a branched lift", points.shape[-1], MAX_BRANCHED_CHANNELS, "Lift fewer at a time.")

    def routine(path: Tensor) -> Tensor:
        from pysiglib import torch_api

        torch_api.prepare_branched_sig(path.shape[-1], depth, device=path.device.type)
        extra = None if correction is None else _contiguous_copy(correction.to(path))
        return torch_api.branched_sig(path, depth, correction=extra, n_jobs=torch.get_num_threads())

    if plain is not None:
        return _by_pysiglib(routine, plain, points)
    return _Compiled.apply(routine, None, points if pysiglib_serves(points.device) else points.cpu()).to(points.device)


def signatory_lift(points: Tensor, depth: int, log: bool) -> Tensor:
    try:
        import signatory
    except ImportError as error:
        raise ImportError(
            f'backend="signatory" needs signatory ({error}). Build it with `pip install wheel setuptools && '
            "pip install --no-build-isolation --no-deps signatory==1.2.6.1.9.0`."
        ) from None

    def routine(path: Tensor) -> Tensor:
        return signatory.logsignature(path, depth, mode="brackets") if log else signatory.signature(path, depth)

    return _compiled_or_plain(routine, partial(plain_lift, depth=depth, log=log), points)


BACKENDS = {"pysiglib": pysiglib_lift, "signatory": signatory_lift}


def pysiglib_serves(device: torch.device) -> bool:
    """pysiglib runs on CUDA only with its plugin, and on no other accelerator. Its library may also fail to load."""
    try:
        import pysiglib
    except (ImportError, OSError):
        return False
    return device.type == "cpu" or (device.type == "cuda" and pysiglib.BUILT_WITH_CUDA)


def _by_pysiglib(routine: Routine, plain: Routine, points: Tensor) -> Tensor:
    return _compiled_or_plain(routine, plain, points) if pysiglib_serves(points.device) else plain(points)


def _compiled_or_plain(routine: Routine, plain: Routine, points: Tensor) -> Tensor:
    return plain(points) if inside_transform() or inside_forward_mode() else _Compiled.apply(routine, plain, points)


def _contiguous_copy(tensor: Tensor) -> Tensor:
    # pysiglib warns on views and on strided input.
    return tensor.detach().clone(memory_format=torch.contiguous_format)
