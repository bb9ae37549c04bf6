"""The step of one solve, traced and built: its prelude, and the kernel or Inductor's blocks for the rest."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..derivatives.saved_tensors import SuspendedHooks
from ..derivatives.strong_zeros import use_strong_zeros
from ..derivatives.transforms import outside_inference_mode
from ..drivers.discrete_path import DiscretePath
from ..drivers.undrawn import Controls, Undrawn, as_drawn
from ..equation.recording import Recording
from ..loops.eager import EagerLoop, Loop
from ..loops.restarts import Restarts
from ..loops.run import in_blocks
from ..native.build import find_compiler
from ..random_state import keeping_random_state
from ..times import Array
from ..torch_compat.autograd import next_node
from ..torch_compat.stance import eager_stance
from .block import Block
from .fingerprint import Replay, replays_of, wiring
from .graph import coarsest_rounding, effects_in, is_custom_function
from .kernel import Kernel
from .plain import run_graph
from .prelude import CONSTANT, SplitStep
from .program import UnsupportedByKernel
from .refusals import NoGain, Refusal, explain, logger
from .tracing import Inputs, Trace, tracer_for
from .verification import Comparison, Point

_SMALL = 2**16  # values, in placeholders that are worth keeping
_TABLE_VALUES = 2**22
_TRIAL_TIMES = (0.382, 0.944, 0.618)  # shares of the solve's steps
_Runner = Callable[[Tensor, list[Any], list[Tensor], Array], Tensor]


@dataclass
class _Build:
    """What was made of a trace, or why nothing was; and what the field was like then."""

    wiring: tuple[int | bytes | None, ...]
    replays: list[Replay]
    outcome: tuple[SplitStep, Kernel | Block] | str = field(init=False)
    refusal: type[Refusal] = Refusal  # to raise if nothing was made
    hides_code: bool = False  # which no recording shows, such as the backward pass of a custom function


class CompiledStep:
    """A `Loop`. It is `tracked` if autograd follows it. Make it through `eager_stance.excluded`.

    An earlier build is used again only if the field's recording, Dynamo's guards and the build's own fingerprint all
    say that nothing has changed. A new one must first give the eager step's numbers.
    """

    def __init__(
        self,
        eager: EagerLoop,
        recording: Recording,
        path: DiscretePath,
        y: Tensor,
        intervals: Tensor,
        controls: Controls,
        tracked: bool,
    ) -> None:
        self._eager, self._recording, self._path, self._tracked = eager, recording, path, tracked
        self._first_block = y.detach(), intervals, controls
        self._control_is_tracked = tracked and controls.requires_grad
        self._tracer = tracer_for(recording.key)
        with SuspendedHooks():  # an outer checkpoint must not count what a build saves, as its second run makes none
            build = self._find_build()
        if isinstance(build.outcome, str):
            raise build.refusal(build.outcome)
        self._split, self._loop = build.outcome
        self.name, self.place = self._loop.name, self._loop.place
        self.reads_learnt = any(getattr(x, "requires_grad", False) for x in self._given)
        self.may_lose_gradient = self.reads_learnt and not tracked

    @property
    def is_pure(self) -> bool:
        return not (self._trace.counters or self._trace.written or self._draws)

    @property
    def values_in_step(self) -> int | None:
        """How many a step keeps for its gradient. None if it is not known, or if a second derivative would fail."""
        if not self._tracked:
            return 0
        if not isinstance(kernel := self._loop, Kernel) or kernel.has_custom_function:
            return None
        y, _, controls = self._first_block
        return y.numel() + math.prod(controls.shape[1:]) + self._split.values_in_row + kernel.activations_in_step

    def __call__(
        self, y: Tensor, intervals: Tensor, controls: Controls, keep: Array, restarts: Restarts | None = None
    ) -> Tensor:
        """Only the kernel takes `restarts`, or undrawn controls."""
        loop: Any = self._loop if restarts is None else partial(self._loop, restarts=restarts)  # type: ignore[call-arg]
        states = self._run(self._split, loop, y, intervals, controls, keep, whole=restarts is not None)
        if self._trace.counters:
            with SuspendedHooks():
                eager_stance.excluded(self._traced, len(controls))
        return states

    def _run(
        self,
        split: SplitStep,
        loop: _Runner,
        y: Tensor,
        intervals: Tensor,
        controls: Controls,
        keep: Array,
        whole: bool = False,
    ) -> Tensor:
        def run_section(y: Tensor, intervals: Tensor, controls: Controls, keep: Array) -> Tensor:
            if isinstance(controls, Undrawn) and not controls.suits_tiles(len(controls), self._tracked):
                controls = as_drawn(controls)
            first_node = next_node() if self._eager.stops else 0
            rows, constants = split.inputs(intervals, self._given)
            if self._eager.stops:  # a table may be singular for a path after its end
                use_strong_zeros([*rows, *constants], first_node)
            return loop(y, [controls, *rows], constants, keep)

        most = 1 << max(2, (_TABLE_VALUES // max(1, split.values_in_row)).bit_length() - 1)
        with torch.set_grad_enabled(self._tracked):
            y = y.clone() if self._tracked else y  # it is saved for backward, and the user may overwrite `y0`
            if whole or keep.item(-1) <= most:
                return run_section(y, intervals, controls, keep)
            sections = ((low, min(low + most, len(controls))) for low in range(0, len(controls), most))
            return in_blocks(
                run_section, lambda low, high, y: (intervals[low:high], controls[low:high]), sections, y, keep
            )

    def _find_build(self) -> _Build:
        self._find_trace()
        build = self._trace.built.get(self._roles)
        has_changed = self._trace.methods.changed() or self._trace.folding.changed()
        if has_changed or (build is not None and not self._still_holds(build)):
            self._tracer.forget()
            self._find_trace()
            build = None
        if build is None:
            build = self._trace.built[self._roles] = self._new_build()
        return build

    def _find_trace(self) -> None:
        """Sets the trace, its inputs, the role of each, and those that are constants."""
        arguments, (self._trace, self._inputs) = self._traced()
        role_of = {id(tensor): role for role, tensor in enumerate(arguments)}
        self._given = [x for x in self._inputs if id(x) not in role_of]
        counts = itertools.count(CONSTANT)
        self._roles = tuple([role_of[id(x)] if id(x) in role_of else next(counts) for x in self._inputs])

    def _traced(self, steps: int = 0, since: Inputs | None = None) -> tuple[tuple[Tensor, ...], tuple[Trace, Inputs]]:
        if torch.is_inference_mode_enabled() or torch.is_grad_enabled() != self._tracked:
            with (
                outside_inference_mode() if torch.is_inference_mode_enabled() else torch.set_grad_enabled(self._tracked)
            ):
                return self._traced(steps, since)
        y, intervals, controls = self._first_block
        layout = y.shape, controls.shape[1:], intervals.shape[1], y.dtype, y.device
        make = _small_placeholders if y.numel() + math.prod(layout[1]) <= _SMALL else _placeholders
        y, control, *times = arguments = make(*layout, self._tracked, self._control_is_tracked)
        return arguments, self._tracer.trace((self._eager, tuple(times), y, control), steps, since)

    @functools.cached_property
    def _start(self) -> Point:
        y, intervals, controls = self._first_block
        control = controls.example() if isinstance(controls, Undrawn) else controls[0].detach()
        return Point(y, intervals[0].detach(), control)

    def _example(self) -> Point:
        y, times, control = self._start
        return Point(_fresh(y, self._tracked), times, _fresh(control, self._control_is_tracked))

    def _still_holds(self, build: _Build) -> bool:
        if wiring(self._recording, self._inputs) != build.wiring:
            return False
        verdicts = []
        if build.replays:
            with self._restoring():
                times = self._replay_times()
                verdicts = [replay.holds_for(self._recording, times) for replay in build.replays]
        if False in verdicts:
            return False
        # Where the recording leaves a doubt, the numbers decide.
        in_doubt = None in verdicts or None in build.wiring or build.hides_code or not self._recording.is_complete
        return not in_doubt or isinstance(build.outcome, str) or self._difference(*build.outcome) is None

    def _replay_times(self) -> list[float]:
        first, last = float(self._path.times[0]), float(self._path.times[-1])
        return [first + share * (last - first) for share in _TRIAL_TIMES[:2]]

    def _new_build(self) -> _Build:
        with self._restoring():
            build = _Build(wiring(self._recording, self._inputs), replays_of(self._recording, self._replay_times()))
        build.hides_code = self._tracked and any(map(is_custom_function, self._trace.graph.graph.nodes))
        try:
            with outside_inference_mode(), torch.set_grad_enabled(self._tracked), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # torch's own, which an error filter would turn into a failed build
                build.outcome = self._compile(*self._example())
            if difference := self._difference(*build.outcome):
                build.outcome = (
                    f"the compiled step is wrong, as {difference}. That is a fault of torchrough's or of torch's, and "
                    "the eager result is not affected."
                )
        except Exception as error:  # remembered, because a failing compiler is as slow as a working one
            logger.debug("What stopped the compiler:", exc_info=True)
            build.outcome, build.refusal = explain(error), NoGain if isinstance(error, NoGain) else Refusal
        return build

    def _difference(self, split: SplitStep, loop: Kernel | Block) -> str | None:
        def running(runner: _Runner) -> Loop:
            return partial(self._run, split, runner)

        if not self._draws:
            return self._compared(self._eager, running(loop), loop.steps_at_once)
        # The compiled loops draw other random numbers. Only the kernel has a twin that draws the same.
        found = self._compared(self._eager, running(partial(run_graph, split.body)), loop.steps_at_once)
        return found or (self._compared(running(loop.plain), running(loop), 1) if isinstance(loop, Kernel) else None)

    def _compared(self, expected: Loop, compiled: Loop, steps: int) -> str | None:
        learnt = [x for x in self._given if isinstance(x, Tensor) and x.requires_grad]
        comparison = Comparison(
            eager=expected,
            compiled=compiled,
            steps=steps,
            learnt=learnt if self._tracked else None,
            wants_control=self._control_is_tracked,
            eps=coarsest_rounding(self._trace.graph),
            restoring=self._restoring,
            stops=self._eager.stops,
            iterates=self._eager.scheme.traits.iterates,
        )
        return comparison.difference(self._start, self._trial_intervals())

    @property
    def _draws(self) -> bool:
        return any(effects.draws for effects in effects_in(self._trace.graph))

    def _trial_intervals(self) -> list[Tensor]:
        steps = (int(share * self._path.steps) for share in _TRIAL_TIMES)
        return [self._path.intervals(step, step + 1, self._start.y)[0] for step in steps]

    @contextmanager
    def _restoring(self) -> Iterator[None]:
        """Undoes all that a traced field can change: the generators, the tensors that it writes, and its counters."""
        written = [(self._inputs[place], self._inputs[place].detach().clone()) for place in self._trace.written]
        try:
            with keeping_random_state(self._first_block[0].device):
                yield
        finally:
            for tensor, before in written:
                tensor.data.copy_(before)
            if self._trace.counters:
                self._traced(since=self._inputs)

    def _compile(self, y: Tensor, times: Tensor, control: Tensor) -> tuple[SplitStep, Kernel | Block]:
        if self._eager.scheme.traits.iterates and self._trace.counters:
            raise Refusal("the field counts its calls, and Newton's method makes other calls in the kernel.")
        if self._eager.scheme.traits.iterates and self._draws:
            raise Refusal("the field draws random numbers, which would differ between Newton's iterations.")
        if self._eager.scheme.traits.varies_stages and (self._draws or self._trace.written):
            raise Refusal('the field draws random numbers or writes into a tensor, and "rkc" may take a step twice.')
        least, most = (SplitStep(self._trace.graph, self._roles, y.dtype, all_of_time) for all_of_time in (False, True))
        for split in (least, most) if least.signature != most.signature else (least,):
            try:
                return split, Kernel(
                    split.body, y, *self._examples(split, times, control), self._eager.stops, self._draws
                )
            except NoGain:
                raise
            except Exception as error:  # even with no compiler: Inductor knows some that we do not, such as MSVC
                why = str(error) if isinstance(error, UnsupportedByKernel) else f"its build failed: {explain(error)}"
                logger.debug("What stopped the kernel:", exc_info=True)
        if self._eager.scheme.traits.iterates:
            raise Refusal(f"Newton's method is compiled in the kernel alone, and the step misses it, because {why}.")
        if self._eager.stops and self._tracked:  # Inductor's backward pass would multiply 0 by a stopped path's NaN
            raise Refusal(
                f"a gradient with `stop` is compiled in the kernel alone, and the step misses it, because {why}."
            )
        try:
            return least, Block(least.body, y, *self._examples(least, times, control), why)
        except NoGain:
            raise
        except Exception:
            find_compiler()  # Inductor's own words for a missing one name its settings, and no fix
            raise

    def _examples(self, split: SplitStep, times: Tensor, control: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        rows, constants = split.inputs(times[None].clone(), self._given)
        rows = [control[None], *rows]
        return [_fresh(row[0], row.requires_grad) for row in rows], [_leaf(x) for x in constants]


def _placeholders(
    state: torch.Size, control: tuple[int, ...], times: int, dtype: torch.dtype, device: torch.device, *tracked: bool
) -> tuple[Tensor, ...]:
    """The state, the control and the times for Dynamo, which reads their layout and none of their values."""
    ones = partial(torch.ones, dtype=dtype, device=device)
    infinities = (ones(()) * math.inf for _ in range(times))  # for a finite scalar, Dynamo adds a guard that reads it
    return ones(state, requires_grad=tracked[0]), ones(control, requires_grad=tracked[1]), *infinities


_small_placeholders = functools.lru_cache(maxsize=16)(_placeholders)


def _fresh(tensor: Tensor, requires_grad: bool) -> Tensor:
    """A copy with plain strides, so that Dynamo's guards do not depend on where it came from."""
    return tensor.new_empty(tensor.shape).copy_(tensor.detach()).requires_grad_(requires_grad)


def _leaf(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_leaf else tensor.detach().requires_grad_()
