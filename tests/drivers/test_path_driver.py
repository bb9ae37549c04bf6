"""Data as a driver."""

import numpy as np
import pytest
import torch
from equations import assert_close

from torchrough import PathDriver

NAN = float("nan")
TS = [0.0, 0.5, 1.0, 3.0, 3.5, 5.0]
GAPS = torch.tensor([[NAN, 1, NAN, 6, 4, NAN], [NAN] * 6], dtype=torch.float64).T[None]


def random_values():
    return torch.from_numpy(np.random.default_rng(0).standard_normal((2, 6, 3)))


def test_it_interpolates_linearly_on_irregular_times():
    values, times = random_values(), [0.1, 0.2, 1.0, 3.2, 4.9]
    expected = np.apply_along_axis(lambda series: np.diff(np.interp(times, TS, series)), 1, values.numpy())
    assert_close(PathDriver(values, TS).increments(times), expected.swapaxes(0, 1), rtol=0)


def test_default_times_count_the_points():
    bm = PathDriver(torch.zeros(1, 500, 1))
    assert bm.grid.tolist() == list(range(500))
    assert bm._driver.law().hursts is None


@pytest.mark.parametrize(("missing", "expected"), [("hold", [0, 0, 5, -2, 0]), ("linear", [0, 1, 4, -2, 0])])
@pytest.mark.parametrize("learnt", [False, True])
def test_missing_values(missing, expected, learnt):
    values = GAPS.clone().requires_grad_(learnt)
    increments = PathDriver(values, TS, missing=missing).increments(TS)
    assert_close(increments[:, 0].T, [expected, [0] * 5], rtol=0)
    if learnt:
        increments.sum().backward()
        assert_close(values.grad[0].T, [[0, -1, 0, 0, 1, 0], [0] * 6], rtol=0)


def test_gaps_stay_filled_when_the_values_are_frozen():
    values = GAPS.clone().requires_grad_()
    bm = PathDriver(values, TS)
    values.requires_grad_(False)
    assert_close(bm(0.0, 5.0), [[3, 0]], rtol=0)


def test_holding_is_causal():
    values = random_values()
    values[0, :4, 0] = values[1, 2:4, 1] = NAN
    changed = values.clone()
    changed[:, 4:] += 100
    assert torch.equal(*(PathDriver(data).increments([0, 1, 2.5, 3]) for data in (values, changed)))


@pytest.mark.parametrize("missing", ["hold", "linear"])
def test_gradcheck(missing):
    gaps = torch.zeros(1, 6, 2, dtype=torch.float64)
    gaps[0, 2, 0] = gaps[0, 0, 1] = NAN

    def query(values):
        return PathDriver(values + gaps, TS, missing=missing)(0.2, 4.0, return_U=True, return_A=True)

    assert torch.autograd.gradcheck(query, random_values()[:1, :, :2].requires_grad_(), check_forward_ad=True)


@pytest.mark.parametrize("missing", ["hold", "linear"])
def test_vmap_over_samples(missing):
    def loss(values):
        return PathDriver(values, TS, missing=missing).increments([0.2, 1, 4]).square().sum()

    values = random_values()
    values[0, 2, 1] = NAN
    gradients, losses = torch.func.vmap(torch.func.grad_and_value(loss))(values[:, None])
    assert_close(losses, torch.func.vmap(loss)(values[:, None]), rtol=0)
    assert_close(losses.sum(), loss(values), rtol=0)
    assert_close(gradients[:, 0], torch.autograd.functional.jacobian(loss, values), rtol=0)


def test_learnt_values_are_read_at_each_use_and_others_are_copied():
    learnt, plain = random_values().requires_grad_(), random_values()
    live, fixed = PathDriver(learnt), PathDriver(plain)
    before = live(5)
    learnt.data.mul_(2)
    plain.mul_(2)
    assert_close(live(5), 2 * before, rtol=0)
    assert_close(fixed(5), before, rtol=0)


def test_loose_values():
    clean = torch.arange(12.0).reshape(1, 6, 2) ** 2
    expected = PathDriver(clean)(0.5, 4)
    for loose in (clean.numpy(), clean.tolist(), clean.long(), clean.mT.contiguous().mT):
        assert torch.equal(PathDriver(loose, torch.arange(6))(0.5, 4), expected)
    assert torch.equal(PathDriver(clean.numpy()[:, ::-1])(1, 4.5), -expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(5, 2),), r"\(5, 2\).*values\[None\]"),
        ((torch.zeros(1, 1, 2),), "length >= 2"),
        ((torch.zeros(1, 3, 2), [0, 1]), "2 times.*has 3"),
        ((torch.zeros(1, 3, 2), [0, 1, 1]), "strictly increasing"),
        ((torch.full((1, 3, 2), torch.inf),), "infinite.*NaN"),
        ((torch.zeros(1, 3, 2, dtype=torch.complex64),), "real"),
        (([[[1], [2, 3]]],), "list of numbers"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises(ValueError, match=message):
        PathDriver(*arguments)
