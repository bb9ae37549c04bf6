"""Reloads, forks, ranks and devices. No GPU is at hand, so stand-ins take its place."""

import importlib
import io
import multiprocessing
import os
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
import torchsde
from equations import Smooth, assert_close, brownian, fbm, sde_of, start

import torchrough
from torchrough.means.ranks import Ranks
from torchrough.random_state import keeping_random_state


def in_forks(work, count):
    """The result of `work` in each of some forked children."""
    context, results = multiprocessing.get_context("fork"), []
    for _ in range(count):
        ours, theirs = context.Pipe()
        child = context.Process(target=lambda pipe=theirs: (torch.set_num_threads(1), pipe.send(work())))
        child.start()
        theirs.close()
        results.append(ours.recv())
        child.join()
    return results


forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@forks
def test_reloading_changes_nothing():
    def results():
        sde, bm = Smooth(), brownian((3, 2))
        entries, methods = (torchsde.sdeint, torchsde.sdeint_adjoint), ("midpoint", "heun3")
        return [entry(sde, start(), [0, 1], bm, method, dt=0.5).tolist() for entry in entries for method in methods]

    def after_reloads():
        plugin = torchrough.torchsde_plugin
        for module in (plugin.stock, plugin, torchrough, plugin.stock, plugin, torchrough):
            importlib.reload(module)
        return results()

    assert in_forks(after_reloads, 1) == [results()]


def noise():
    return fbm((1, 1), entropy=None).entropy, float(torchrough.rdeint(lambda t, y: y, [[1.0]], [0, 1], None, dt=1)[-1])


@forks
def test_forked_workers_draw_their_own_noise():
    draws = [*in_forks(noise, 3), noise()]
    assert [len(set(column)) for column in zip(*draws, strict=True)] == [4, 4]


@forks
@pytest.mark.parametrize("seed", [0, 1])  # the parent's own, and another
@pytest.mark.parametrize("started", [None, "cuda", "xpu"])
def test_a_worker_that_sets_a_seed_gets_that_seeds_noise(seed, started, monkeypatch):
    def seeded():
        torch.manual_seed(seed)
        return noise()

    if started:  # as in the child of a process that has used the device
        monkeypatch.setattr(getattr(torch, started), "_is_in_bad_fork", lambda: True)
    assert in_forks(seeded, 2) == [seeded()] * 2


def on_rank(rank, folder):
    if sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    covariance = torchrough.bifractional_covariance(0.4, 1 - rank / 2)
    for bm in (
        fbm((4, 2), 0.4 + rank / 100),
        fbm((4, 2), t1=1.0 + rank),
        fbm((4, 2), dt=0.5 if rank else None),
        fbm((4, 2), dt=0.25, correlation=rank / 2),
        torchrough.GaussianDriver(covariance, 0, 1, (4, 2), dt=0.25),
    ):
        with pytest.raises(ValueError, match=r"one law on one grid, but rank 1's \w+\(t0=0"):
            torchrough.monte_carlo(lambda bm: bm(0, 1), bm, 8, progress=False)
    with pytest.raises(ValueError, match=r"one shape .* \(1,\) and \(2,\)"):
        torchrough.monte_carlo(lambda bm: bm(0, 1)[:, : 1 + rank], fbm((4, 2)), 8, progress=False)
    dist.destroy_process_group()


@pytest.mark.slow
def test_ranks_that_disagree_are_refused(tmp_path):
    torch.multiprocessing.spawn(on_rank, (tmp_path,), nprocs=2)


@pytest.mark.parametrize(("device", "chosen", "expected"), [("cuda:3", 0, 3), ("cpu", 0, 1), ("cpu", 2, 2)])
def test_nccl_gathers_on_the_ranks_own_gpu(monkeypatch, device, chosen, expected):
    @contextmanager
    def on_gpu(index):
        current.append(index)
        yield
        current.pop()

    current, used = [chosen], []
    group = {"is_initialized": True, "get_rank": 5, "get_world_size": 8, "get_backend": "nccl"}
    for name, value in group.items():
        monkeypatch.setattr(dist, name, lambda value=value: value)
    monkeypatch.setattr(dist, "all_gather_object", lambda *_: used.append(current[-1]))
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current[-1])
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "device", on_gpu)
    monkeypatch.setenv("LOCAL_RANK", "1")
    Ranks(torch.device(device)).gather(None)
    assert (used, current) == ([expected], [chosen])


def test_a_devices_own_generator_is_guarded(monkeypatch):
    states, device = {}, torch.device("cuda:1")
    module = SimpleNamespace(get_rng_state=states.get, set_rng_state=lambda state, on: states.update({on: state}))
    monkeypatch.setattr(torch, "get_device_module", lambda device: module)
    states[device], host = "before", torch.get_rng_state()
    with keeping_random_state(device):
        states[device] = torch.rand(1)
    assert states == {device: "before"} and torch.equal(host, torch.get_rng_state())


@pytest.mark.parametrize("method", ["heun3", "midpoint"])
def test_float64_times_stay_on_the_host(method):
    class NoFloat64(torch.overrides.TorchFunctionMode):
        """As on MPS. The state's device is "cpu:0" here, and the host is "cpu"."""

        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            targets = [x for x in (*args, *(kwargs or {}).values()) if isinstance(x, torch.device)]
            if getattr(result, "dtype", None) is torch.float64 and device in targets:
                raise TypeError("This device has no float64.")
            return torch.device("cpu:0") if func == torch.Tensor.device.__get__ and args[0].dtype == F32 else result

    F32, device, ts = torch.float32, torch.device("cpu:0"), 1.7e9 + torch.arange(4, dtype=torch.float64)
    sde = sde_of(f=lambda t, y: torch.ones_like(y), g=lambda t, y: y)
    with NoFloat64():
        bm = torchrough.PathDriver(torch.zeros(1, 4, 1), ts)
        assert bm.device == device
        assert torchsde.sdeint(sde, torch.zeros(1, 1), ts, bm, method, 1.0)[-1] == 3


@pytest.mark.parametrize("location", ["cpu", torch.device("cpu"), {"cuda:1": "cpu"}, lambda storage, _: storage])
@pytest.mark.parametrize("make", [lambda: fbm((3, 2), dt=0.25), lambda: torchrough.PathDriver(torch.randn(3, 2, 2))])
def test_map_location_moves_a_driver(make, location):
    def loaded(**more):
        return torch.load(io.BytesIO(file.getvalue()), weights_only=False, **more)

    bm, file = make(), io.BytesIO()
    expected, bm._driver.device = bm(0, 1), torch.device("cuda:1")
    torch.save(bm, file)
    assert_close(loaded(map_location=location)(0, 1), expected)
    assert loaded().device == torch.device("cuda:1")
    assert loaded(map_location="meta").device == torch.device("meta")
