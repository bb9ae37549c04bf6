"""One of each thing that a user may store, made and read through public names alone.

Add makers freely. `read` must keep giving what it gives for the old ones, since releases have recorded it.
"""

from functools import partial

import torch

import torchrough
from torchrough.nn import NeuralRDE

F64 = torch.float64
SERIES = torch.arange(54, dtype=F64).reshape(3, 9, 2).sin()
TS = [0, 0.25, 0.5, 1]


def field(t, y):
    return torch.stack([y.cos(), y.sin()], dim=-1)


def fbm(hurst=0.4, **more):
    return torchrough.FractionalBrownianInterval(0, 1, (3, 2), F64, entropy=1, dt=1 / 8, hurst=hurst, **more)


def volterra(hurst):
    return torchrough.VolterraDriver(0, 1, (3, 2), F64, entropy=1, dt=1 / 8, hurst=hurst, correlation=-0.7)


def model(**settings):
    return NeuralRDE(2, 3, 2, window=3, **({"width": 4} | settings)).double()


def ralston():
    return torchrough.Tableau([[0, 0], [2 / 3, 0]], [1 / 4, 3 / 4])


def model_with_registered_method():
    torchrough.register_method("stored_kutta", torchrough.Tableau([[0, 0], [3 / 4, 0]], [1 / 3, 2 / 3]))
    return model(method="stored_kutta")


def study():
    y0 = torch.ones(3, 1, dtype=F64)
    return torchrough.convergence_study(field, y0, fbm(), (2, 4), compile=False, wong_zakai=True)


def solution():
    y0 = torch.ones(3, 1, dtype=F64)
    return torchrough.rdeint(field, y0, TS, fbm(), stop=lambda t, y: y[:, 0] > 1.1, full_output=True)


def multilevel_estimate():
    """On a large batch, since the coarsest grid alone gets 65,536 paths."""
    bm = torchrough.FractionalBrownianInterval(0, 1, (8192, 2), F64, entropy=3, dt=0.25, hurst=0.3)
    return torchrough.expectation(lambda bm: bm(0, 1).square(), bm, 0.5, progress=False)


MAKERS = {
    **{
        f"model_{form}_{gradient}": partial(model, form=form, gradient=gradient, method=method)
        for form in ("columns", "brackets")
        for gradient, method in (("backprop", "heun3"), ("checkpoint", "rk4"), ("reversible", "ees27"))
    },
    "model_implicit": partial(model, method="gauss4", gradient="reversible"),
    "model_wong_zakai": partial(model, method="wong_zakai", depth=1),
    "model_tableau": lambda: model(method=ralston(), depth=3),
    "model_registered": model_with_registered_method,
    "model_own_field": lambda: model(field=torch.nn.Sequential(torch.nn.Linear(3, 18), torch.nn.Tanh())),
    "model_compiled": partial(model, compile=True, depth=1, method=ralston()),
    "model_variation": partial(model, variation=True),
    "model_variation_brackets": partial(model, variation=True, form="brackets"),
    "windows": lambda: model().windows(SERIES),
    "windows_variation": lambda: model(variation=True).windows(SERIES.where(SERIES < 0.9, torch.nan)),
    "fbm": lambda: fbm(correlation=0.3, levy_area_approximation="space-time").refine(2),
    "fbm_matched": lambda: fbm(correlation=0.3, levy_area_approximation="matched"),
    "fbm_learnt": lambda: fbm(torch.tensor([0.3, 0.6], dtype=F64, requires_grad=True)),
    "fbm_given": lambda: fbm(correlation=0.3).given([0.25, 1], SERIES[:2, :3]),
    "path": lambda: torchrough.PathDriver(SERIES.where(SERIES < 0.9, torch.nan), torch.linspace(0, 1, 9, dtype=F64)),
    "path_declared": lambda: torchrough.PathDriver(SERIES, torch.linspace(0, 1, 9, dtype=F64), hurst=[0.4, 0.7]),
    "gaussian": lambda: torchrough.GaussianDriver(
        torchrough.bifractional_covariance(0.6, 0.8), 0, 1, (3, 2), F64, dt=1 / 8
    ),
    "volterra": lambda: volterra([0.4, 0.5]),
    "volterra_learnt": lambda: volterra(torch.tensor([0.4, 0.6], dtype=F64, requires_grad=True)),
    "tableau": ralston,
    "full_tableau": partial(torchrough.get_tableau, "area_rk"),
    "lift": lambda: torchrough.branched_signature(fbm(0.5), TS, 2, ito=True),
    "study": study,
    "solution": solution,
    "estimate": lambda: torchrough.monte_carlo(lambda bm: bm(0, 1), fbm(), 9, progress=False),
    "multilevel": multilevel_estimate,
    "hurst_estimate": lambda: torchrough.estimate_hurst(
        fbm().refine(8).increments(torch.linspace(0, 1, 65)).cumsum(0).transpose(0, 1)
    ),
}


def read(stored):
    """What a user can get out of it, as tensors and plain values."""
    return _READERS.get(type(stored).__name__, _read_driver)(stored)


def _read_model(model):
    outputs = model(SERIES, per_window=True)
    return [outputs.detach(), *torch.autograd.grad(outputs.sum(), list(model.parameters()))]


def _read_driver(bm):
    solved = torchrough.rdeint(field, torch.ones(3, 1, dtype=F64), TS, bm)
    learnt = torch.autograd.grad(solved.sum(), bm.hurst) if solved.requires_grad else ()
    return [bm.increments(TS).detach(), solved.detach(), *learnt, bm.grid, repr(bm), bm.levy_area_approximation]


def _solve_with(method):
    return torchrough.rdeint(
        field, torch.ones(3, 1, dtype=F64), [0, 4, 8], torchrough.PathDriver(SERIES / 4), method, 2
    )


_READERS = {
    "NeuralRDE": _read_model,
    "Windows": lambda windows: [windows.first, windows.log_signatures],
    "Tableau": lambda tableau: [tableau.a, tableau.b, tableau.order, _solve_with(tableau)],
    "FullTableau": lambda tableau: [tableau.depth, _solve_with(tableau)],
    "BranchedSignature": lambda lift: [lift.values, [repr(tree) for tree in lift.trees]],
    "ConvergenceStudy": lambda study: [*vars(study).values(), str(study)],
    "Solution": lambda solution: [*vars(solution).values()],
    "Estimate": lambda estimate: [estimate.mean, estimate.standard_error],
    "HurstEstimate": lambda estimate: [*vars(estimate).values()],
    "MultilevelEstimate": lambda estimate: [*vars(estimate).values(), estimate.error],
}
