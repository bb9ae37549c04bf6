import pytest
import torch
from equations import assert_close, fbm

import torchrough
from torchrough.signatures import chen
from torchrough.signatures.lyndon import as_words
from torchrough.signatures.words import logarithm, reverse_path, split_levels

torch_api = pytest.importorskip("pysiglib.torch_api")  # it has no build for Linux on ARM


def matched(channels=3, hurst=0.35):
    return fbm((2, channels), hurst, 1 / 7, levy_area_approximation="matched")


def points_and_areas(bm):
    cells = [bm(a, b, return_A=True) for a, b in zip(bm.grid[:-1], bm.grid[1:], strict=True)]
    moves, areas = (torch.stack(part, dim=1) for part in zip(*cells, strict=True))
    return torch.nn.functional.pad(moves, (0, 0, 1, 0)).cumsum(1), areas


@pytest.mark.parametrize("block", [1, 2**9, 2**21])
@pytest.mark.parametrize("depth", [1, 2, 3, 5])
def test_the_signature_is_pysiglibs_with_the_areas_as_its_correction(depth, block, monkeypatch):
    monkeypatch.setattr(chen, "_BLOCK_VALUES", block)
    points, areas = points_and_areas(bm := matched())
    expected = torch_api.sig(points, depth, correction=areas.flatten(2).clone() if depth > 1 else None)
    assert_close(torchrough.signature(bm, [0, 1], depth)[0], expected)


def test_the_log_signature_expands_to_the_logarithm():
    bm, ts = matched(), [0, 0.4, 1]
    brackets = torchrough.log_signature(bm, ts, 4).flatten(0, 1)
    levels = logarithm(split_levels(torchrough.signature(bm, ts, 4).flatten(0, 1), 3, 4))
    words = torch.cat([level.flatten(1) for level in levels], dim=1)
    assert_close(as_words(brackets, 3, 4), words)


def test_falling_times_invert_the_signature():
    bm = matched()
    assert_close(torchrough.signature(bm, [0.9, 0.1], 4), reverse_path(torchrough.signature(bm, [0.1, 0.9], 4), 3, 4))


def test_the_branched_signature_is_pysiglibs_with_the_areas_as_its_correction():
    points, areas = points_and_areas(bm := matched())
    torch_api.prepare_branched_sig(3, 4)
    expected = torch_api.branched_sig(points, 4, correction=areas.mT.flatten(2).clone())
    assert_close(torchrough.branched_signature(bm, [0, 1], 4).values[0], expected)


def test_the_ito_lift_differs_by_its_correction_alone():
    bm = matched(2, 0.5)
    ito, geometric = (torchrough.branched_signature(bm, [0, 1], 2, ito=flag) for flag in (True, False))
    repeats = [tree.nodes() == 2 and tree.list_repr[0][0] == tree.list_repr[1] for tree in ito.trees]
    assert_close(ito.values, geometric.values - 0.5 * torch.tensor(repeats))
