import runpy
from pathlib import Path

import pytest
import torch

pytest.importorskip("matplotlib")
EXAMPLE = Path(__file__).parents[2] / "examples" / "fit_volatility.py"


@pytest.mark.parametrize("hurst", [0.1, 0.35])
def test_gradient_descent_through_the_solver_recovers_hurst(hurst):
    example = runpy.run_path(str(EXAMPLE))
    # Data from neither our sampler nor our solver: a Cholesky factor, and an exact decay between days.
    t = torch.arange(1, 501, dtype=torch.float64)
    covariance = (t ** (2 * hurst) + t[:, None] ** (2 * hurst) - (t - t[:, None]).abs() ** (2 * hurst)) / 2
    path = torch.linalg.cholesky(covariance) @ torch.randn(500, 32, dtype=torch.float64)
    decay = torch.exp(-example["REVERSION"] * (t[:, None] - t)).tril()
    series = 0.3 * decay @ path.diff(dim=0, prepend=0 * path[:1])
    result = example["fit"](series, paths=256, iterations=30)
    assert result.hurst == pytest.approx(hurst, abs=0.03)
    assert result.scale == pytest.approx(0.3, rel=0.1)
