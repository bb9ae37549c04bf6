"""The lift of a batch of polygons (paths, points, channels), by a compiled library wherever that can serve."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..derivatives.forward_mode import inside_forward_mode
from ..limits import MAX_BRANCHED_CHANNELS, check_limit
from ..torch_compat.functorch import inside_transform, is_batched_by_autograd
from ..untraced import untraced
from .branched import corrected_on_trees, geometric_on_trees
from .chen import chen_signature
from .lyndon import log_signature_of

Routine = Callable[[Tensor], Tensor]


class _Compiled(torch.autograd.Function):
    """A library's routine, which has a first derivative alone. Any further one comes from its `plain` twin."""

    @staticmethod
    def forward(routine: Routine, plain: Routine, points: Tensor) -> Tensor:
        return routine(_contiguous_copy(points)).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Routine, Routine, Tensor], output: Tensor) -> None:
        ctx.routine, ctx.plain, points = inputs
        ctx.save_for_backward(points)

    @staticmethod
    @untraced
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, None, Tensor]:
        (points,), keeps_graph = ctx.saved_tensors, torch.is_grad_enabled()
        with torch.enable_grad():
            if not (keeps_graph or is_batched_by_autograd(grads[0])) and _suits_libraries(points):
                points = _contiguous_copy(points).requires_grad_()
                return None, None, torch.autograd.grad(ctx.routine(points), points, _contiguous_copy(grads[0]))[0]
            points = points.view_as(points)  # a node of its own, so that the derivative stops here
            return None, None, torch.autograd.grad(ctx.plain(points), points, grads, create_graph=keeps_graph)[0]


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

    torch_api.prepare_log_sig(channels, depth, method=2, device="cpu")
    return torch_api.sig_to_log_sig(signature, channels, depth, method=2, n_jobs=torch.get_num_threads())


def branched_lift(points: Tensor, areas: Tensor | None, covariations: Tensor | None, depth: int) -> Tensor:
    """The integrals by trees. With the segments' quadratic `covariations`, shaped as `areas`, they are Itô's."""
    check_limit("channels in a branched lift", points.shape[-1], MAX_BRANCHED_CHANNELS, "Lift fewer at a time.")
    if covariations is not None and depth > 1:
        correction = (-0.5 * covariations if areas is None else areas.mT - 0.5 * covariations).flatten(2)
        plain = partial(corrected_on_trees, correction=correction, depth=depth)
    else:
        correction, plain = None, partial(geometric_on_trees, areas=areas, depth=depth)
        if areas is not None:  # pysiglib's corrections have no gradient, which H may need
            return plain(points)

    def routine(path: Tensor) -> Tensor:
        from pysiglib import torch_api

        torch_api.prepare_branched_sig(path.shape[-1], depth, device="cpu")
        extra = None if correction is None else _contiguous_copy(correction)
        return torch_api.branched_sig(path, depth, correction=extra, n_jobs=torch.get_num_threads())

    return _by_pysiglib(routine, plain, points)


def signatory_lift(points: Tensor, depth: int, log: bool) -> Tensor:
    if not _suits_libraries(points):
        return plain_lift(points, depth, log)
    try:
        import signatory
    except ImportError as error:
        raise ImportError(
            f'backend="signatory" needs signatory ({error}). Build it with `pip install wheel setuptools && '
            "pip install --no-build-isolation --no-deps signatory==1.2.6.1.9.0`."
        ) from None

    def routine(path: Tensor) -> Tensor:
        return signatory.logsignature(path, depth, mode="brackets") if log else signatory.signature(path, depth)

    return _Compiled.apply(routine, partial(plain_lift, depth=depth, log=log), points)


BACKENDS = {"pysiglib": pysiglib_lift, "signatory": signatory_lift}


@cache
def _has_pysiglib() -> bool:
    """It has no build for some platforms, and its library may fail to load."""
    try:
        import pysiglib  # noqa: F401
    except (ImportError, OSError):
        return False
    return True


def _by_pysiglib(routine: Routine, plain: Routine, points: Tensor) -> Tensor:
    return _Compiled.apply(routine, plain, points) if _suits_libraries(points) and _has_pysiglib() else plain(points)


def _suits_libraries(points: Tensor) -> bool:
    return points.is_cpu and not inside_transform() and not inside_forward_mode()


def _contiguous_copy(tensor: Tensor) -> Tensor:
    # pysiglib warns on views and on strided input.
    return tensor.detach().clone(memory_format=torch.contiguous_format)
