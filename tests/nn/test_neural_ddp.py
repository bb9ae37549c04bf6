"""Two gloo processes on loopback. The test's own is the first; run as a script, this file is the second."""

import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from torchrough.nn import NeuralRDE

MODES = ["backprop", "checkpoint", "reversible"]


def gradients(mode, rows, wrap):
    """Of two training steps: DDP notices a parameter that it missed only in the second."""
    torch.manual_seed(0)
    model = wrap(NeuralRDE(2, 4, 3, method="ees27", gradient=mode).double())
    optimiser, found = torch.optim.SGD(model.parameters(), 0.1), []
    for x in torch.randn(2, 6, 40, 2, dtype=torch.float64):
        x[0, 20:] = torch.nan
        optimiser.zero_grad()
        model(x[rows]).square().mean().backward()
        found += [parameter.grad.clone() for parameter in model.parameters()]
        optimiser.step()
    return found


def work(rank, folder):
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    try:
        found = {mode: gradients(mode, slice(rank, None, 2), DistributedDataParallel) for mode in MODES}
        torch.save(found, folder / f"{rank}.pt")
        distributed.barrier()
    finally:
        distributed.destroy_process_group()


@pytest.fixture(scope="module")
def shared_gradients(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
        patch.setenv("OMP_NUM_THREADS", "1")
        with subprocess.Popen([sys.executable, __file__, folder]) as other:
            try:
                work(0, folder)
                assert other.wait(120) == 0
            finally:
                other.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_two_processes_give_the_gradients_of_one(shared_gradients, mode):
    expected = gradients(mode, slice(None), lambda model: model)
    for found in shared_gradients:
        torch.testing.assert_close(found[mode], expected, rtol=0, atol=1e-13)


if __name__ == "__main__":
    work(1, Path(sys.argv[1]))
