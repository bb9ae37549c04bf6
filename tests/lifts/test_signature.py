import itertools
import sys

import pytest
import torch
from equations import F64, assert_close, fbm
from lift_helpers import BACKENDS, exact_lift, ladder, need, walk

from torchrough import PathDriver, log_signature, signature
from torchrough.signatures import lyndon, words


def tensor_product(first, second, channels, depth):
    a, b = (
        [torch.ones_like(x[..., :1]), *x.split([channels**k for k in range(1, depth + 1)], -1)] for x in (first, second)
    )
    levels = (
        sum((a[j][..., None] * b[k - j][..., None, :]).flatten(-2) for j in range(k + 1)) for k in range(1, depth + 1)
    )
    return torch.cat(list(levels), -1)


@pytest.mark.parametrize("backend", BACKENDS)
def test_words_are_the_iterated_integrals_in_lexicographic_order(backend):
    need(backend)
    values = walk(channels=3)
    trees = [ladder(word) for length in (1, 2, 3) for word in itertools.product(range(3), repeat=length)]
    lift = signature(PathDriver(values), [0, 4, 6], 3, backend=backend)
    assert_close(lift[0, 0], exact_lift(trees, values[0, :5]))
    assert_close(lift[1, 1], exact_lift(trees, values[1, 4:]))


@pytest.mark.parametrize("lift", [signature, log_signature])
@pytest.mark.parametrize(("channels", "depth"), [(1, 1), (1, 3), (2, 1), (2, 6), (3, 4)])
def test_back_ends_agree_in_values_and_gradients(lift, channels, depth):
    need("signatory")
    values = walk(channels=channels).requires_grad_()
    ours, theirs = (lift(PathDriver(values), [0, 0.5, 4, 6], depth, backend=backend) for backend in BACKENDS)
    assert_close(ours, theirs, 1e-11)
    weights = torch.randn_like(ours)
    assert_close(*(torch.autograd.grad(result, values, weights)[0] for result in (ours, theirs)), 1e-10)


def test_missing_signatory_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "signatory", None)
    with pytest.raises(ImportError, match="pip install --no-build-isolation --no-deps signatory=="):
        signature(fbm((3, 2), dt=1 / 64, entropy=0), [0, 1], 2, backend="signatory")


@pytest.mark.parametrize("ts", [[0, 0.25, 1], [0.1234, 0.3777, 0.9], [0.501, 0.502, 0.503], [0.9, 0.3777, 0]])
def test_chen_on_and_off_the_grid(ts):
    bm = fbm((3, 2), dt=1 / 64, entropy=0)
    first, second = signature(bm, ts, 4)
    assert_close(tensor_product(first, second, 2, 4), signature(bm, ts[::2], 4)[0])
    assert_close(first[:, :2], bm.increments(ts)[0])


def test_falling_times_give_the_inverse():
    bm = fbm((3, 2), dt=1 / 64, entropy=0)
    there, back = signature(bm, [0.1, 0.8], 4), signature(bm, [0.8, 0.1], 4)
    assert_close(tensor_product(there, back, 2, 4), torch.zeros_like(there))
    assert_close(words.reverse_path(there, 2, 4), back)


@pytest.mark.parametrize("backend", BACKENDS)
def test_log_signature_of_a_corner_is_the_bch_series(backend):
    need(backend)
    bm = PathDriver(torch.tensor([[[0, 0], [1, 0], [1, 1]]], dtype=F64))
    assert_close(
        log_signature(bm, [0, 2], 3, backend=backend)[0, 0], torch.tensor([1, 1, 1 / 2, 1 / 12, 1 / 12], dtype=F64)
    )


def test_log_signature_is_in_lyndon_brackets_and_not_words():
    # The two bases first differ at depth 3 in three channels.
    bm = PathDriver(walk(channels=3))
    logarithm = words.logarithm(words.split_levels(signature(bm, [0, 6], 4)[0], 3, 4))
    coordinates = log_signature(bm, [0, 6], 4)[0]
    assert_close(lyndon.as_words(coordinates, 3, 4), torch.cat([level.flatten(1) for level in logarithm], 1))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_late_window_of_a_long_float32_path_is_accurate(backend):
    need(backend)
    values = walk(1, 50_001, dtype=torch.float32) + 1000
    late = signature(PathDriver(values), [0, 49_996, 50_000], 3, backend=backend)[1]
    assert late.dtype == torch.float32
    assert_close(late.double(), signature(PathDriver(values[:, -5:].double()), [0, 4], 3)[0], 1e-6)


def test_level_two_is_torchsdes_area():
    bm = fbm((3, 2), dt=1 / 64, entropy=0)
    second = signature(bm, [0.1, 0.7], 2)[0, :, 2:].unflatten(1, (2, 2))
    assert_close((second - second.mT) / 2, bm(0.1, 0.7, return_A=True)[1])


@pytest.mark.parametrize("lift", [signature, log_signature])
def test_gradcheck_to_the_second_order(lift):
    values = walk(1, 5).requires_grad_()

    def lifted(x):
        return lift(PathDriver(x), [0, 1.5, 4], 3)

    assert torch.autograd.gradcheck(lifted, values, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lifted, values, check_fwd_over_rev=True)
