import pytest
import torch
from equations import F64, assert_close, fbm, paper_field
from scheme_helpers import Y0, f, g, grid, path_of, scipy_solution

from torchrough import PathDriver, convergence_study, rdeint


def test_it_is_the_ode_along_the_polygon_through_the_steps():
    bm, ts = fbm((2, 2), dt=2 / 64, t1=2, entropy=0), grid(4, 2)
    truth = scipy_solution(Y0, ts, path_of(bm, ts).transpose(0, 1))
    assert_close(rdeint(g, Y0, ts, bm, "wong_zakai", 0.5, drift=f)[-1], truth, 1e-11, rtol=0)
    loose = rdeint(g, Y0, ts, bm, "wong_zakai", 0.5, drift=f, tolerance=1e-3)[-1]
    assert 1e-11 < (loose - truth).abs().max() < 1e-3
    single = rdeint(g, Y0.float(), ts, bm.to(torch.float32), "wong_zakai", 0.5, drift=f)[-1]
    assert_close(single.double(), truth, 1e-5, rtol=0)


def test_a_study_separates_the_two_terms_of_the_bound():
    bm, y0 = fbm((64, 2), dt=0.25 / 2048, t1=0.25, entropy=0), torch.ones(64, 1, dtype=F64)
    study = convergence_study(paper_field, y0, bm, (8, 64), compile=False, wong_zakai=True)
    assert (study.errors <= study.wong_zakai_errors + study.scheme_errors + 1e-15).all()
    polygon, scheme = study.wong_zakai_errors.mean(1), study.scheme_errors.mean(1)
    assert (polygon > 20 * scheme).all()
    assert scheme[1] / scheme[0] < 8**-0.5 < polygon[1] / polygon[0]


def test_a_blow_up_names_its_time(monkeypatch):
    monkeypatch.setattr("torchrough.schemes.wong_zakai._MOST_HALVINGS", 5)
    bm = PathDriver(torch.tensor([[[0], [0.5], [2]]], dtype=F64))
    with pytest.raises(RuntimeError, match=r"from t=1\b"):
        rdeint(lambda t, y: y**2, torch.ones(1, 1, dtype=F64), [0, 2], bm, "wong_zakai")
