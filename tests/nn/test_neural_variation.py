"""What `variation=True` reads of a series, and the equation that it then solves."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from equations import F64
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchrough
from torchrough.nn import NeuralRDE

NAN, FORMS = torch.nan, ["columns", "brackets"]
EULER = torchrough.Tableau([[0]], [1])


def make(**options):
    return NeuralRDE(2, 4, 3, **({"variation": True, "width": 5} | options)).double()


def series(length=11, batch=3):
    return torch.randn(batch, length, 2, dtype=F64)


def drives(x, ts=None, window=4):
    model = NeuralRDE(x.shape[2], 1, 1, 1, window, variation=True).to(x.dtype)
    return model.windows(x, ts).log_signatures[..., -x.shape[2] :]


def by_loop(values, times, window):
    """The manual's rule, for one channel of one series."""
    changes = list(pairwise(row for row, value in enumerate(values) if not math.isnan(value)))
    average, terms = 0.0, []
    for start in range(0, max(len(values) - 1, 1), window):
        term = 0.0
        if inside := [(a, b) for a, b in changes if start < b <= start + window]:
            variance = np.mean([((values[b] - values[a]) ** 2 + 1e-12) / (times[b] - times[a]) for a, b in inside])
            share = min(1, (inside[-1][1] - inside[0][0]) / window)
            term = share * (math.asinh(math.log(variance) / 2) - average)
        average += term / 4
        terms.append(term)
    return terms


def variances(terms):
    """Undoes the rule, where every window is full."""
    return (2 * (terms + (terms.cumsum(1) - terms) / 4).sinh()).exp()


@st.composite
def data(draw):
    """Series with gaps, repeated values and uneven times, and a window."""
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = (2, draw(st.integers(1, 30)), 2)
    x = generator.normal(size=shape).round(draw(st.sampled_from([0, 9]))) * 10.0 ** draw(st.integers(-7, 3))
    x[generator.random(shape) < draw(st.sampled_from([0, 0.3, 0.8]))] = np.nan
    ts = (0.01 + generator.exponential(size=shape[:2])).cumsum(1)
    return torch.from_numpy(x), torch.from_numpy(ts), draw(st.integers(1, 9))


@given(data(), st.booleans())
def test_the_terms_are_those_of_a_plain_loop(case, timed):
    x, ts, window = case
    found = drives(x, ts if timed else None, window)
    for path, channel in np.ndindex(2, 2):
        expected = by_loop(x[path, :, channel].tolist(), ts[path].tolist() if timed else range(x.shape[1]), window)
        assert found[path, :, channel].tolist() == pytest.approx(expected, abs=1e-10)


@given(data(), st.integers(1, 3))
def test_the_rest_of_the_windows_is_the_plain_models(case, depth):
    x, ts, window = case
    first, terms = make(depth=depth, window=window).windows(x, ts)
    plain = make(depth=depth, window=window, variation=False).windows(x, ts)
    assert torch.equal(first[:, :2], plain.first)
    assert torch.equal(terms[..., :-2], plain.log_signatures)


@settings(max_examples=10)
@given(data(), st.integers(1, 12), st.sampled_from(FORMS))
def test_padding_changes_no_output_and_adds_no_drive(case, rows, form):
    x, ts, window = case
    model, padded = make(depth=1, window=window, form=form), nn.functional.pad(x, (0, 0, 0, rows), value=NAN)
    first, terms = model.windows(padded, nn.functional.pad(ts, (0, rows), value=NAN))
    unpadded = model.windows(x, ts)
    count = unpadded.log_signatures.shape[1]
    assert_close(terms[:, :count], unpadded.log_signatures, rtol=0, atol=1e-13)
    assert (terms[:, count:] == 0).all()
    assert_close(model((first, terms)), model(unpadded), rtol=1e-10, atol=1e-10)


@given(data(), st.integers(1, 5))
def test_no_later_row_and_no_other_series_is_read(case, count):
    x, ts, window = case
    rows = count * window + 1
    alone = drives(x[:1, :rows], ts[:1, :rows], window)
    assert_close(drives(x, ts, window)[:1, :count], alone, rtol=0, atol=1e-13)


@pytest.mark.parametrize("form", FORMS)
def test_outputs_of_windows_are_causal(form):
    model, x = make(form=form), series(17)
    x[:, 7:10, 0] = NAN  # the change across this gap belongs to the third window
    before = model(x, per_window=True)
    x[:, 9:] = 5 * series(8)
    after = model(x, per_window=True)
    assert torch.equal(after[:, :2], before[:, :2])
    assert (after[:, 2:] != before[:, 2:]).all()


@pytest.mark.parametrize("hurst", [0.1, 0.4, 0.75])
def test_fbm_has_its_known_realised_variance(hurst):
    bm = torchrough.FractionalBrownianInterval(0, 1, (300, 2), F64, entropy=0, dt=1 / 64, hurst=hurst)
    x, ts = nn.functional.pad(bm.increments(bm.grid).cumsum(0).transpose(0, 1), (0, 0, 1, 0)), np.arange(65) / 64
    assert variances(drives(x, window=16)).mean((0, 2)).tolist() == pytest.approx([64 ** (-2 * hurst)] * 4, rel=0.06)
    assert variances(drives(x, ts, 16)).mean().item() == pytest.approx(64 ** (1 - 2 * hurst), rel=0.03)


def test_gaps_and_uneven_times_do_not_bias_a_brownian_motions_variance():
    durations = 0.01 + torch.rand(500, 33, dtype=F64).square()
    x = 50 + (3 * durations.sqrt()[..., None] * series(33, 500)).cumsum(1)
    gaps = torch.rand(x.shape) < 0.5
    gaps[:, ::16] = False
    found = variances(drives(x.masked_fill(gaps, NAN), durations.cumsum(1), 16))
    assert found.mean().item() == pytest.approx(9, rel=0.04)


def test_a_gap_is_no_rest_and_a_late_start_is_no_jump():
    rows = [NAN, NAN, 100, 102, 104, NAN, NAN, NAN, NAN, NAN, 110, NAN, NAN]
    half, full = math.asinh(math.log(2)) / 2, math.asinh(math.log(6) / 2)
    assert drives(torch.tensor(rows, dtype=F64)[None, :, None]).flatten().tolist() == pytest.approx(
        [half, 0, full - half / 4]
    )


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("scale", [0, 1e-30, 1e-7, 1e-3, 1e6, 1e30])
def test_any_scale_gives_small_terms_and_finite_gradients(dtype, scale):
    x = (scale * series(41)).to(dtype)
    x[0, :, 0], x[1, 3:20], x[2, :, 1] = 7, NAN, NAN
    found = drives(x.requires_grad_())
    assert found.abs().max() < 5
    assert torch.autograd.grad(found.sum(), x)[0].isfinite().all()
    assert_close(found.double(), drives(x.double()), rtol=0, atol=1e-5)


def test_a_constant_channel_stops_driving_a_long_series():
    found = drives(torch.ones(1, 4001, 1, dtype=F64))
    assert found.sum().item() == pytest.approx(4 * math.asinh(math.log(1e-6)))
    assert found[:, 100:].abs().max() < 1e-9


def test_a_window_far_longer_than_the_series_costs_no_memory():
    model, x = make(window=10**12).float(), series().float()
    assert model(x).isfinite().all()


def network(columns):
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 4 * columns), nn.Unflatten(1, (4, columns)))


@pytest.mark.parametrize(
    ("form", "depth", "columns"),
    [("columns", 1, 5), ("columns", 2, 8), ("columns", 3, 16), *(("brackets", depth, 5) for depth in (1, 2, 3))],
)
@pytest.mark.parametrize(("window", "weight"), [(3, 1), (8, 0.5), (50, 0.2)])
def test_a_step_is_the_plain_models_plus_a_field_for_each_variance(form, depth, columns, window, weight):
    assert NeuralRDE.count_columns(2, depth, form, variation=True) == columns
    model = make(depth=depth, window=window, form=form, field=network(columns), method=EULER)
    plain = make(depth=depth, window=window, form=form, field=network(columns - 2), method=EULER, variation=False)
    last, x = model.field[2], series(4)
    plain.initial, plain.field[0], plain.readout = model.initial, model.field[0], nn.Identity()
    plain.field[2].weight.data = last.weight.view(4, columns, 5)[:, :-2].flatten(0, 1)
    plain.field[2].bias.data = last.bias.view(4, columns)[:, :-2].flatten()
    squashed = plain([weight * part for part in plain.windows(x)])
    z = squashed / (1 - squashed.square().mean(1, keepdim=True)).sqrt()
    directions = model.field(model.initial(weight * x[:, 0]))[..., -2:]
    z = z + torch.einsum("bij,bj->bi", directions, drives(x, window=window)[:, 0])
    assert_close(model(x), model.readout(z / (1 + z.square().mean(1, keepdim=True)).sqrt()))


@pytest.mark.parametrize("form", FORMS)
def test_one_row_stays_at_its_start(form):
    model, x = make(form=form), series(1)
    z = model.initial(x[:, 0])
    assert_close(model(x, per_window=True)[:, 0], model.readout(z / (1 + z.square().mean(1, keepdim=True)).sqrt()))


def test_gradients_to_data_and_times_match_finite_differences():
    model, x, ts = make(depth=1, window=3), series(8, 2), torch.rand(2, 8, dtype=F64).add(0.1).cumsum(1)
    x[0, :2, 0], x[0, 3:7, 1], x[1, 6:], ts[1, 6:] = NAN, NAN, NAN, NAN
    assert torch.autograd.gradcheck(model, (x.requires_grad_(), ts.requires_grad_()), fast_mode=True)
    assert torch.autograd.gradcheck(lambda x, ts: drives(x, ts, 3), (x, ts))


def outputs_and_gradients(**options):
    torch.manual_seed(0)
    model, x = make(method="ees27", window=3, **options), series(9)
    x[0, 6:], x[1, 1:6, 0], x[2, :, 1] = NAN, NAN, 1
    outputs = model(x.requires_grad_(), per_window=True)
    return outputs, torch.autograd.grad(outputs.square().sum(), [x, *model.parameters()])


@pytest.mark.parametrize("form", ["columns", pytest.param("brackets", marks=pytest.mark.slow)])
def test_gradient_modes_agree(form):
    expected = outputs_and_gradients(form=form)
    assert all(part.abs().max() > 1e-3 for part in expected[1])
    assert_close(outputs_and_gradients(form=form, gradient="checkpoint"), expected, rtol=0, atol=1e-12)
    assert_close(outputs_and_gradients(form=form, gradient="reversible"), expected, rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "depth"), [("columns", 2), ("brackets", 1)])
def test_compiled_equals_eager(form, depth, caplog):
    with caplog.at_level("INFO", "torchrough"):
        found = outputs_and_gradients(form=form, depth=depth, compile=True)
    assert "runs in the kernel" in caplog.text
    assert_close(found, outputs_and_gradients(form=form, depth=depth), rtol=0, atol=1e-11)


def test_autocast():
    model, x = make().float(), series().float()
    with torch.autocast("cpu", torch.bfloat16):
        lowered, windows = model(x), model.windows(x)
    assert_close(lowered.float(), model(x), rtol=0, atol=0.03)
    assert_close(windows, model.windows(x))


def test_variation_must_be_a_flag():
    with pytest.raises(ValueError, match=r"`variation`.*got 'yes'"):
        make(variation="yes")
