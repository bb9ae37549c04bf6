"""Every later release must load these weights and give these outputs. Add files here; never replace one."""

from pathlib import Path

import pytest
import torch

from torchrough.nn import NeuralRDE


@pytest.mark.parametrize("case", ["defaults", "brackets", "depth 3"])
def test_stored_weights_give_the_stored_outputs(case):
    stored = torch.load(Path(__file__).parent / "stored" / "format1.pt", weights_only=True)[case]
    model = NeuralRDE(**stored["arguments"]).double()
    model.load_state_dict(stored["state_dict"])
    found = model(stored["x"], stored["ts"], per_window=True)
    torch.testing.assert_close(found, stored["outputs"], rtol=0, atol=1e-11)
