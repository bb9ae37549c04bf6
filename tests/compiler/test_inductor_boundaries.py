"""`stop` and `project` on steps that miss the kernel, against the eager loop."""

import pytest
import torch
from compiler_helpers import MIDPOINT, assert_same_with_gradients, both, needs_newer_torch
from equations import F64, assert_close, fbm, start

from torchrough import rdeint

pytestmark = pytest.mark.slow


def test_a_field_that_mixes_paths(loops):
    y0, bm = start(5), fbm((5, 2), dt=1 / 8)
    given = {"drift": lambda t, y: y.mean(0) - y, "stop": lambda t, y: y[:, 0] < 0}
    assert_close(*both(lambda t, y: y.cos(), y0, [0, 1], bm, MIDPOINT, **given))
    assert "Inductor's blocks" in loops()[0]
    with pytest.warns(UserWarning, match="a gradient with `stop` is compiled in the kernel alone"):
        rdeint(lambda t, y: y.cos(), y0.requires_grad_(), [0, 1], bm, MIDPOINT, compile=True, **given)


@needs_newer_torch
def test_checkpoints_through_a_masked_mirror():
    def mirror(t, y):
        y = y.clone()
        y[y < 0] = -y[y < 0]
        return y

    scale, bm = torch.tensor(0.8, dtype=F64, requires_grad=True), fbm((5, 2), dt=1 / 16)
    given = {"project": mirror, "gradient": "checkpoint"}
    assert_same_with_gradients(both(lambda t, y: scale * y.cos(), start(5), [0, 1], bm, MIDPOINT, **given), (scale,))
