"""Windows and weights serve the kind of model that made them, and any other refuses them."""

import io
from itertools import product

import pytest
import torch
from equations import needs_torchscript
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torchrough.nn import NeuralRDE


def make(channels=1, depth=1, window=4, variation=True, **options):
    return NeuralRDE(channels, 2, 1, depth, window, variation=variation, width=2, **options)


def test_no_two_settings_are_confused():
    models = {settings: make(*settings) for settings in product(range(1, 6), (1, 2, 3), (1, 3), (False, True))}
    for made_with, maker in models.items():
        # Data that look like a record of the settings.
        first, terms = maker.windows(torch.full((2, 4, made_with[0]), 3.0))
        for settings, model in models.items():
            both_plain = not settings[3] and not made_with[3]
            if settings == made_with or (both_plain and settings[:2] == made_with[:2]):
                continue
            with pytest.raises(ValueError, match="Compute them with this model's `windows`"):
                model([first[1:], terms[1:]])


def test_a_plain_model_still_takes_plain_windows_of_another_length():
    maker, model, x = make(window=3, variation=False), make(variation=False), torch.randn(2, 9, 1)
    model.load_state_dict(maker.state_dict())
    assert torch.equal(model(maker.windows(x)), maker(x))


@pytest.mark.parametrize(
    ("maker", "model", "message"),
    [
        ({}, {"depth": 2, "variation": False}, "made with variation=True.*has variation=False"),
        ({"depth": 2, "variation": False}, {}, "made with variation=False.*has variation=True"),
        ({"window": 5}, {}, "record window=5.*has window=4"),
        ({"depth": 2}, {}, r"\(2, any, 3\).*\(2, 2, 4\).*channels and depth"),
    ],
)
def test_a_refusal_names_the_difference(maker, model, message):
    with pytest.raises(ValueError, match=message):
        make(**model)(make(**maker).windows(torch.randn(2, 9, 1)))


def test_one_foreign_series_in_a_batch_is_refused():
    x = torch.randn(2, 4, 1)
    with pytest.raises(ValueError, match="record window=5"):
        make()([torch.cat(parts) for parts in zip(make().windows(x), make(window=5).windows(x), strict=True)])


def test_windows_survive_what_users_do_with_tensors():
    model, x = make(2, 2), torch.randn(5, 11, 2)
    x[0, 6:] = torch.nan
    expected, file = model(x), io.BytesIO()
    torch.save(model.windows(x), file)
    file.seek(0)
    first, terms = torch.load(file, weights_only=True)
    assert torch.equal(model((first, terms)), expected)
    assert_close(model((first, terms[:, :2])), model(x[:, :9]))
    batches = list(DataLoader(TensorDataset(first.double(), terms.double()), batch_size=3))
    assert_close(torch.cat([model.double()(batch) for batch in batches]).float(), expected)
    with pytest.raises(ValueError, match="window=4"):
        make(2, 2, 5).double()(batches[1])


@pytest.mark.parametrize("window", [257, 3001, 70_001])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_the_record_of_a_long_window_survives_16_bits(window, dtype):
    model, x = make(window=window), torch.randn(2, 9, 1)
    stored = [part.to(dtype).float() for part in model.windows(x)]
    assert_close(model(stored), model(x), rtol=0, atol=0.01)
    with pytest.raises(ValueError, match=f"record window={window},"):
        make(window=window - 1)(stored)


def test_windows_in_numpy_are_refused():
    with pytest.raises(ValueError, match="must be tensors, but got ndarray"):
        make()([part.numpy() for part in make().windows(torch.randn(2, 9, 1))])


def test_both_forms_share_their_windows():
    model, x = make(2, 2, form="brackets"), torch.randn(2, 5, 2)
    assert torch.equal(model(make(2, 2).windows(x)), model(x))


@pytest.mark.parametrize("strict", [True, False])
def test_weights_of_the_other_kind_are_refused_though_their_shapes_fit(strict):
    ours, plain = torch.nn.Sequential(make()), torch.nn.Sequential(make(depth=2, variation=False))
    assert [p.shape for p in ours.parameters()] == [p.shape for p in plain.parameters()]
    with pytest.raises(RuntimeError, match="Build it with variation=False"):
        ours.load_state_dict(plain.state_dict(), strict)
    with pytest.raises(RuntimeError, match="Build it with variation=True"):
        plain.load_state_dict(ours.state_dict(), strict)


def test_weights_load_into_their_own_kind_and_a_readout_into_either():
    model, other, plain, x = make(), make(), make(variation=False), torch.randn(2, 9, 1)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(x), model(x))
    model.load_state_dict(plain.readout.state_dict(prefix="readout."), strict=False)
    assert torch.equal(model.readout.weight, plain.readout.weight)


def test_a_seed_gives_a_plain_model_the_weights_of_its_four_layers_in_order():
    weights = NeuralRDE(2, 4, 3).state_dict()
    torch.manual_seed(0)
    for name, *shape in [("initial", 2, 4), ("field.inner", 4, 64), ("field.outer", 64, 24), ("readout", 4, 3)]:
        for part, value in torch.nn.Linear(*shape).state_dict().items():
            assert torch.equal(weights.pop(f"{name}.{part}"), value * (0.1 if name == "field.outer" else 1))
    assert not weights


def pair(model):
    return tuple(model.windows(torch.randn(3, 9, 1)))


@pytest.mark.slow
def test_an_export_takes_its_own_windows_alone():
    model = make()
    exported, other = torch.export.export(model, (pair(model),), strict=False).module(), pair(model)
    assert_close(exported(other), model(other))
    with pytest.raises(RuntimeError, match="not made with window=4"):
        exported(pair(make(window=5)))


@needs_torchscript
def test_a_trace_gives_nan_for_another_window():
    model = make()
    traced, other = torch.jit.trace(model, (pair(model),)), pair(model)
    assert_close(traced(other), model(other))
    assert traced(pair(make(window=5))).isnan().all()
    with pytest.raises(RuntimeError, match="split"):
        traced(pair(make(depth=2, variation=False)))
