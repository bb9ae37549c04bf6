import numpy as np
import pytest
import torch
from equations import assert_close, fbm, geometric, ones, paper_field

import torchrough


def test_a_closed_form_and_a_reference_give_the_known_rate(tmp_path):
    bm, y0, steps = fbm((64, 1), 0.7), ones(64, 1), (32, 64, 128, 256)

    def exact(ts):
        return torch.cat([0 * y0[None], bm.increments(ts).cumsum(0)]).exp()

    closed = torchrough.convergence_study(geometric(), y0, bm, steps, exact=exact)
    numerical = torchrough.convergence_study(geometric(), y0, bm, steps, reference_steps=2048, compile=False)
    assert closed.interval[0] < closed.rate < closed.interval[1]
    assert closed.rate == pytest.approx(4 * 0.7 - 1, abs=0.1)
    assert closed.theoretical_rate is None
    assert_close(numerical.errors, closed.errors, 1e-8)
    assert len(closed.plot(tmp_path / "figure.png").axes) == 4


def test_one_path_gets_the_interval_of_its_regression():
    study = torchrough.convergence_study(paper_field, ones(1, 1), fbm((1, 2), dt=1 / 300), (2, 4, 8), compile=False)
    (slope, _), covariance = np.polyfit(np.log(study.step_sizes), study.errors[:, 0].log(), 1, cov=True)
    assert study.interval == pytest.approx(slope + 12.7062 * covariance[0, 0] ** 0.5 * np.array([-1, 1]), rel=1e-4)
    assert "theoretical rate 0.300" in str(study)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"steps": [16]}, "two or more"),
        ({"steps": [3, 8]}, "divide the last"),
        ({"steps": [2, 4], "reference_steps": 4}, "Raise `reference_steps`"),
        ({"steps": [2, 4], "exact": lambda ts: ts}, r"shape \(5, 2, 1\)"),
    ],
)
def test_bad_input_leaves_the_driver_as_it_was(more, message):
    bm = fbm((2, 2))
    with pytest.raises(ValueError, match=message):
        torchrough.convergence_study(paper_field, ones(2, 1), bm, **more)
    assert bm.grid is None
