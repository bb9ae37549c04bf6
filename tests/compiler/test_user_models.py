"""Models in the styles of public programs compile as they are, and train as they do eagerly."""

import pytest
import torch
import torchsde
from compiler_helpers import needs_newer_torch
from equations import assert_close, fbm
from user_models import MODELS, Populations, Potential


@pytest.fixture
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "make",
    [pytest.param(make, marks=[needs_newer_torch] * (make in (Potential, Populations))) for make in MODELS],
    ids=lambda make: make.__name__,
)
@pytest.mark.slow
def test_values_and_gradients_equal_eager(make, in_float64, in_kernel):
    model = make(batch=11, width=11)
    bm, learnt = fbm((11, model.channels), 0.5, dt=1 / 16), [p for p in model.parameters() if p.requires_grad]

    def train(**options):
        results = torchsde.sdeint(
            model, model.start, [0, 0.5, 1], bm, model.own_method, 1 / 16, logqp=model.logqp, options=options
        )
        loss = sum(result.sin().sum() for result in results)
        return results, torch.autograd.grad(loss, learnt, retain_graph=True, materialize_grads=True)

    assert_close(train(compile=True), train(), 1e-11)
