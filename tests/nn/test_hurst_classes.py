"""The figures that `examples/hurst_classes.py` reports, against fBm's law and a model in plain NumPy."""

import importlib
from functools import partial
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats
from test_example_figures import EXAMPLES, heun3, linear, march, squashed
from test_neural_variation import by_loop

pytestmark = pytest.mark.manual


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **kwargs: None)
    return importlib.import_module("hurst_classes")


def test_the_paths_are_those_of_the_task(example):
    paths, classes = (part.numpy() for part in example.draw("raw", "test", 0, 1000))
    assert paths.shape == (8000, 256, 3)
    assert not paths[:, 0].any()
    for index, lag in product(range(8), (1, 16, 255)):
        changes = (paths[:, lag:] - paths[:, :-lag])[classes == index].reshape(-1, 3).astype(float)
        covariance = changes.T @ changes / len(changes) / (lag / 255) ** (0.1 + 0.2 * index)
        np.testing.assert_allclose(covariance, np.eye(3), atol=0.01 if lag == 1 else 0.15)
    standardised = example.draw("standardised", "test", 0, 1000).paths
    np.testing.assert_allclose(standardised, stats.zscore(paths, axis=1, ddof=1), atol=1e-4)


def test_no_two_splits_seeds_or_classes_share_their_noise(example):
    draws = [example.draw("raw", split, seed, 4).paths for split in example.PATHS for seed in range(4)]
    noises = np.concatenate([paths.diff(dim=1).reshape(8, -1) for paths in draws])
    assert abs(np.corrcoef(noises) - np.eye(len(noises))).max() < 0.2


def guess(model, case, settings, series):
    def change(control, z):
        matrix = np.tanh(linear(model.field.outer, np.tanh(linear(model.field.inner, squashed(z)))))
        return matrix.reshape(len(z), -1) @ control / np.sqrt(len(control))

    def log_signature(piece):
        areas = [a[:-1] @ b[1:] - a[1:] @ b[:-1] for a, b in combinations((piece - piece[0]).T, 2)]
        return [*(piece[-1] - piece[0]), *(np.array(areas) / 2 if settings.depth == 2 else ())]

    window = settings.window
    path = np.column_stack([series, np.log1p(np.arange(256) / window)])
    controls = np.array([log_signature(path[start : start + window + 1]) for start in range(0, 255, window)])
    weight = np.clip(4 / window, 0.2, 1) if case.variation else 1
    if case.variation:
        controls = np.column_stack([weight * controls, *(by_loop(channel, range(256), window) for channel in series.T)])
    start = linear(model.initial, weight * series[0])
    states = march(lambda z, control: heun3(partial(change, control), z), start, controls)
    return linear(model.readout, squashed(states[-1])).argmax()


def test_the_reported_accuracies(example, monkeypatch):
    models, draws, train, draw = {}, [], example.train, example.draw

    def recorded_train(case, settings, seed, epochs):
        draws.clear()
        models[case, seed] = train(case, settings, seed, epochs)
        assert draws == [(case.task, "training", seed, 50)]
        return models[case, seed]

    monkeypatch.setattr(example, "train", recorded_train)
    monkeypatch.setattr(example, "draw", lambda *args: draws.append(args) or draw(*args))
    accuracies = example.main(["--quick"])
    for case, settings in example.CHOSEN.items():
        hits = np.zeros((2, 40))
        for seed in range(2):
            paths = draw(case.task, "test", seed, 5).paths.double().numpy()
            hits[seed] = [guess(models[case, seed], case, settings, x) == row // 5 for row, x in enumerate(paths)]
        mean, error, count, by_seed = accuracies[case]
        assert (mean, error, count) == pytest.approx((hits.mean(), stats.sem(hits, None, ddof=0), 80))
        assert by_seed == pytest.approx(hits.mean(1))


def test_the_choice_is_the_best_on_validation_paths_and_sees_no_test_path(example, monkeypatch):
    splits, draw, case = set(), example.draw, example.Case("raw", True)
    monkeypatch.setattr(example, "draw", lambda task, split, *args: splits.add(split) or draw(task, split, *args))
    monkeypatch.setattr(example, "CANDIDATES", [example.Settings(1, 51, decay) for decay in (40.0, 0.1, 20.0)])
    chosen, accuracy = example.select(case, 5, 5)
    assert chosen.weight_decay == 0.1  # the others wipe the weights out
    assert splits == {"training", "validation"}
    model, paths = example.train(case, chosen, 3, 5), draw("raw", "validation", 3, 5).paths.double().numpy()
    score = np.mean([guess(model, case, chosen, x) == row // 5 for row, x in enumerate(paths)])
    assert accuracy == pytest.approx(score)
