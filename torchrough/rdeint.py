"""`rdeint`: solve an equation with any state shape, forwards or backwards in time."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torchsde import BaseBrownian

from .checks import as_flag
from .data import as_tensor
from .drivers.adapters import as_driver
from .drivers.interface import Driver
from .engine.given_lift import GivenLift
from .engine.options import Options
from .engine.problem import Problem
from .engine.solve import solve
from .equation.spec import SDESpec
from .loops.adaptive import Tolerances
from .precision import undo_autocast
from .schemes.methods import Method
from .times import Reals, Time, TimesLike, as_times
from .untraced import refuse_export, untraced


class _Default(str):
    """The default in the signature. It shows as the usual choice, and is told from that name given by the user."""


_UNNAMED = _Default("heun3")


@untraced
def rdeint(
    sde: object,
    y0: Reals,
    ts: TimesLike,
    bm: BaseBrownian | Driver | None,
    method: Method | None = _UNNAMED,
    dt: Time | None = None,
    *,
    drift: Callable[[Tensor, Tensor], Tensor] | None = None,
    compile: bool = False,
    gradient: str = "backprop",
    progress: bool = False,
    adaptive: bool = False,
    rtol: float = 1e-5,
    atol: float = 1e-4,
    dt_min: float = 1e-5,
    lift: GivenLift | None = None,
    tolerance: float | None = None,
    stop: Callable[[Tensor, Tensor], Tensor] | None = None,
    project: Callable[[Tensor, Tensor], Tensor] | None = None,
    linear: complex | Reals | None = None,
    full_output: bool = False,
) -> Any:
    """Solve dy = f(t, y) dt + g(t, y) dX, and return the states at `ts`, of shape (len(ts), batch, *state).

    Args:
        sde: A torchsde-style object, or a plain function g(t, y). That returns (batch, *state, channels),
            or (batch, *state) for diagonal noise, and is read in the pathwise (Stratonovich) sense.
        y0: The state at ts[0], of shape (batch, *state), real or complex, in the driver's precision and on its
            device. A list or an array is put there.
        ts: The output times, rising or falling, which may repeat. Steps end exactly on them.
        bm: The driver X, of shape (batch, channels): ours or torchsde's. None draws a Brownian motion.
        method: The name of one of our methods or of torchsde's, a `Tableau` or a `FullTableau`. If you name
            none, one is chosen to suit the noise: see "The default" in the manual's page on methods.
        dt: The longest step. None means one step for each cell of the driver's grid, so a driver without a grid,
            or no driver, needs a `dt`.
        drift: f(t, y), of the shape of `y0`, if `sde` is a plain function.
        compile: Run the steps and their gradient as compiled code. A solve that cannot be compiled warns, and runs
            as without the option.
        gradient: "backprop"; "checkpoint", whose memory grows as the root of the number of steps; or
            "reversible", whose memory is constant.
        progress: Show a progress bar.
        adaptive, rtol, atol, dt_min: Choose steps by step doubling, as in torchsde, starting from `dt`.
        lift: For "taylor2" and "taylor3": a `branched_signature` over the steps, which need not be geometric,
            or a function from the steps' times to one.
        tolerance: For "wong_zakai": the error allowed in each step, relative to 1 + |y|.
        stop: stop(t, y) gives (batch,) booleans. From the first step at whose start it is true, that path stays
            where it is. The solve ends once every path has stopped.
        project: project(t, y) replaces the state of each running path after each step, which ends at `t`.
        linear: A, to add the term A y dt and solve it exactly, with "heun3" or "euler". It is a number, a rate for
            each entry of the state, or an (n, n) matrix for a state of shape (n,).
        full_output: Return a `Solution`, with the states, the time at which each path stopped, and the loop that ran.
    """
    refuse_export(draws_noise=bm is None)
    limits = Tolerances.checked(rtol, atol, dt_min) if as_flag("adaptive", adaptive) else None
    full_output = as_flag("full_output", full_output)
    start = undo_autocast(y0) if isinstance(y0, Tensor) else _start_for(bm, y0)
    rest = {
        "compile": compile,
        "gradient": gradient,
        "progress": progress,
        "lift": lift,
        "tolerance": tolerance,
        "stop": stop,
        "project": project,
        "linear": linear,
    }
    options = Options.checked(None if method is _UNNAMED else method, dt, limits, rest, tuple(start.shape))
    times = as_times(ts, may_fall=True, may_tie=True)
    outcome = solve(Problem.checked(SDESpec.of(sde, drift), start, times, as_driver(bm, start)), options)
    return outcome.solution(options.shape, times) if full_output else outcome.ys.reshape(-1, *start.shape)


def _start_for(bm: object, y0: Reals) -> Tensor:
    return as_tensor("y0", y0, getattr(bm, "dtype", None)).to(device=getattr(bm, "device", None))
