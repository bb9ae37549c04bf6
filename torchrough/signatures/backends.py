"""The libraries that compute the lift of a batch of polygons (paths, points, channels)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..derivatives.transforms import Undifferentiable
from ..limits import MAX_BRANCHED_CHANNELS, check_limit
from ..untraced import untraced
from .with_areas import signature_with_areas

_NO_SECOND_DERIVATIVE = (
    "A lift has first derivatives in reverse mode only. Detach the path, or use a method that needs no lift."
)


class _NativeRoutine(torch.autograd.Function):
    """Wraps a compiled routine so that a second derivative raises an error. Otherwise it would silently be zero."""

    @staticmethod
    def forward(routine: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        return routine(_contiguous_copy(points)).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Callable[[Tensor], Tensor], Tensor], output: Tensor) -> None:
        ctx.routine = inputs[0]
        ctx.save_for_backward(inputs[1])

    @staticmethod
    @untraced
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, Tensor]:
        def pull_back(points: Tensor, grad: Tensor) -> Tensor:
            with torch.enable_grad():
                points = _contiguous_copy(points).requires_grad_()
                return torch.autograd.grad(ctx.routine(points), points, _contiguous_copy(grad))[0]

        return None, Undifferentiable.apply(pull_back, _NO_SECOND_DERIVATIVE, *ctx.saved_tensors, *grads)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        raise RuntimeError(_NO_SECOND_DERIVATIVE)

    @staticmethod
    def vmap(
        info: object, in_dims: tuple[None, int], routine: Callable[[Tensor], Tensor], points: Tensor
    ) -> tuple[Tensor, int]:
        return torch.stack([_NativeRoutine.apply(routine, row) for row in points.unbind(in_dims[1])]), 0


def geometric_lift(backend: str, depth: int, log: bool) -> Callable[[Tensor, Tensor, Tensor | None], Tensor]:
    """The signature or its logarithm, as a function of points, durations and any areas of the segments."""

    def lift(points: Tensor, durations: Tensor, areas: Tensor | None) -> Tensor:
        if areas is None:
            return BACKENDS[backend](points, depth, log)
        values = signature_with_areas(points, areas, depth)
        return _through_pysiglib(partial(_logarithm, points.shape[-1], depth), values) if log else values

    return lift


def pysiglib_lift(points: Tensor, depth: int, log: bool) -> Tensor:
    from pysiglib import torch_api

    def routine(path: Tensor) -> Tensor:
        values = torch_api.sig(path, depth, n_jobs=torch.get_num_threads())
        return _logarithm(path.shape[-1], depth, values) if log else values

    return _through_pysiglib(routine, points)


def _logarithm(channels: int, depth: int, signature: Tensor) -> Tensor:
    from pysiglib import torch_api

    torch_api.prepare_log_sig(channels, depth, method=2, device=signature.device.type)
    return torch_api.sig_to_log_sig(signature, channels, depth, method=2, n_jobs=torch.get_num_threads())


def pysiglib_branched(points: Tensor, depth: int, correction: Tensor | None) -> Tensor:
    check_limit("channels in a branched lift", points.shape[-1], MAX_BRANCHED_CHANNELS, "Lift fewer at a time.")
    from pysiglib import torch_api

    def routine(path: Tensor) -> Tensor:
        torch_api.prepare_branched_sig(path.shape[-1], depth, device=path.device.type)
        extra = None if correction is None else _contiguous_copy(correction.to(path))
        return torch_api.branched_sig(path, depth, correction=extra, n_jobs=torch.get_num_threads())

    return _through_pysiglib(routine, points)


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

    return _NativeRoutine.apply(routine, points)


BACKENDS = {"pysiglib": pysiglib_lift, "signatory": signatory_lift}


def pysiglib_device(device: torch.device) -> torch.device:
    """pysiglib runs on CUDA only with its plugin, and on no other accelerator."""
    import pysiglib

    return device if device.type == "cuda" and pysiglib.BUILT_WITH_CUDA else torch.device("cpu")


def _through_pysiglib(routine: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    return _NativeRoutine.apply(routine, points.to(pysiglib_device(points.device))).to(points.device)


def _contiguous_copy(tensor: Tensor) -> Tensor:
    # pysiglib warns on views and on strided input.
    return tensor.detach().clone(memory_format=torch.contiguous_format)
