"""Joins the methods for stiff systems to a solve."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..compiler.loop import CompiledLoop
from ..drivers.discrete_path import DiscretePath
from ..limits import check_limit
from ..loops.boundary_loop import BoundaryPath
from ..loops.eager import EagerLoop
from ..loops.run import Run
from ..schemes.base import Scheme
from ..stiff.exponential import Exponential
from ..stiff.monitor import Monitor
from ..stiff.power_method import PowerMethod
from ..stiff.stage_control import StageControl
from ..stiff.stage_groups import GroupLoop, GroupPath
from ..stiff.stage_loop import CompiledStages, StageLoop
from ..times import Array
from .options import Options
from .problem import Problem

_RESOLVED = 0.29  # h |A|, up to which a mode keeps three quarters of its size in a step


def resolves_linear_part(problem: Problem, steps: Array) -> bool:
    """If not, the Itô correction is wrong, since the polygon does not move a fast mode as the noise does."""
    return problem.linear is None or np.diff(steps).max(initial=0) * problem.linear.norm <= _RESOLVED


def exponential_scheme(problem: Problem, options: Options, steps: Array) -> Scheme | None:
    if problem.linear is None or len(steps) == 1:
        return None
    times = steps[::-1] if problem.times.falling else steps
    return Exponential(options.scheme, problem.linear, times, problem.equation.y)


def with_stages(run: Run, problem: Problem, traced: EagerLoop | None) -> Run:
    """The eager `run` of a Chebyshev scheme, with the loop that chooses its stages. `traced` is to be compiled."""
    equation, steps, path = problem.equation, run.eager, _numbered(run.path, run.start)
    columns, field, recording = equation.y.shape[1], equation.field, equation.recording
    is_coupled = problem.facts().of_drift().couples_paths(with_drift=True)
    power_method = PowerMethod(columns, equation.channels, steps.stops, is_coupled, recording.calls_autograd)
    power_method.takes_differences = recording.writes_into_sources  # autograd would leave its graph in them
    control = StageControl(Monitor(equation, power_method), path.times, equation.y.dtype)
    loop = eager = StageLoop(steps.scheme, field, steps, columns, control, tuple(equation.spec.modules))
    if traced is not None:
        groups = GroupLoop(steps.scheme, field, traced, columns)
        probe, of_field = EagerLoop(power_method, field), recording.without("stop", "project", "h")
        compiled = CompiledStages(
            CompiledLoop(groups, recording, GroupPath(**vars(path)), equation.requires_grad),
            CompiledLoop(probe, of_field, _plain(path), False, warns=False),
        )
        loop = replace(eager, compiled=compiled)
    return replace(run, loop=loop, eager=eager, path=path)


def _numbered(path: DiscretePath, like: Tensor) -> BoundaryPath:
    check_limit('steps of "rkc"', path.steps, int(2 / torch.finfo(like.dtype).eps), "Use a larger `dt`, or float64.")
    if isinstance(path, BoundaryPath):
        return path
    return BoundaryPath(**vars(path), boundary_times=np.broadcast_to(0.0, (path.steps, 2)))


def _plain(path: DiscretePath) -> DiscretePath:
    return DiscretePath(path.times, path.read, path.reverse, path.block, inset=path.inset)
