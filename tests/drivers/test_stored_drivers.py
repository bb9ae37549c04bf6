"""Every release must open the drivers that an earlier one stored. Never rewrite the files in `stored/`."""

import copy
import json
import pickle
from pathlib import Path

import pytest
from driver_helpers import small_fbm
from equations import assert_close, other_paths

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "format1.json").read_text())


def load(name):
    return pickle.loads((STORED / f"format1_{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", EXPECTED)
def test_format_1_gives_the_stored_values(name):
    bm, expected = load(name), EXPECTED[name]
    assert (type(bm).__name__, str(bm.dtype)) == (expected["class"], expected["dtype"])
    assert_close(bm.increments(expected["ts"]), expected["increments"], expected["tolerance"], rtol=0)


def test_a_stored_fbm_can_be_drawn_further():
    bm, expected = load("fbm"), EXPECTED["fbm"]
    bm(0.123)
    assert_close(bm.refine(3).increments(expected["ts"]), expected["increments"], 1e-10, rtol=0)


def test_a_stored_index_still_gets_its_gradient():
    bm, expected = load("learnt_fbm"), EXPECTED["learnt_fbm"]
    bm.increments(expected["ts"]).square().sum().backward()
    assert_close(bm.hurst.grad, expected["gradient"], 1e-10, rtol=0)


@pytest.mark.parametrize("again", [lambda bm: bm, copy.deepcopy, lambda bm: pickle.loads(pickle.dumps(bm))])
def test_format_1_keeps_its_numbers_when_it_is_drawn_again(again):
    bm, expected = again(load("learnt_fbm")), EXPECTED["learnt_fbm"]
    stored = bm.hurst.detach().clone()
    for hurst in (stored + 0.1, stored):
        bm.hurst.data.copy_(hurst)
        bm = again(bm)
    assert_close(bm.increments(expected["ts"]), expected["increments"], 1e-10, rtol=0)


@pytest.mark.parametrize("name", ["fbm", "gaussian"])
def test_format_1_keeps_its_sequence_of_paths(name):
    bm, expected = pickle.loads(pickle.dumps(load(name))), EXPECTED[name]
    drawn = other_paths(bm, bm._driver.streams.entropy, bm._driver.streams.first_path, bm.shape[0])
    assert_close(drawn.increments(expected["ts"]), expected["increments"], max(expected["tolerance"], 1e-10), rtol=0)


def test_format_2_keeps_its_numbers_when_it_is_drawn_again():
    bm = pickle.loads((STORED / "format2_fbm.pickle").read_bytes())
    assert_close(other_paths(bm, bm.entropy, 0, 3).increments(bm.grid), bm.increments(bm.grid), rtol=0)


def test_a_later_format_is_refused():
    bm = small_fbm()
    with pytest.raises(ValueError, match=r"format 1000.*Upgrade"):
        bm.__setstate__({**bm.__getstate__(), "format": 1000})
