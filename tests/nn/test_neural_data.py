"""How a NeuralRDE reads its data."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torchrough.nn import NeuralRDE

NAN = torch.nan


def make(**options):
    return NeuralRDE(2, 5, 3, **options).double()


def series(length=11, batch=4):
    return torch.randn(batch, length, 2, dtype=torch.float64)


@pytest.mark.parametrize("form", ["columns", "brackets"])
@pytest.mark.parametrize(("depth", "terms"), [(1, 3), (2, 6), (3, 14)])
@pytest.mark.parametrize(("length", "windows"), [(1, 1), (2, 1), (9, 2), (10, 3)])
def test_shapes(form, depth, terms, length, windows):
    model, x = make(depth=depth, form=form), series(length)
    assert NeuralRDE.count_columns(2, depth, form) == (terms if form == "columns" else 3)
    assert model.windows(x).log_signatures.shape == (4, windows, terms)
    assert model(x).shape == (4, 3)
    assert model(x, per_window=True).shape == (4, windows, 3)


def test_eleven_points_make_windows_of_4_4_and_2_segments():
    x = series()
    first, terms = make().windows(x)
    assert_close(first, x[:, 0])
    for index, (start, stop) in enumerate([(0, 4), (4, 8), (8, 10)]):
        a, b = (x[:, start : stop + 1] - x[:, start, None]).unbind(2)
        shoelace = (a[:, :-1] * b[:, 1:] - a[:, 1:] * b[:, :-1]).sum(1) / 2
        assert_close(terms[:, index, :2], x[:, stop] - x[:, start])
        assert terms[0, index, 2].item() == pytest.approx(math.log((4 + stop) / (4 + start)))
        assert_close(terms[:, index, 3], shoelace)


@pytest.mark.parametrize(
    ("rows", "source"),
    [(slice(0, 3), None), (slice(3, 6), 2), (slice(8, 11), 7), (slice(0, 11), None)],
    ids=["leading", "inner", "trailing", "whole channel"],
)
def test_a_missing_value_is_the_last_one_seen_or_zero(rows, source):
    model, x = make(), series()
    filled = x.clone()
    filled[1, rows, 0] = 0 if source is None else x[1, source, 0]
    x[1, rows, 0] = NAN
    found = model(x.requires_grad_())
    assert_close(found, model(filled))
    found.sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in (x, *model.parameters()))
    assert (x.grad[1, rows, 0] == 0).all()


def test_a_series_of_nan_alone_stays_at_its_start():
    model = make()
    assert_close(model(series() * NAN), model(series(1) * 0))


@pytest.mark.parametrize("form", ["columns", "brackets"])
@pytest.mark.parametrize("time_padding", [None, 0.0, NAN])
def test_padding_changes_nothing(form, time_padding):
    model, x, lengths = make(form=form), series(14), [1, 5, 7, 14]
    ts = None if time_padding is None else torch.rand(4, 14, dtype=torch.float64).cumsum(1) + 100
    alone = [model(x[i, None, :n], None if ts is None else ts[i, :n]) for i, n in enumerate(lengths)]
    for i, n in enumerate(lengths):
        x[i, n:] = NAN
        if ts is not None:
            ts[i, n:] = time_padding
    assert_close(model(x, ts), torch.cat(alone), rtol=0, atol=1e-14)


def test_outputs_of_windows_are_causal():
    model, x, ts = make(), series(17), torch.arange(17.0)
    x[:, 7:10, 0] = NAN  # a gap across the end of a window, where interpolation would look ahead
    before = model(x, ts, per_window=True)
    assert_close(before[:, -1], model(x))
    assert_close(before[:, 1], model(x[:, :9]))
    x[:, 9:], ts[9:] = series(8), 3 * ts[9:]
    after = model(x, ts, per_window=True)
    assert torch.equal(after[:, :2], before[:, :2])
    assert (after[:, 2:] != before[:, 2:]).all()


def test_observation_times():
    model, x = make(), series()
    ts = torch.rand(4, 11, dtype=torch.float64).cumsum(1)
    clock = (1 + (ts - ts[:, :1]) / 4).log()
    assert_close(model.windows(x, ts).log_signatures[..., 2], clock[:, [4, 8, 10]] - clock[:, [0, 4, 8]])
    assert_close(model(x, ts[0]), model(x, ts[0].expand(4, -1)))
    assert not torch.allclose(model(x, ts), model(x))


def test_large_integer_times_lose_nothing_in_float32():
    model, x = make().float(), series().float()
    assert torch.equal(model(x, 1_700_000_000 + torch.arange(11)), model(x))


def test_loose_input():
    model, x = make(), series()
    for loose in (x.numpy(), x.tolist(), x.mT.contiguous().mT):
        assert_close(model(loose, list(range(11))), model(x), rtol=0, atol=1e-14)


@pytest.mark.parametrize("form", ["columns", "brackets"])
def test_precomputed_windows_equal_raw_data(form):
    model, x, ts = make(form=form), series(batch=5), np.arange(11) ** 1.5
    x[0, 6:] = NAN
    windows, expected = model.windows(x, ts), model(x, ts)
    assert torch.equal(model(windows), expected)
    loader = DataLoader(TensorDataset(*windows), batch_size=2)
    assert_close(torch.cat([model(batch) for batch in loader]), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": 0}, "`depth`.*got 0"),
        ({"depth": 30}, "depth 30"),
        ({"window": 2.5}, "`window`.*got 2.5"),
        ({"width": 0}, "`width`.*got 0"),
        ({"form": "rows"}, "brackets.*got 'rows'"),
        ({"method": "log_ode2"}, "log_ode2.*heun3"),
        ({"gradient": "reversible"}, "ees25"),
        ({"field": torch.tanh}, "`field` must be a `torch.nn.Module`"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, x: model(x[0]), r"\(any, any, 2\).*\(11, 2\)"),
        (lambda model, x: model(x.mT), r"\(any, any, 2\).*\(4, 2, 11\)"),
        (lambda model, x: model(x[:, :0]), r"empty.*\(4, 0, 2\)"),
        (lambda model, x: model(x.float()), "float32.*float64"),
        (lambda model, x: model(x / 0), r"infinite at index \(0, 0, 0\)"),
        (lambda model, x: model(x, range(10)), r"\(11,\) or \(4, 11\).*\(10,\)"),
        (lambda model, x: model(x, [0, 1, 2, 2, *range(4, 11)]), "2.0 at row 3"),
        (lambda model, x: model(x, [0, 1, NAN, *range(3, 11)]), "nan at row 2"),
        (lambda model, x: model(x.index_fill(1, torch.tensor(0), NAN), [NAN, *range(10)]), "nan at row 0"),
        (lambda model, x: model(x.index_fill(1, torch.tensor(0), NAN), [9, *range(10)]), "0.0 at row 1"),
        (lambda model, x: model(model.windows(x), range(11)), "Pass it to `windows`"),
        (lambda model, x: model(make(depth=3).windows(x)), r"\(4, any, 6\).*\(4, 3, 14\)"),
        (lambda model, x: model(x, per_window="no"), "`per_window`.*'no'"),
        (lambda model, x: make(field=torch.nn.Linear(5, 6))(x), r"\(4, 5, 6\).*\(4, 6\)"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises(ValueError, match=message):
        call(make(), series())
