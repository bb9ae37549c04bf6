"""Both promises, for each release recorded here: its programs still run, and what it stored still opens."""

import io
import json
import pickletools
import zipfile
from pathlib import Path

import pytest
import torch
from public_api import public_api
from stored_objects import MAKERS, read

import torchrough
from torchrough.pickling import OLD_NAMES

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/api.json"))
STORED = [file for release in RELEASES for file in sorted(release.glob("stored/*.pt"))]


def assert_same(found, expected):
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, torch.Tensor):
        torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)
    else:
        assert found == expected


def saved(value):
    torch.save(value, file := io.BytesIO())
    file.seek(0)
    return file


def our_names_in(file):
    with zipfile.ZipFile(file) as archive:
        data = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    names = {argument.replace(" ", ".") for opcode, argument, _ in pickletools.genops(data) if opcode.name == "GLOBAL"}
    return {name for name in names if name.startswith("torchrough")}


def test_the_first_release_is_recorded():
    assert "a4730e1" in [release.name for release in RELEASES]


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_call_that_was_valid_still_is(release):
    today = public_api()
    for name, then in json.loads((release / "api.json").read_text()).items():
        assert name in today
        now = today[name] or []
        positional = [parameter for parameter in then or [] if parameter[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(parameter in now for parameter in then or []), name
        assert all(default is not None for *_, default in (p for p in now if p not in (then or []))), name


@pytest.mark.parametrize("file", STORED, ids=lambda file: f"{file.parents[1].name}-{file.stem}")
@pytest.mark.filterwarnings("ignore:Channels of hurst")  # the recorded solve on a stored `VolterraDriver` has it
def test_what_was_stored_opens_whole_and_can_be_stored_again(file):
    expected = torch.load(file.parents[1] / "expected.pt")[file.stem]
    opened = torch.load(file, weights_only=False)
    assert_same(read(opened), expected)
    assert_same(read(torch.load(saved(opened), weights_only=False)), expected)


@pytest.mark.parametrize("file", [file for file in STORED if file.stem.startswith("model")], ids=lambda file: file.stem)
def test_a_stored_model_keeps_its_settings(file):
    """They show in time and memory, and in no value."""
    assert torch.load(file, weights_only=False)._options == MAKERS[file.stem]()._options


def test_the_table_holds_exactly_the_names_that_releases_stored():
    stored = set().union(*map(our_names_in, STORED))
    assert stored - set(public_api()) == set(OLD_NAMES)


@pytest.mark.parametrize("name", MAKERS)
def test_a_new_pickle_names_next_to_nothing_private(name):
    private = our_names_in(saved(MAKERS[name]())) - set(public_api())
    assert private <= {"torchrough.nn._Field", "torchrough.monte_carlo.Estimate"}


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_class_allowed_under_weights_only_opens_under_its_old_name(release):
    with torch.serialization.safe_globals([torchrough.Tableau]):
        assert torch.load(release / "stored" / "tableau.pt") == MAKERS["tableau"]()
