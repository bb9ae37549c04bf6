"""Pickles, copies and moves stay the same path."""

import copy
import pickle

import pytest
import torch
from driver_helpers import KINDS, gaussian, make, small_fbm
from equations import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchrough

copiers = pytest.mark.parametrize("clone", [copy.deepcopy, lambda bm: pickle.loads(pickle.dumps(bm))])


class NoFloat64(TorchDispatchMode):
    """Makes "meta" a device with no float64 and no generator."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.is_meta:
                assert tensor.dtype != torch.float64
                assert torch.Tag.nondeterministic_seeded not in function.tags
        return result


@copiers
@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_is_the_same_path(kind, clone):
    bm = make(kind, levy_area_approximation="davie")
    twin = clone(bm)
    assert_close(twin.increments(twin.grid), bm.increments(bm.grid), 0)
    assert (repr(twin), twin.levy_area_approximation) == (repr(bm), "davie")
    assert twin._driver.law().hursts == bm._driver.law().hursts


@copiers
@pytest.mark.parametrize("learnt", [False, True])
def test_a_copy_keeps_its_points_and_goes_on_alike(clone, learnt):
    bm = small_fbm(hurst=torch.tensor([0.3, 0.3], requires_grad=learnt), correlation=0.5)
    bm.increments([0.3, 0.31, 0.5625])
    bm.refine(2)(0.7)
    twin = clone(bm)
    ts = [0, 0.3, 0.305, 0.31, 0.5625, 0.7, 0.71]
    expected = bm.increments(ts)
    bm.refine(3)
    assert len(twin.grid) == 17
    assert_close(twin.increments(ts), expected, rtol=0)
    assert_close(twin.refine(3).increments(bm.grid), bm.increments(bm.grid), rtol=0)
    assert twin(0.3).requires_grad == learnt


@copiers
def test_a_copy_before_first_use(clone):
    bm = small_fbm(dt=None)
    assert_close(clone(bm)(0.0, 0.1), bm(0.0, 0.1), 0)


def test_a_deep_copy_passes_gradients_to_a_computed_index():
    raw = torch.zeros((), requires_grad=True)
    copy.deepcopy(small_fbm(hurst=raw.sigmoid()))(0.5).sum().backward()
    assert raw.grad != 0


def test_a_lambda_covariance_pickles():
    bm = gaussian(lambda s, t: 2 * torch.minimum(s, t))
    assert_close(pickle.loads(pickle.dumps(bm))(1.0), bm(1.0), 0)


@pytest.mark.parametrize("kind", KINDS)
def test_moving_to_another_dtype(kind):
    bm = make(kind)
    single = bm.to(torch.float32)
    assert (single.dtype, bm.dtype) == (torch.float32, torch.float64)
    assert torch.equal(single(0.25, 1.0), bm(0.25, 1.0).float())
    assert torch.equal(single.to("cpu", torch.float64)(0.25, 1.0), bm(0.25, 1.0))


def test_a_moved_driver_shares_points_drawn_later():
    bm = small_fbm()
    single = bm.to(torch.float32)
    expected = single(0.3), bm(0.31)
    assert torch.equal(bm(0.3).float(), expected[0])
    assert torch.equal(single(0.31), expected[1].float())


@pytest.mark.parametrize("kind", KINDS)
def test_a_device_without_float64(kind):
    with NoFloat64():
        with pytest.raises(AssertionError):
            make(kind).to("meta")(1.0)
        drivers = [make(kind).to("meta", torch.float32)]
        if kind != "path":
            drivers.append(make(kind, device="meta", dtype=torch.float32, entropy=None))
        for bm in drivers:
            ta = 0.25 if kind == "gaussian" else 0.3
            results = (*bm(ta, 1.0, return_U=True, return_A=True), bm(ta, ta), bm.increments([0, ta, 1]))
            assert all(result.is_meta and result.dtype == torch.float32 for result in results)


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_device_does_not_reach_the_host_arithmetic(kind):
    options = {"fbm": {"device": "cpu", "correlation": 0.5}, "gaussian": {"device": "cpu"}, "path": {}}[kind]
    ta = 0.25 if kind == "gaussian" else 0.3
    with torch.device("meta"):
        results = make(kind, **options)(ta, 1.0, return_U=True, return_A=True)
    for result, expected in zip(results, make(kind, **options)(ta, 1.0, True, True), strict=True):
        assert_close(result, expected, 0)


@pytest.mark.parametrize("base", [torchrough.FractionalBrownianInterval, torchrough.VolterraDriver])
@pytest.mark.parametrize("assign", [False, True])
def test_a_subclass_that_is_a_module_lists_and_loads_its_hurst_index(base, assign):
    class Noise(base, torch.nn.Module):
        def __init__(self, hurst):
            super().__init__(0, 1, (2, 1), entropy=1, dt=0.25, hurst=torch.nn.Parameter(torch.tensor(hurst)))
            self.scale = torch.nn.Parameter(torch.ones(1))

    saved, loaded = Noise(0.25), Noise(0.4)
    assert list(saved.state_dict()) == ["_hurst", "scale"]
    loaded.load_state_dict(saved.state_dict(), assign=assign)
    assert torch.equal(loaded(0, 0.5), saved(0, 0.5))
    replaced = torch.func.functional_call(loaded, {"_hurst": torch.tensor(0.75)}, (0, 0.5))
    assert torch.equal(replaced, Noise(0.75)(0, 0.5))
    assert torch.equal(loaded(0, 0.5), saved(0, 0.5))


def test_to_leaves_a_subclass_with_its_own_copy_as_it_was():
    class Copying(torchrough.FractionalBrownianInterval):
        def __copy__(self):
            other = object.__new__(type(self))
            vars(other).update(vars(self))
            return other

    bm = Copying(0, 1, (2, 1), torch.float32, entropy=1, dt=0.25, hurst=0.4)
    assert bm.to(torch.float64)(0, 1).dtype == torch.float64
    assert bm(0, 1).dtype == torch.float32
