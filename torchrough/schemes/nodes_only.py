"""A variant of Heun's third-order method that reads additive rough noise only at the grid's nodes."""

from torch import Tensor

from ..equation.field import Field
from .base import FieldFunction, Scheme, StepInterval, Traits


class NodesOnly(Scheme):
    """Heun's third-order step, with the field interpolated between the two nodes instead of the noise.

    It equals "heun3" if the field is affine or there is no noise. A nonlinear drift is integrated by the trapezoidal
    rule in the noise, so none of the noise's variance is lost.

    Args:
        additive: Shape (channels,): 1 for the channels to read at the nodes, and else 0. None means all.
        brownian: Likewise, for channels whose coefficients use the additive noise at the start of the step. Averaging
            it over the step would lose a fraction h^2H of its variance. For independent channels the left point has
            the same limit, and loses none.
    """

    order = 3

    def __init__(self, additive: Tensor | None = None, brownian: Tensor | None = None) -> None:
        self._additive, self._brownian = additive, brownian
        self.traits = Traits(reads_nodes_alone=True, separates_drift_and_noise=True, forward_only=brownian is not None)

    def step(self, field: FieldFunction, interval: StepInterval, y: Tensor, control: Tensor) -> Tensor:
        h, dx = interval.h, control if self._additive is None else control * self._additive
        first = field(interval.start, y, h, control)
        jump = field.noise(interval.start, y, dx) if isinstance(field, Field) else field(interval.start, y, 0 * h, dx)
        averaged = control if self._brownian is None else control * (1 - self._brownian)

        def stage(fraction: float, slope: Tensor) -> Tensor:
            t, before, later = interval.at(fraction), y.add(slope - jump, alpha=fraction), fraction * averaged
            return field(t, before, (1 - fraction) * h, control - later) + field(t, before + jump, fraction * h, later)

        return y.add(first, alpha=1 / 4).add(stage(2 / 3, stage(1 / 3, first)), alpha=3 / 4)
