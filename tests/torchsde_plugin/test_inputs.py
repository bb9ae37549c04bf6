"""Loose input is read as meant; bad input is refused with its value, and changes nothing."""

import numpy as np
import pytest
import torch
import torchsde
from equations import F64, Smooth, assert_close, brownian, fbm, geometric, ones, sde_of, start

import torchrough


def with_g(g, noise_type="general"):
    return sde_of(noise_type, f=lambda t, y: 0 * y, g=g)


BAD = [
    ({"ts": [0, 0.7, 0.3, 1]}, r"ts\[1\] = 0.7 is followed by 0.3"),
    ({"ts": [0, 2]}, r"2.0 lies outside the driver's span \[0.0, 1.0\]"),
    ({"ts": [-1, 1], "bm": brownian((3, 2))}, r"-1.0 lies outside"),
    ({"ts": [0, float("nan")]}, "finite"),
    ({"ts": torch.tensor([0.0, 1.0], requires_grad=True)}, "requires grad"),
    ({"dt": 0}, "`dt` must be positive, but got 0"),
    ({"dt": -0.1}, "-0.1"),
    ({"dt": 1e-12}, "limit is .* larger `dt`"),
    ({"dt": 1e-12, "bm": None}, "limit is .* larger `dt`"),
    ({"dt": 1e-300, "bm": brownian((3, 2))}, "limit is .* larger `dt`"),
    ({"dt": None}, "Pass `dt`"),
    ({"method": "heun4"}, "heun3.*heun4"),
    ({"method": "taylor3", "bm": brownian((3, 2), levy_area_approximation="foster")}, "lift of depth 3"),
    ({"method": "area_rk", "bm": brownian((3, 2))}, "foster"),
    ({"y0": start().float()}, "torch.float64.*torch.float32"),
    ({"y0": start().long()}, "torch.int64"),
    ({"bm": fbm((1, 2))}, r"shape \(3, 2\), but has shape \(1, 2\)"),
    ({"bm": fbm((3, 4))}, r"shape \(3, 2, 4\), but has shape \(3, 2, 2\)"),
    ({"bm": ones(3, 5, 2)}, "PathDriver"),
    ({"sde": with_g(lambda t, y: y)}, r"shape \(3, 2, 2\), but has shape \(3, 2\)"),
    ({"sde": with_g(lambda t, y: 0.3, "diagonal")}, "must return a tensor"),
    ({"sde": with_g(lambda t, y: y.float(), "diagonal")}, "returned torch.float32"),
    ({"sde": with_g(lambda t, y: y, "commutative")}, "'commutative'"),
    ({"sde": sde_of(f=lambda t, y: y[0], g=lambda t, y: y)}, r"`f` must have shape \(3, 2\), but has shape \(2,\)"),
    ({"sde": sde_of(g=lambda t, y: y)}, "no drift"),
    ({"sde": sde_of(f=lambda t, y: y)}, "no diffusion"),
    ({"sde": sde_of("general", f=lambda t, y: y, g_prod=lambda t, y, v: y), "bm": None}, "Pass `bm`"),
    ({"adaptive": True, "rtol": -1}, "-1.0"),
]


@pytest.mark.parametrize("solve", [torchsde.sdeint, torchrough.rdeint])
@pytest.mark.parametrize(("change", "message"), BAD)
def test_bad_input(solve, change, message):
    bm, y0 = fbm((3, 2)), start()
    with pytest.raises(ValueError, match=message):
        solve(**{"sde": Smooth(), "y0": y0, "ts": [0, 1], "bm": bm, "method": "heun3", "dt": 0.25} | change)
    assert bm.grid is None
    assert torch.equal(y0, start())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"options": {"compiel": True}}, "'compile'.*'compiel'"),
        ({"options": {"compile": "yes"}}, "'yes'"),
        ({"options": {"gradient": "adjoint"}}, "'checkpoint'.*'adjoint'"),
        ({"options": {"gradient": "reversible"}}, "'heun3' does not.*ees25"),
        ({"options": {"tolerance": 1e-3}}, "wong_zakai"),
        ({"names": {"drift": "missing"}}, "'missing'"),
        ({"names": {"drfit": "h"}}, "'drfit'"),
        ({"ts": [1, 0]}, "rdeint"),
        ({"ts": [0, 0.5, 0.5]}, "drop repeats"),
        ({"y0": ones(3, 2, 1)}, "rdeint"),
        ({"extra_solver_state": (ones(1),)}, "keeps no state"),
    ],
)
def test_bad_arguments_of_torchsde(change, message):
    with pytest.raises(ValueError, match=message):
        torchsde.sdeint(**{"sde": Smooth(), "y0": start(), "ts": [0, 1], "bm": fbm((3, 2)), "dt": 0.25} | change)


def test_equal_sizes_hide_no_wrong_rank():
    bm, matrix = fbm((3, 3), dt=0.5), torch.eye(3, dtype=F64)
    for sde in (with_g(lambda t, y: y), with_g(lambda t, y: y.diag_embed(), "diagonal"), lambda t, y: matrix):
        with pytest.raises(ValueError, match=r"\(3, 3, 3\)"):
            torchrough.rdeint(sde, ones(3, 3), [0, 1], bm)


@pytest.mark.parametrize("size", [(2, 3, 4, 4), (2, 48)])
@pytest.mark.parametrize("sde", [lambda t, y: y, geometric("ito")])
def test_image_states_equal_the_flattened_solve(size, sde):
    y0 = torch.rand(2, 3, 4, 4, dtype=F64)
    images = torchrough.rdeint(sde, y0, [0, 1], fbm(size, 0.5), dt=0.25)
    assert images.shape == (2, 2, 3, 4, 4)
    assert_close(images.flatten(2), torchrough.rdeint(sde, y0.flatten(1), [0, 1], fbm((2, 48), 0.5), dt=0.25))


def test_matrix_and_scalar_states():
    bm = fbm((2, 1), 0.7, dt=1 / 64)
    for y0 in (ones(2), ones(2, 3, 2)):
        end = torchrough.rdeint(lambda t, y: y[..., None], y0, [0, 1], bm, "rk4")[-1]
        assert_close(end, y0 * bm(0, 1).exp().reshape(2, *[1] * (y0.ndim - 1)), 1e-6)


@pytest.mark.parametrize(
    "ts", [np.array([0, 1]), (0, 1), range(2), torch.tensor([0, 1]), [torch.tensor(0.0), 1], np.array([1.0, 0])[::-1]]
)
@pytest.mark.parametrize("solve", [torchsde.sdeint, torchrough.rdeint])
def test_loose_times(ts, solve):
    bm = fbm((3, 2), dt=0.25)
    assert torch.equal(solve(Smooth(), start(), ts, bm, dt=0.25), torchrough.rdeint(Smooth(), start(), [0.0, 1.0], bm))


def test_loose_states():
    bm = fbm((3, 2), dt=0.25)
    for y0 in (start().numpy(), start().tolist(), start().T.contiguous().T):
        assert torch.equal(
            torchrough.rdeint(Smooth(), y0, [0, 1], bm), torchrough.rdeint(Smooth(), start(), [0, 1], bm)
        )


def test_later_data_change_no_earlier_output():
    values = torch.randn(3, 12, 2, dtype=F64) / 4
    values[0, 5:8] = torch.nan
    changed = torch.cat([values[:, :7], torch.randn(3, 5, 2, dtype=F64)], dim=1)
    first, second = (
        torchrough.rdeint(Smooth(), start(), range(12), torchrough.PathDriver(x)) for x in (values, changed)
    )
    assert torch.equal(first[:7], second[:7])
    assert not torch.equal(first[7], second[7])


@pytest.mark.parametrize("method", ["heun3", "midpoint"])
def test_an_interrupted_solve_leaves_the_driver_as_it_was(method):
    def f(t, y):
        if t > 0.5:
            raise KeyboardInterrupt
        return y

    bm, twin = fbm((1, 1), dt=0.5), fbm((1, 1), dt=0.5)
    with pytest.raises(KeyboardInterrupt):
        torchsde.sdeint(sde_of(f=f, g=lambda t, y: y), ones(1, 1), [0, 0.123, 1], bm, method, 0.05)
    assert len(bm.grid) == 3
    assert torch.equal(bm(0.2, 0.7), twin(0.2, 0.7))


def test_outputs_too_large_to_hold_are_refused():
    with pytest.raises(ValueError, match="values of output"):
        torchrough.rdeint(geometric(), ones(1, 1).expand(10**6, 1), np.arange(10**4), None, dt=1.0)


def test_timestamps_with_a_float32_state_are_right_or_warned_of():
    ts = 1.7e9 + torch.arange(61, dtype=F64)

    def end(f, method):
        bm = torchrough.PathDriver(torch.zeros(1, 61, 1), ts)
        return torchsde.sdeint(sde_of(f=f, g=lambda t, y: y), torch.zeros(1, 1), ts, bm, method, 1.0)[-1]

    def ramp(t, y):
        return (t - 1.7e9) * torch.ones_like(y)

    assert end(lambda t, y: torch.ones_like(y), "heun3") == 60
    assert end(ramp, "midpoint") == 60**2 / 2
    with pytest.warns(UserWarning, match="multiples of 128"):
        end(ramp, "heun3")


def test_the_adjoint_of_reversible_heun_is_refused_for_our_methods():
    with pytest.raises(ValueError, match="Drop `adjoint_method`"):
        torchsde.sdeint_adjoint(Smooth(), start(), [0, 1], fbm((3, 2)), adjoint_method="adjoint_reversible_heun")
