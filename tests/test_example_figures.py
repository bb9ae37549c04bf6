"""The figures that the examples report, against closed forms and plain NumPy. Only the increments are shared."""

import importlib
import sys
from decimal import Decimal
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

import torchrough

pytestmark = pytest.mark.manual
EXAMPLES = Path(__file__).parents[1] / "examples"
ARGUMENTS = ["--quick"]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.fixture
def spy(monkeypatch):
    """Returns a list that gains the arguments and the result of each call of `owner.name`."""

    def install(owner, name):
        calls, function = [], getattr(owner, name)

        def recorded(*args, **kwargs):
            result = function(*args, **kwargs)
            calls.append(SimpleNamespace(args=args, result=result))
            return result

        monkeypatch.setattr(owner, name, recorded)
        return calls

    return install


@pytest.fixture
def drivers(spy):
    return spy(torchrough, "FractionalBrownianInterval")


@pytest.fixture
def run(monkeypatch):
    """Returns what the example's `main` returns, and saves no picture."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **kwargs: None)
    return lambda example: example.main(ARGUMENTS)


def assert_digits(value, truth, spec, slack=0.0):
    """To the last digit that the format `spec` shows."""
    figure = Decimal(format(value, spec))
    assert float(figure) == pytest.approx(truth, abs=0.51 * 10.0 ** figure.as_tuple().exponent + slack)


def cells(bm):
    return bm.increments(bm.grid).detach().double().numpy()


def joined(dx, steps):
    return dx.reshape(steps, -1, *dx.shape[1:]).sum(1)


def march(step, y, controls):
    ys = [y]
    for control in controls:
        ys.append(step(ys[-1], control))
    return np.stack(ys)


# Each method is one step of length 1 for y' = f(y).


def heun3(f, y):
    first = f(y)
    return y + (first + 3 * f(y + 2 * f(y + first / 3) / 3)) / 4


def rk4(f, y):
    a = f(y)
    b = f(y + a / 2)
    c = f(y + b / 2)
    return y + (a + 2 * b + 2 * c + f(y + c)) / 6


def by_iteration(name, f, y):
    """Any tableau, by fixed points. The coefficients have tests of their own."""
    tableau = torchrough.get_tableau(name)
    a, b = np.array(tableau.a, dtype=float), np.array(tableau.b, dtype=float)
    slopes = np.zeros((len(b), *y.shape))
    for _ in range(60):
        slopes = f(y + a @ slopes)
    return y + b @ slopes


def pade(z, *coefficients):
    return np.polyval(coefficients, z) / np.polyval(coefficients, -z)


JUMP = 1 / (2 - 2 ** (1 / 3))
STABILITY = {
    "heun3": lambda z: 1 + z + z**2 / 2 + z**3 / 6,
    "rk4": lambda z: 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24,
    "implicit_midpoint": lambda z: pade(z, 1, 2),
    "gauss4": lambda z: pade(z, 1, 6, 12),
    "dirk4": lambda z: pade(JUMP * z, 1, 2) ** 2 * pade((1 - 2 * JUMP) * z, 1, 2),
}


def test_hamiltonian(load, run, drivers):
    example = load("hamiltonian")
    errors = run(example)
    z = -1j * (example.DT + example.SIGMA * cells(drivers[0].result)[..., 0])  # q + ip is multiplied by exp(z)
    for method, stability in STABILITY.items():
        end = stability(z).prod(0)
        energy, state = errors[method]
        assert_digits(energy, abs(abs(end) ** 2 - 1).mean() / 2, ".1e", slack=1e-13)
        assert_digits(state, abs(end - np.exp(z.sum(0))).mean(), ".1e")


def test_allen_cahn(load, run, drivers):
    example = load("allen_cahn")
    result = run(example)
    start, end = result.states[[0, -1]].numpy()
    modes = example.AllenCahn(len(start), 0).modes.numpy()

    def slope(dx, u):
        laplacian = sum(np.roll(u, shift, axis) - u for shift in (1, -1) for axis in (0, 1)) * len(u) ** 2
        return (example.DT * (example.KAPPA * laplacian + u - u**3) + u * (modes @ dx[0])) / 32

    truth = march(lambda u, dx: rk4(partial(slope, dx), u), start, cells(drivers[0].result).repeat(32, axis=0))[-1]
    assert_digits(result.error, np.linalg.norm(end - truth) / np.linalg.norm(truth), ".0e")
    assert result.error < 0.01
    assert result.kappa == pytest.approx(example.KAPPA, rel=0.1)


def test_generalised_langevin(load, run, drivers):
    example = load("generalised_langevin")
    result, hurst, dx = run(example), example.HURST, cells(drivers[0].result)[..., 0]

    def response(t, integrals):
        """Of the velocity to a kick, integrated so many times, from its Laplace transform with the true power law."""
        memory = special.gamma(2 * hurst + 1) / 2
        transform = lambda s: s**-integrals / (s + memory * s ** (1 - 2 * hurst))  # noqa: E731
        return float(mpmath.invertlaplace(transform, t, method="dehoog")) if t else 0.0

    exact = 2 * response(example.END, 2) - response(example.END, 1) ** 2, 1 - response(example.END, 0) ** 2
    lags = example.END - example.DT * np.arange(len(dx) + 1)
    for column, integrals in enumerate((2, 1)):
        squares = (-np.diff([response(lag, integrals) for lag in lags]) / example.DT @ dx) ** 2
        assert_digits(result.exact[-1, column].item(), exact[column], ".2f")
        assert_digits(result.variances[-1, column].item(), squares.mean(), ".2f", slack=0.002 * exact[column])
        assert_digits(result.standard_errors[-1, column].item(), stats.sem(squares), ".2f")
    assert ((result.variances - result.exact).abs() <= 4 * result.standard_errors).all()


# The paper's equation, dy = cos y dX¹ + sin y dX² from y = 1.


def field(dx):
    return lambda y: np.cos(y) * dx[:, 0] + np.sin(y) * dx[:, 1]


def exact_step(y, dx):
    """Along a straight line: (cos y/2, sin y/2) is the direction of the solution of a linear equation."""
    (p, q), r = dx.T, np.hypot(*dx.T)
    return y + 2 * np.arctan2(field(dx)(y), r / np.tanh(r / 2) + p * np.sin(y) - q * np.cos(y))


def solved(method, dx, steps):
    return march(lambda y, step: method(field(step), y), np.ones(dx.shape[1]), joined(dx, steps))


def signatures(dx, steps):
    """Levels 1 to 3 over each step, by Chen's relation."""
    one, two, three = (np.zeros((steps, dx.shape[1], *[2] * level)) for level in (1, 2, 3))
    for d in dx.reshape(steps, -1, *dx.shape[1:]).swapaxes(0, 1):
        three = three + outer(two + outer(one / 2 + d / 6, d), d)
        two, one = two + outer(one + d / 2, d), one + d
    return one, two, three


def outer(a, b):
    return (a.reshape(*a.shape[:2], -1, 1) * b.reshape(*b.shape[:2], 1, -1)).reshape(a.shape + b.shape[2:])


def word_series(levels, y):
    v, slope = np.stack([np.cos(y), np.sin(y)], 1), np.stack([-np.sin(y), np.cos(y)], 1)
    second = np.einsum("bj,bk->bjk", v, slope)
    third = np.einsum("bi,bjk->bijk", v, np.einsum("bj,bk->bjk", slope, slope) - np.einsum("bj,bk->bjk", v, v))
    return sum((a * b).reshape(len(y), -1).sum(1) for a, b in zip(levels, (v, second, third), strict=False))


def area_step(y, levels):
    """The bracket of the two fields is the constant 1."""
    half = field(levels[0] / 2)
    return heun3(half, heun3(half, y) + levels[1][:, 0, 1])


def lifted_solutions(dx, steps):
    one, two, three = signatures(dx, steps)
    square = outer(one, one)
    logs = one, two - square / 2, three - (outer(one, two) + outer(two, one)) / 2 + outer(square, one) / 3
    start, solutions = np.ones(dx.shape[1]), {}
    for depth in (2, 3):
        plain, logarithms = (zip(*levels[:depth], strict=True) for levels in ((one, two, three), logs))
        solutions[f"taylor{depth}"] = march(lambda y, levels: y + word_series(levels, y), start, plain)
        solutions[f"log_ode{depth}"] = march(lambda y, levels: rk4(partial(word_series, levels), y), start, logarithms)
    return solutions | {"area_rk": march(area_step, start, zip(*logs, strict=True))}


def test_compare_methods(load, run, drivers, spy):
    example, solves = load("compare_methods"), spy(torchrough, "rdeint")
    errors = run(example)
    dx, steps, outputs = cells(drivers[0].result), max(errors["heun3"]), len(solves[0].result) - 1
    start = np.ones(dx.shape[1])
    truth = march(exact_step, start, dx)[:: len(dx) // outputs]
    solutions = lifted_solutions(dx, steps) | {"wong_zakai": march(exact_step, start, joined(dx, steps))}
    for method in (method for family in example.FAMILIES.values() for method in family):
        ys = solutions[method] if method in solutions else solved(partial(by_iteration, method), dx, steps)
        error = abs(ys[:: steps // outputs] - truth).max(0).mean()
        # Ours takes the bracket by a central difference.
        assert_digits(errors[method][steps], error, ".1e", slack=0.02 * error * (method == "area_rk"))


def test_paper_experiment(load, run, drivers):
    study = run(load("paper_experiment"))
    dx, counts = cells(drivers[0].result), study.steps
    truth = march(exact_step, np.ones(dx.shape[1]), dx)
    errors = np.stack([abs(solved(heun3, dx, n) - truth[:: len(dx) // n]).max(0) for n in counts])
    for figure, error in zip(study.errors.mean(1).tolist(), errors.mean(1), strict=True):
        assert_digits(figure, error, ".3e")

    def rate(paths):
        return -np.polyfit(np.log(counts), np.log(errors[:, paths].mean(-1)), 1)[0]

    assert_digits(study.rate, rate(slice(None)), ".3f")
    assert_digits(study.theoretical_rate, 2 * drivers[0].result.hurst - 0.5, ".3f")
    low, high = np.quantile(rate(np.random.default_rng(1).choice(dx.shape[1], (20000, dx.shape[1]))), [0.025, 0.975])
    for figure, end in zip(study.interval, (low, high), strict=True):
        assert_digits(figure, end, ".3f", slack=0.06 * (high - low))  # the noise of 2000 resamples


def fou_covariance(hurst, reversion, end, steps, finer=8):
    """Of dY = -κ Y dt + dX from 0, at steps + 1 times: Y(t) = X(t) - κ ∫ exp(κ(s - t)) X(s) ds, by trapezoids."""
    t = np.linspace(0, end, steps * finer + 1)
    gaps = t[::finer, None] - t
    at_end = np.eye(len(t))[::finer]
    weights = at_end - reversion * t[1] * (np.exp(-reversion * gaps) * (gaps > t[1] / 2) + at_end / 2)
    return weights @ (t ** (2 * hurst) + t[:, None] ** (2 * hurst) - abs(t - t[:, None]) ** (2 * hurst)) @ weights.T / 2


def test_fit_volatility(load, run):
    example = load("fit_volatility")
    plain, noisy, paths = run(example)
    prices = load("arch.data.sp500").load()
    series = np.log(np.log(prices["High"] / prices["Low"])).to_numpy()[: -example.AHEAD]

    def fit(hurst, ratio=0.0):
        """The exact deviance, by Durbin's recursion, and the most likely scale."""
        steps, lags = np.diff(series), np.arange(len(series) - 1)
        column = ((lags + 1) ** (2 * hurst) + abs(lags - 1) ** (2 * hurst)) / 2 - lags ** (2 * hurst)
        column[:2] += ratio**2 * np.array([2, -1])
        weights, variances, errors = np.empty(0), [column[0]], [steps[0]]
        for k in lags[1:]:
            reflection = (column[k] - weights @ column[1:k]) / variances[-1]
            weights = np.append(reflection, weights - reflection * weights[::-1])
            variances.append(variances[-1] * (1 - reflection**2))
            errors.append(steps[k] - weights @ steps[:k])
        variance = np.mean(np.square(errors) / variances)
        return len(steps) * np.log(variance) + np.log(variances).sum(), variance**0.5

    for result, start in ((plain, [0.1]), (noisy, [0.3, 2.0])):
        best = optimize.minimize(lambda p: fit(*p)[0], start, method="Nelder-Mead", options={"fatol": 1e-3}).x
        steps = np.diag([0.002, 0.02][: len(best)])
        corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        hessian = [[sum(i * j * fit(*best + i * a + j * b)[0] for i, j in corners) for a in steps] for b in steps]
        error = np.sqrt(8 * np.linalg.inv(hessian)[0, 0]) * steps[0, 0]
        assert abs(result.hurst.item() - best[0]) < 0.25 * error
        assert result.standard_error.item() == pytest.approx(error, rel=0.1)
        scale = fit(*best)[1]
        assert (result.scale.item(), result.noise.item()) == pytest.approx((scale, scale * sum(best[1:])), rel=0.03)

    # Ordinary kriging, which leaves the level unknown, from the noisy past to the last day.
    hurst, scale, noise = (x.item() for x in (noisy.hurst, noisy.scale, noisy.noise))
    days, past = np.arange(example.PAST + 1), series[-example.PAST - 1 :]
    system = np.pad(-(scale**2) / 2 * abs(days - days[:, None]) ** (2 * hurst), (0, 1), constant_values=1)
    system[np.diag_indices(len(days) + 1)] = [*[noise**2] * len(days), 0]
    wanted = np.append(-(scale**2) / 2 * (example.PAST + example.AHEAD - days) ** (2 * hurst), 1)
    weights = np.linalg.solve(system, wanted)
    spread, ends = np.sqrt(-weights @ wanted), paths[-1].numpy()
    assert abs(ends.mean() - weights[:-1] @ past) < 3 * spread / len(ends) ** 0.5
    assert ends.std() == pytest.approx(spread, rel=3 / (2 * len(ends)) ** 0.5)


def slope(sizes):
    return np.polyfit(np.log([1, 2, 4, 8]), np.log(sizes), 1)[0]


def distance(a, b):
    return np.mean([stats.wasserstein_distance(*pair) for pair in zip(a, b, strict=True)])


def test_the_generators_target_has_its_law(load):
    example, steps = load("rough_generator"), 64
    ys = example.target(2**15, steps)
    covariance = 0.5**2 * fou_covariance(example.TARGET_HURST, 1, 1, steps)
    variances = np.diag(covariance)
    assert ys.log().var(1).numpy() == pytest.approx(variances, rel=0.03)

    def mean_size(lag):
        """E|exp(A) - exp(B)|, by Margrabe's formula."""
        a, b, shared = variances[lag:], variances[:-lag], np.diag(covariance, lag)
        spread = np.sqrt(2 * (a + b - 2 * shared))
        return np.mean(sum(np.exp(v / 2) * special.erf((v - shared) / spread) for v in (a, b)))

    sizes = [mean_size(lag) for lag in (1, 2, 4, 8)]
    assert example.variogram(ys)[1][:4].numpy() == pytest.approx(sizes, rel=0.005)
    assert example.roughness(ys) == pytest.approx(slope(sizes), abs=0.002)


def weights(layer):
    return layer.weight.detach().double().numpy().T, layer.bias.detach().double().numpy()


def linear(layer, x):
    weight, bias = weights(layer)
    return x @ weight + bias


def generated(model, dx):
    def change(step, y):
        drift, diffusion = linear(model.network[2], np.tanh(linear(model.network[0], y[:, None] - 1))).T
        return drift / len(dx) + (diffusion + 0.5) * step[:, 0]

    return march(lambda y, step: rk4(partial(change, step), y), np.ones(dx.shape[1]), dx)


def test_rough_generator(load, run, drivers, spy):
    example = load("rough_generator")
    targets, trainings = spy(example, "target"), spy(example, "train")
    scores = run(example)
    seen, target, *_ = (call.result.numpy() for call in targets)
    assert abs(seen - target).mean() > 0.1  # judged on new paths
    judged = [call.result for call in drivers[len(targets) :] if len(call.result.grid) == len(target)]
    assert_digits(scores.hurst, judged[0].hurst.item(), ".3f")
    assert judged[1].hurst == 0.5
    samples = {call.args[3]: generated(call.args[0], cells(bm)) for call, bm in zip(trainings, judged, strict=True)}
    for name, ys in (samples | {"target": target}).items():
        sizes = [abs(ys[lag:] - ys[:-lag]).mean() for lag in (1, 2, 4, 8)]
        assert_digits(scores.roughness[name], slope(sizes), ".3f")
        if name != "target":
            assert_digits(scores.distances[name], distance(ys, target), ".3f")


def squashed(z):
    return z / np.sqrt(1 + np.mean(z**2))


def logits(model, frames):
    """A neural CDE on one utterance, without padding: a step of heun3 for each four segments."""

    def change(step, z):
        matrix = np.tanh(linear(model.field.outer, np.tanh(linear(model.field.inner, squashed(z)))))
        return matrix.reshape(len(z), -1) @ step / np.sqrt(len(step))

    path = np.column_stack([frames, np.log1p(np.arange(len(frames)) / 4)])
    controls = np.diff(path[[*range(0, len(path) - 1, 4), -1]], axis=0)
    states = march(lambda z, step: heun3(partial(change, step), z), linear(model.initial, frames[0]), controls)
    return linear(model.readout, squashed(states[-1]))


def utterances(split):
    """Read from the archive's own file."""
    path = Path(sys.modules["sktime.datasets"].__file__).parent / f"data/JapaneseVowels/JapaneseVowels_{split}.ts"
    records = [line.split(":") for line in path.read_text().split("@data")[1].split()]
    frames = [np.array([channel.split(",") for channel in record[:-1]], dtype=float).T for record in records]
    return frames, np.array([int(record[-1]) - 1 for record in records])


def test_japanese_vowels(load, run, spy):
    example = load("japanese_vowels")
    trainings = spy(example, "train")
    accuracy = run(example)
    (training, known), (test, speakers) = utterances("TRAIN"), utterances("TEST")
    assert (len(training), len(test)) == (270, 370)
    assert not {frames.tobytes() for frames in training} & {frames.tobytes() for frames in test}
    mean, deviation, scores = np.concatenate(training).mean(0), np.concatenate(training).std(0), []
    for model, data, *_ in (call.args for call in trainings):
        seen = data.series[~data.series.isnan().all(2)].numpy()
        np.testing.assert_allclose(seen, (np.concatenate(training) - mean) / deviation, atol=1e-4)
        np.testing.assert_array_equal(data.speakers, known)
        guesses = [logits(model, (frames - mean) / deviation).argmax() for frames in test]
        scores.append(np.mean(guesses == speakers))
    assert accuracy.mean == pytest.approx(np.mean(scores))
    assert accuracy.by_seed == pytest.approx(scores)


def latent_bound(model, data, hurst, increments):
    """The mean bound of `latent_sde.py` on these increments, by a plain loop and a dense Cholesky factor."""
    weights, rates = model.weights.detach().double().numpy(), model.rates.double().numpy()
    changes, path = np.diff(data, prepend=0) / 2, np.zeros((len(data), 1))
    memory, shifts, likelihood = np.zeros((len(data), len(rates))), [], 0
    for step, noise in enumerate(increments):
        upcoming, left = step // 16, 1 - step % 16 / 16
        features = np.hstack([data[:, [upcoming]] - path, memory - path, changes])
        shifts.append(features @ (4 * np.array([1, 2 * left - 1, left**-0.5 - 2]) @ weights[upcoming]) / 8)
        path, memory = path + shifts[-1][:, None] + noise, memory + rates * (path - memory) / 8
        likelihood += stats.norm.logpdf(data[:, upcoming], path[:, 0]) if step % 16 == 15 else 0
    lags, p = np.arange(128), 2 * hurst
    covariance = linalg.toeplitz(abs(lags - 1) ** p - 2 * lags**p + (lags + 1) ** p) / 2 / 8**p
    return np.mean(likelihood - (shifts * linalg.solve(covariance, shifts)).sum(0) / 2)


def test_latent_sde(load, run, spy, drivers):
    example, times = load("latent_sde"), np.arange(2, 17, 2.0)
    calls = spy(example.LatentSDE, "forward")
    runs = run(example).values()

    def law(hurst):
        powers = times ** (2 * hurst)
        covariance = (powers[:, None] + powers - abs(times[:, None] - times) ** (2 * hurst)) / 2
        return stats.multivariate_normal(cov=covariance + np.eye(8))

    best, fits = [each.best for each in runs], [fit for each in runs for fit in each.fits.values()]
    assert (len(best), len(fits), len(calls)) == (2, 4, 4 * 19)  # 3 calls to train, 8 for the bound, and 8 to plot
    for index, fit in enumerate(fits):
        first = 19 * index + 3
        model, data = calls[first].args[0], calls[first].args[1].double().numpy()
        learnt, grid = special.expit(model.raw_hurst.item()), np.arange(0.2, 0.8, 0.001)
        likeliest = grid[np.argmax([law(h).logpdf(data).mean() for h in grid])]
        assert_digits(best[index // 2], likeliest, ".3f", slack=0.0005)
        noises = [call.result.increments(example.GRID).detach().double().numpy() for call in drivers[first : first + 8]]
        bounds = [latent_bound(model, data, learnt, increments) for increments in noises]
        assert_digits(fit.hurst, learnt, ".3f")
        assert_digits(fit.gap, law(learnt).logpdf(data).mean() - np.mean(bounds), ".2f", slack=1e-3)
        assert_digits(fit.error, stats.sem(bounds), ".2f", slack=1e-3)

    # The plotted posterior, at the observations, by the precision form of Bayes' rule.
    prior = law(0.3).cov - np.eye(8)
    posterior = linalg.inv(linalg.inv(prior) + np.eye(8))
    mean, deviation = example.exact_posterior(calls[first].args[1][0], 0.3)
    np.testing.assert_allclose(mean[16::16], posterior @ data[0], atol=1e-9)
    np.testing.assert_allclose(deviation[16::16], posterior.diagonal() ** 0.5, atol=1e-9)
