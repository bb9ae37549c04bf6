"""The vector type at every width, on sizes that do not fill it."""

import numpy as np
import pytest
import torch
from native_helpers import DTYPES, PROBES

from torchrough.native.build import build
from torchrough.native.threads import run


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("width", [0, 16, 32, 64])
def test_ragged_sizes(width, dtype):
    roots = build(PROBES, dtype, flags=(f"-DVECTOR_BYTES={width}",)).roots
    for count in range(35):
        x = (6 * torch.rand(count, dtype=dtype)).numpy().copy()
        x[-1:] *= -1 if count % 3 else 1
        out, wide, negative = np.full(count + 16, 7, x.dtype), np.empty(count), np.array(False)
        run(roots, 1, x, out, wide, count, negative, work=0)
        assert out[:count].tobytes() == np.where((x > 0) & (x <= 4), np.sqrt(abs(x)), -0.0).astype(x.dtype).tobytes()
        assert (out[count:] == 7).all() and (wide == x).all() and negative == (x < 0).any()
