"""Data in the forms in which users hold it, and the advice for those that are refused."""

import collections
import copy
import datetime
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from equations import F64, assert_close
from hypothesis import given
from hypothesis import strategies as st

from torchrough import PathDriver, log_signature, signature
from torchrough.nn import NeuralRDE

NAN = np.nan
WHOLE = np.array([[0, 1], [1, 0], [3, 1], [2, 1], [7, 0]])
GAP = np.array([[0, 1], [1, 0], [NAN, 1], [2, 1], [7, 0]])
FILLED = np.nan_to_num(GAP, nan=-9999)


def quietly(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch calls these tensors prototypes
        return make()


def read(values):
    """What a driver and a model make of it."""
    torch.manual_seed(0)
    model, bm = NeuralRDE(2, 3, 1, window=2, variation=True).double(), PathDriver(values).to(F64)
    return log_signature(bm, bm.grid[[0, 2, -1]], 3), *model.windows(values)


def advice(refused, about):
    """The pieces of code in the error's message that use that name."""
    with pytest.raises(ValueError) as refusal:
        refused()
    found = [code for code in re.findall("`(.*?)`", str(refusal.value)) if re.search(rf"\b{about}\b", code)]
    return [code for code in found if not re.fullmatch(rf"{about}(\['\w+'\])?", code)]


WITH_A_GAP = {
    "masked floats": lambda: np.ma.masked_equal(FILLED[None], -9999),
    "masked integers": lambda: np.ma.masked_equal(FILLED[None].astype(int), -9999),
    "a masked infinity": lambda: np.ma.masked_invalid(np.nan_to_num(GAP, nan=np.inf)[None]),
    "a list of masked arrays": lambda: [np.ma.masked_equal(FILLED, -9999)],
    "masked rows": lambda: [list(np.ma.masked_equal(FILLED, -9999))],
    "masked items": lambda: [[list(row) for row in np.ma.masked_equal(FILLED, -9999)]],
    "None": lambda: np.ma.masked_equal(FILLED[None], -9999).tolist(),
    "a masked tensor": lambda: torch.masked.masked_tensor(torch.tensor(FILLED[None]), torch.tensor(FILLED[None] >= 0)),
    "a frame": lambda: pd.DataFrame(GAP),
    "nullable columns": lambda: pd.DataFrame(GAP).astype({0: "Int64", 1: "boolean"}),
    "nullable floats and bools": lambda: [pd.DataFrame(GAP).astype({0: "Float64", 1: bool})],
    "their array of objects": lambda: pd.DataFrame(GAP).astype({0: "Int64", 1: bool}).to_numpy()[None],
    "categories": lambda: pd.DataFrame(GAP).astype("category"),
    "big-endian floats": lambda: GAP[None].astype(">f8"),
    "a memory view": lambda: memoryview(GAP[None]),
    "a deque": lambda: collections.deque([GAP]),
}


@pytest.mark.parametrize("form", WITH_A_GAP)
def test_what_is_missing_stays_missing(form):
    assert_close(quietly(lambda: read(WITH_A_GAP[form]())), read(torch.tensor(GAP[None])))


def as_objects(parts):
    return np.fromiter(parts, object)


RAGGED = {
    "arrays": list,
    "a tuple": tuple,
    "lists": lambda parts: [part.tolist() for part in parts],
    "tensors": lambda parts: list(map(torch.tensor, parts)),
    "frames": lambda parts: list(map(pd.DataFrame, parts)),
    "an array of arrays": as_objects,
    "a column of arrays": lambda parts: pd.Series(as_objects(parts)),
    "packed": lambda parts: torch.nn.utils.rnn.pack_sequence(list(map(torch.tensor, parts)), enforce_sorted=False),
    "jagged": lambda parts: torch.nested.nested_tensor(list(map(torch.tensor, parts)), layout=torch.jagged),
    "nested": lambda parts: quietly(lambda: torch.nested.nested_tensor(list(map(torch.tensor, parts)))),
}


@pytest.mark.parametrize("form", RAGGED)
def test_series_of_unequal_length_are_padded(form):
    padded = torch.tensor(np.stack([np.vstack([WHOLE[:3], [[NAN, NAN]] * 2]), GAP]))
    assert_close(read(RAGGED[form]([WHOLE[:3] * 1.0, GAP])), read(padded))


def test_ragged_times_and_gradients():
    model = NeuralRDE(2, 3, 1).double()
    series = [torch.randn(length, 2, dtype=F64, requires_grad=True) for length in (3, 7)]
    times = [np.arange(len(x)) ** 2 for x in series]
    together = model(series, times)
    alone = torch.cat([model(x[None], ts) for x, ts in zip(series, times, strict=True)])
    assert_close(together, alone)
    assert_close(*(torch.autograd.grad(out.sum(), series) for out in (together, alone)))


def test_a_pandas_series_is_one_channel():
    column = pd.Series([1, None, 4], dtype="Int64", index=[7, 8, 9])
    assert PathDriver(column)(0, 2).tolist() == [[3]]
    assert PathDriver([column, column[:1]], pd.Series([0, 1, 5], index=[7, 8, 9]))(0, 5).tolist() == [[3], [0]]


LARGE = {
    "an array": np.array,
    "a tensor": torch.tensor,
    "a list": lambda rows: rows,
    "beside floats": lambda rows: [[[a, float(b)] for a, b in rows[0]]],
    "a frame": lambda rows: pd.DataFrame(rows[0]).astype({0: "Int64", 1: "float32"}),
}


@pytest.mark.parametrize("form", LARGE)
@given(st.sampled_from([10**8, 1_700_000_000, 1_700_000_000 * 10**9 + 1]), st.lists(st.integers(0, 99), min_size=3))
def test_a_large_level_loses_no_change(form, level, offsets):
    near_zero = torch.tensor([[[a, place % 3] for place, a in enumerate(offsets)]], dtype=torch.float32)
    values = LARGE[form]([[[level + a, place % 3] for place, a in enumerate(offsets)]])
    model, ends = NeuralRDE(2, 3, 1, variation=True), [0, len(offsets) - 1]
    assert_close(signature(PathDriver(values), ends, 2), signature(PathDriver(near_zero), ends, 2), 1e-6)
    assert_close(model.windows(values).log_signatures, model.windows(near_zero).log_signatures, 1e-4)


def test_large_floats_in_a_float32_driver_and_model():
    values, model = 1e8 + WHOLE[None], NeuralRDE(2, 3, 1)
    assert_close(PathDriver(values.tolist())(0, 4), torch.tensor([[7.0, -1]]))
    assert_close(model.windows(values).log_signatures, model.windows(WHOLE[None]).log_signatures)


def test_times_in_nanoseconds():
    model, x, ts = NeuralRDE(2, 3, 1), WHOLE[None], 1_700_000_000 * 10**9 + np.array([0, 30, 700, 1500, 2100])
    assert torch.equal(model(x, ts), model(x, ts - ts[0]))
    for form in (ts, ts.tolist(), torch.tensor(ts), pd.Series(ts, index=range(5, 10))):
        (code,) = advice(lambda form=form: PathDriver(x, form), "ts")
        assert PathDriver(x, eval(code, {"np": np, "ts": form})).grid.tolist() == [0, 30, 700, 1500, 2100]


def test_times_that_float64_only_rounds_get_a_warning():
    with pytest.warns(UserWarning, match="float64 would change the gap"):
        assert PathDriver(WHOLE[None], 1_700_000_000 * 10**9 + 50_000 * np.arange(5)).shape == (1, 2)


def test_a_value_beyond_the_drivers_dtype_is_refused():
    with pytest.raises(ValueError, match=r"infinite.*float32"):
        PathDriver([[[0.0], [1e39]]])


@pytest.mark.parametrize("lengths", [(3, 3), (3, 2)])
def test_a_list_of_parameters_is_read_at_each_use(lengths):
    series = [torch.nn.Parameter(torch.arange(length, dtype=F64)[:, None]) for length in lengths]
    bm, optimiser = copy.deepcopy(PathDriver([series[0], series[1] * 1])), torch.optim.SGD(series, 0.25)
    assert bm(0, 2)[0] == 2
    bm = PathDriver(series)
    for expected in (2, 0, 0):
        optimiser.zero_grad()
        assert bm(0, 2)[0] == expected
        bm(0, 2).square().sum().backward()
        optimiser.step()


def test_masked_times_are_refused():
    with pytest.raises(ValueError, match="finite"):
        PathDriver(WHOLE[None], np.ma.masked_equal([0, 1, 2, 3, 9999], 9999))


PAIR = np.stack([WHOLE, WHOLE[::-1]])
REFUSED = {
    "one series": (lambda: WHOLE, WHOLE[None]),
    "one series as a list": (WHOLE.tolist, WHOLE[None]),
    "one series as a tensor": (lambda: torch.tensor(WHOLE), WHOLE[None]),
    "one masked series": (lambda: np.ma.masked_equal(FILLED, -9999), GAP[None]),
    "a list of masked rows": (lambda: list(np.ma.masked_equal(FILLED, -9999)), GAP[None]),
    "one channel": (lambda: WHOLE[:, 0].tolist(), WHOLE[None, :, :1]),
    "ragged with one channel": (lambda: [GAP[:, 0], GAP[:2, 0]], [GAP[:, :1], GAP[:2, :1]]),
    "ragged with channels first": (lambda: [GAP.T, GAP[:3].T], [GAP, GAP[:3]]),
    "sparse": (lambda: torch.tensor(PAIR).to_sparse(), PAIR),
    "structured": (lambda: np.rec.fromarrays([PAIR[..., 0], PAIR[..., 1]], names="a,b"), PAIR),
    "structured and masked": (
        lambda: np.ma.masked_equal(FILLED, -9999).view([("a", float), ("b", float)]).T,
        GAP[None],
    ),
    "cells that hold series": (lambda: pd.DataFrame([list(map(pd.Series, x.T)) for x in PAIR]), PAIR),
    "two levels of index": (lambda: pd.concat(map(pd.DataFrame, PAIR), keys=["z", "a"]), PAIR),
    "a column of text": (lambda: pd.DataFrame(WHOLE).assign(name="Ada"), WHOLE[None]),
    "a column of dates": (lambda: pd.DataFrame(WHOLE).assign(day=pd.date_range("2021", periods=5)), WHOLE[None]),
    "columns in two orders": (lambda: [pd.DataFrame(PAIR[0]), pd.DataFrame(PAIR[1])[[1, 0]]], PAIR),
}


@pytest.mark.parametrize("form", REFUSED)
def test_the_advice_for_a_form_works(form):
    make, expected = REFUSED[form]
    fixed = eval(advice(lambda: PathDriver(make()), "values")[0], {"np": np, "values": make()})
    assert_close(*(PathDriver(values).to(F64).increments(range(5)) for values in (fixed, expected)))


@pytest.mark.parametrize("form", [np.array, torch.tensor, np.ndarray.tolist])
def test_the_advice_for_channels_first_works(form):
    model, x = NeuralRDE(2, 3, 1), form(PAIR.transpose(0, 2, 1))
    (code,) = advice(lambda: model(x), "x")
    assert torch.equal(model(eval(code, {"np": np, "x": x})), model(PAIR))


def test_the_advice_for_an_item_of_a_list_works():
    values = [pd.DataFrame(WHOLE), pd.DataFrame(WHOLE).assign(name="Ada")]
    values[1] = eval(advice(lambda: PathDriver(values), "drop")[0], {"values": values})
    assert PathDriver(values)(0, 4).tolist() == [[7, -1]] * 2


def test_the_advice_for_the_dates_of_each_series_works():
    model, days = NeuralRDE(2, 3, 1), np.array([[9, 10, 12, 13, 20], [0, 5, 6, 7, 8]])
    (code,) = advice(lambda: model(PAIR, days.astype("datetime64[D]")), "dates")
    assert torch.equal(model(PAIR, eval(code, {"np": np, "dates": days.astype("datetime64[D]")})), model(PAIR, days))


MONTHS = pd.period_range("2021-01", periods=3, freq="M")
STARTS = MONTHS.to_timestamp()


@pytest.mark.parametrize("holder", [lambda x: x, list, lambda x: pd.Series(x, index=[5, 6, 7])])
@pytest.mark.parametrize(
    "days",
    [
        MONTHS,
        STARTS,
        STARTS.tz_localize("UTC"),
        STARTS.date,
        STARTS - STARTS[0],
        (STARTS - STARTS[0]).to_pytimedelta(),
        STARTS.to_numpy().astype("datetime64[M]"),
    ],
)
def test_the_advice_for_dates_works(days, holder):
    dates, values = holder(days), np.zeros((1, 3, 1))
    (code,) = advice(lambda: PathDriver(values, dates), "dates")
    assert PathDriver(values, eval(code, {"np": np, "dates": dates})).grid.tolist() == [0, 31, 59]


def test_the_advice_for_a_duration_works():
    duration = datetime.timedelta(hours=12)
    (code,) = advice(lambda: PathDriver(WHOLE[None])(0, duration), "duration")
    assert eval(code, {"np": np, "duration": duration}) == 0.5


@pytest.mark.parametrize(
    "values", [{"a": [1, 2]}, (x for x in PAIR), "data.csv", scipy.sparse.csr_matrix(WHOLE), [{"a": 1}, {"a": 2}]]
)
def test_any_other_form_is_named(values):
    with pytest.raises(ValueError, match=f"the {type(values[0] if type(values) is list else values).__name__} "):
        PathDriver(values)


@pytest.mark.slow
def test_pandas_is_optional():
    code = "import sys; sys.modules['pandas'] = None; import torchrough; torchrough.PathDriver([[[0], [None]], [[1]]])"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
