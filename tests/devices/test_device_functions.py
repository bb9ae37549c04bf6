"""The public functions beside the solver."""

import inspect
import io
from pathlib import Path

import pytest
import torch
from comparison import END, STEPS, Neural, with_gradients

import torchrough
from torchrough import trees
from torchrough.nn import NeuralRDE

TS = [0, END / 4, END]
# These hold results, or take no tensor.
WITHOUT_DEVICE = {"nn", "trees", "labelled_trees", "gamma", "beta", "sigma"}


def test_every_public_name_is_tried():
    text = "".join(file.read_text(encoding="utf-8") for file in Path(__file__).parent.glob("*.py"))
    for module in (torchrough, torchrough.nn, trees):
        for name in set(module.__all__) - WITHOUT_DEVICE:
            is_result = inspect.isclass(found := getattr(module, name)) and not issubclass(found, torch.nn.Module)
            assert f"{name}(" in text or (is_result and f".{name})" in text), name


def lifted_drivers(at, x):
    data = torchrough.PathDriver(x * at.normal(4, STEPS + 1, 2), torch.linspace(0, END, STEPS + 1))
    return data, at.fbm(hurst=x), at.fbm(hurst=x, levy_area_approximation="matched")


@pytest.mark.parametrize(
    "lift",
    [
        lambda bm: torchrough.signature(bm, TS, 3),
        lambda bm: torchrough.log_signature(bm, TS[::-1], 3),
        lambda bm: torchrough.branched_signature(bm, TS, 3).values,
    ],
    ids=["words", "brackets", "trees"],
)
def test_a_lift(agrees, lift):
    def work(at):
        x = at.tensor(0.4, learnt=True)
        return with_gradients(torch.stack([lift(bm) for bm in lifted_drivers(at, x)]), x)

    agrees(work)


@pytest.mark.filterwarnings("ignore:The Itô lift assumes")
def test_the_ito_lift_and_its_distance(agrees):
    def work(at):
        values = at.normal(4, STEPS + 1, 2, learnt=True)
        bm = torchrough.PathDriver(values / 4, torch.linspace(0, END, STEPS + 1), hurst=0.5)
        ito, geometric = (torchrough.branched_signature(bm, TS, 3, ito=flag) for flag in (True, False))
        assert isinstance(ito, torchrough.BranchedSignature)
        distance = torchrough.rough_distance(ito, geometric, TS, 0.3)
        ys = torchrough.rdeint(at.module(Neural), at.normal(4, 2), TS, bm, "taylor3", END, lift=ito)
        return [distance, *with_gradients(ys, values)]

    agrees(work)


def test_b_series(agrees):
    def fields(y):
        return torch.stack([y.cos(), y.sin()], dim=-1)

    def work(at):
        y, lift = at.normal(4, 1, learnt=True), torchrough.branched_signature(at.fbm(), [0, END], 3)
        weight = trees.elementary_weight([[1], [0], 0], at.normal(4, 2, 3, 3), at.normal(4, 2, 3))
        series = trees.b_series(fields, y, lift.values[0], lift.trees)
        return [weight, trees.elementary_differential([[1], 0], fields, y), *with_gradients(series, y)]

    agrees(work)


@pytest.mark.parametrize(
    "options",
    [{}, {"depth": 1}, {"depth": 3, "gradient": "checkpoint"}, {"form": "brackets"}, {"variation": True}],
    ids=str,
)
def test_a_neural_rde(agrees, options):
    def work(at):
        model, file = at.module(NeuralRDE, 2, 4, 3, **options), io.BytesIO()
        x, times = at.normal(4, 11, 2, learnt=True), at.normal(4, 11).exp().cumsum(1)
        gaps = x.clone()
        gaps[0, 7:] = gaps[1, 3, 1] = torch.nan
        windows = model.windows(gaps, times)
        assert isinstance(windows, torchrough.nn.Windows)
        torch.save(model, file)
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        ragged = loaded([x[0, :5], x[1]], [times[0, :5], times[1]])
        return [*windows, ragged, model(x, per_window=True), *with_gradients(model(windows), x, model)]

    agrees(work)


@pytest.mark.parametrize("noise", [False, True])
def test_estimating_h(agrees, noise):
    def work(at):
        values = at.normal(3, 300, 2)
        fit = torchrough.estimate_hurst(values.cumsum(1) + at.normal(3, 300, 2), at.tensor(0.5), noise=noise)
        assert isinstance(fit, torchrough.HurstEstimate)
        return [fit.hurst, fit.standard_error, fit.scale, fit.noise]

    agrees(work, 1e-3)


def test_the_likelihood(agrees):
    def work(at):
        hurst, correlation, increments = at.tensor(0.3, True), at.tensor(0.5, True), at.normal(STEPS, 4, 2, learnt=True)
        density = at.fbm(hurst=hurst, correlation=correlation).log_prob(increments / 3)
        return with_gradients(density, hurst, correlation, increments)

    agrees(work)


def end_value(bm):
    y0 = torch.ones(bm.shape, dtype=bm.dtype, device=bm.device)
    return torchrough.rdeint(lambda t, y: y.sin(), y0, [0, END], bm)[-1]


@pytest.mark.parametrize("sobol", [False, True])
def test_monte_carlo(agrees, sobol):
    def work(at):
        scale = at.tensor(0.5, learnt=True)
        gaussian = torchrough.GaussianDriver(
            lambda s, t: scale * torch.minimum(s, t), 0, END, (256, 1), at.dtype, at.device, 1, END / STEPS
        )
        drivers = at.fbm((256, 1), scale), gaussian
        results = [torchrough.monte_carlo(end_value, bm, 1024, sobol=sobol, progress=False) for bm in drivers]
        return [at.tensor(x) for result in results for x in result]  # from the host

    agrees(work)


def test_expectation(agrees):
    def work(at):
        result = torchrough.expectation(end_value, at.fbm((32768, 1), 0.7, END / 2), 0.05, progress=False)
        assert isinstance(result, torchrough.MultilevelEstimate)
        return [at.tensor(result.mean), at.tensor(result.standard_error)]  # from the host

    agrees(work, 1e-2)


def test_a_convergence_study(agrees):
    def work(at):
        sde, bm = at.module(Neural), at.fbm((8, 2), dt=END / 32)
        study = torchrough.convergence_study(sde, at.normal(8, 2), bm, (2, 4, 8), "heun3", compile=False)
        assert isinstance(study, torchrough.ConvergenceStudy) and "rate" in str(study)
        return [at.tensor(study.errors)]

    agrees(work, 1e-3)


def test_a_whole_solution(agrees):
    def work(at):
        sde, y0 = at.module(Neural), at.normal(4, 2)
        options = {"stop": lambda t, y: y[:, 0] > 0, "project": lambda t, y: y.clamp(min=-1), "full_output": True}
        solution = torchrough.rdeint(sde, y0, TS, at.fbm(), **options)
        assert isinstance(solution, torchrough.Solution)
        return [solution.stop_times, *with_gradients(solution.ys, sde)]

    agrees(work)
