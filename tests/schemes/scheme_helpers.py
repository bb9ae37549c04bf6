import numpy as np
import torch
from equations import F64
from scipy.integrate import solve_ivp

EXPLICIT = ["heun3", "kutta3", "rk4", "ees25", "ees27"]
IMPLICIT = ["implicit_midpoint", "gauss4", "dirk4"]
LIFTED = ["taylor2", "taylor3", "log_ode2", "log_ode3", "area_rk"]
Y0 = torch.tensor([[0.3, -0.8], [1.0, 0.4]], dtype=F64)


def g(t, y):
    """Two fields that depend on time and do not commute."""
    a, b = y.unbind(-1)
    return torch.stack([torch.stack([(b + t).sin(), a.cos()], -1), torch.stack([(a * b).cos(), a.sin() * t], -1)], -1)


def f(t, y):
    return (y.flip(-1) + 2 * t).cos() - y


def timed_fields(z):
    """g and f as three fields of the state (y, t), of shape (3,)."""
    y, t = z[:2], z[2]
    return torch.cat([torch.cat([g(t, y), f(t, y)[:, None]], 1), z.new_tensor([[0, 0, 1]])])


def grid(steps, end=0.25):
    return torch.linspace(0, end, steps + 1, dtype=F64)


def path_of(bm, ts):
    return torch.nn.functional.pad(bm.increments(ts).cumsum(0), (0, 0, 0, 0, 1, 0))


def scipy_solution(y, ts, values):
    """The end of dy = f dt + g dX along the polygon through `values` (batch, len(ts), 2) at `ts`."""

    def slope(t, flat, velocity):
        t, y = torch.tensor(t, dtype=F64), torch.from_numpy(flat).view(-1, 2)
        return (f(t, y) + (g(t, y) @ velocity[..., None])[..., 0]).flatten().numpy()

    flat, ts = y.flatten().numpy(), np.asarray(ts)
    for i in range(len(ts) - 1):
        velocity = (values[:, i + 1] - values[:, i]) / (ts[i + 1] - ts[i])
        flat = solve_ivp(slope, ts[i : i + 2], flat, "DOP853", args=(velocity,), rtol=1e-13, atol=1e-14).y[:, -1]
    return torch.from_numpy(flat).view(-1, 2)
