"""Each driver, with its settings on the device, in each gradient mode."""

import copy
import io

import pytest
import torch
import torchsde
from comparison import END, STEPS, Neural, mlp, with_gradients

import torchrough

TS, DT = [0, END / 2, END], END / STEPS


def volterra(at, hurst, correlation):
    return torchrough.VolterraDriver(0, END, (4, 2), at.dtype, at.device, 1, DT, hurst=hurst, correlation=correlation)


def gaussian(at, covariance):
    return torchrough.GaussianDriver(covariance, 0, END, (4, 2), at.dtype, at.device, 1, DT)


def fbm_covariance(s, t, power):
    return (s**power + t**power - (s - t).abs().pow(power)) / 2


def data(at, x, **options):
    values = at.normal(4, STEPS + 1, 2).cumsum(1) * x / 4
    if "hurst" not in options:
        values[0, 3, 1] = values[1, 6:] = torch.nan
    return torchrough.PathDriver(values, at.tensor(torch.linspace(0, END, STEPS + 1)), **options)


# Each takes a place, and a number there that may be learnt.
DRIVERS = {
    "fbm": lambda at, x: at.fbm(hurst=x),
    "refined": lambda at, x: at.fbm(hurst=x, dt=2 * DT).refine(2),
    "by_channel": lambda at, x: at.fbm(hurst=x * at.tensor([1.0, 1.5])),
    "by_path": lambda at, x: at.fbm(hurst=x * at.tensor([[1.0], [1.2], [1.5], [2.0]])),
    "correlated": lambda at, x: at.fbm(correlation=x),
    "matched": lambda at, x: at.fbm(hurst=x, levy_area_approximation="matched"),
    "given": lambda at, x: at.fbm(hurst=x).given(at.tensor(TS[1:]), x * at.normal(2, 4, 2)),
    "volterra": lambda at, x: volterra(at, x * at.tensor([1.0, 1.5]), -x),
    "gaussian": lambda at, x: gaussian(at, lambda s, t: x * torch.minimum(s, t)),
    "gaussian_in_h": lambda at, x: gaussian(at, lambda s, t: fbm_covariance(s + 1, t + 1, 2 * x)),
    "data": lambda at, x: data(at, x),
    "interpolated": lambda at, x: data(at, x, missing="linear"),
    "declared": lambda at, x: data(at, x, hurst=at.tensor(0.4)),
}


@pytest.mark.filterwarnings("ignore:.*(converge|Stratonovich)")
@pytest.mark.parametrize(
    ("method", "gradient"), [("area_rk", "backprop"), ("taylor3", "checkpoint"), ("ees27", "reversible")]
)
@pytest.mark.parametrize("kind", DRIVERS)
def test_a_solve(agrees, kind, method, gradient):
    if kind == "matched" and gradient == "reversible":
        pytest.skip("no reversible method reads areas")

    def work(at):
        sde, x = at.module(Neural), at.tensor(0.4, learnt=True)
        ys = torchrough.rdeint(sde, at.normal(4, 2), TS, DRIVERS[kind](at, x), method, 2 * DT, gradient=gradient)
        return with_gradients(ys, x, sde)

    agrees(work, 1e-3 if gradient == "reversible" else 0)


@pytest.mark.parametrize("kind", DRIVERS)
def test_queries_and_copies(agrees, kind):
    def work(at):
        bm, file = DRIVERS[kind](at, at.tensor(0.4)), io.BytesIO()
        torch.save(bm, file)
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        on_host = torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=False)
        copies = loaded, copy.deepcopy(bm), on_host.to(at.device), bm.to("cpu").to(at.device)
        queried = bm(at.tensor(DT), at.tensor(END), return_U=True, return_A=True)
        return [*queried, bm.increments(bm.grid), *(each.increments(at.tensor(TS)) for each in copies)]

    agrees(work)


@pytest.mark.parametrize("make", [torchrough.FractionalBrownianInterval, torchrough.VolterraDriver])
def test_loading_onto_the_device_a_driver_made_of_plain_numbers(agrees, make):
    def work(at):
        bm = make(0, END, (4, 2), at.dtype, "cpu", 1, DT, hurst=[0.3, 0.3], correlation=-0.7)
        for device in "cpu", at.device:
            torch.save(bm, file := io.BytesIO())
            bm = torch.load(io.BytesIO(file.getvalue()), device, weights_only=False)
        return [bm(0, END)]

    agrees(work)


def test_what_the_host_needs_in_float64_is_converted_there(agrees):
    def work(at):
        weights = at.tensor([0.3, 0.5], learnt=True)
        bm = gaussian(at, lambda s, t: torch.stack([torch.minimum(s, t), s * t], -1) @ weights.to(s.dtype))
        return [*with_gradients(bm(0, END), weights), at.tensor(data(at, 1).to("cpu", torch.float64)(0, 0.2))]

    agrees(work)


@pytest.mark.parametrize("kind", ["fbm", "data"])
def test_times_off_the_grid(agrees, kind):
    def work(at):
        bm = DRIVERS[kind](at, x := at.tensor(0.4, learnt=True))
        return with_gradients(torch.stack([bm(0.01, 0.2), *bm.increments([0.24, 0.11, 0.05])]), x)

    agrees(work)


def test_ready_covariances(agrees):
    covariances = torchrough.bifractional_covariance(0.4, 0.8), torchrough.riemann_liouville_covariance(0.2)
    agrees(lambda at: [gaussian(at, covariance)(0, END) for covariance in covariances])


@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_covariance_with_a_network_follows_its_training(agrees, is_frozen):
    def work(at):
        net = at.module(mlp, 1, 1).requires_grad_(not is_frozen)

        def weight(t):
            return net(t[..., None].to(at.dtype))[..., 0].exp()

        bm = gaussian(at, lambda s, t: torch.minimum(s, t) * weight(s) * weight(t))
        before = bm(0, END)
        with torch.no_grad():
            net[2].bias += 1
        torch.testing.assert_close(bm(0, END), torch.e * before, atol=1e-2, rtol=1e-2)
        return [bm(0, END)] if is_frozen else with_gradients(bm(0, END), net)

    agrees(work, 1e-3)


@pytest.mark.parametrize(("method", "sde_type"), [("heun3", "stratonovich"), ("srk", "ito")])
def test_no_driver(agrees, method, sde_type):
    def work(at):
        sde = at.module(Neural, "diagonal", sde_type)
        return with_gradients(torchrough.rdeint(sde, at.normal(4, 2), TS, None, method, DT), sde)

    agrees(work)


def test_rough_bergomi(agrees):
    def work(at):
        eta, hurst = at.tensor(1.0, learnt=True), at.tensor(0.1, learnt=True)

        class Bergomi:
            noise_type, sde_type = "diagonal", "ito"

            def f(self, t, y):
                return torch.stack([0 * y[:, 0], -(eta * y[:, 0]).exp() / 2], dim=1)

            def g(self, t, y):
                return torch.stack([torch.ones_like(y[:, 0]), (eta * y[:, 0] / 2).exp()], dim=1)

        bm = volterra(at, torch.stack([hurst, at.tensor(0.5)]), -0.7)
        return with_gradients(torchrough.rdeint(Bergomi(), at.normal(4, 2), TS, bm), eta, hurst)

    agrees(work)


@pytest.mark.parametrize("adaptive", [False, True])
def test_torchsdes_own_noise(device, adaptive):
    """It draws on the device, so the truth is a closed form."""
    bm = torchsde.BrownianInterval(0.0, END, (4, 1), device=device, entropy=1, levy_area_approximation="foster")
    ys = torchrough.rdeint(lambda t, y: y, torch.ones(4, 1, device=device), TS, bm, "log_ode2", DT, adaptive=adaptive)
    torch.testing.assert_close(ys[-1], bm(0.0, END).exp(), atol=1e-2, rtol=1e-2)
