"""What a solver must know of the law of its noise."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..derivatives.transforms import values_of_law

RESCALE = "Pass the true `ts` to the PathDriver, and move any scale from its values into g."


@dataclass(frozen=True, eq=False)
class Law:
    """The law of a driver at one moment, since a learnt one moves. The defaults are a standard Brownian motion's."""

    hursts: tuple[float, ...] | None = (0.5,)  # one for all, or one for each place on the last axis; None for data
    # If paths differ, that is the roughest one's which is not Brownian. So 0.5 means that every path is Brownian there.
    is_brownian: bool = True  # whether it has an Itô integral in every channel
    description: str = "the driver is a Brownian motion"  # a clause for an error message
    mixing: Tensor | None = None  # a square root of the correlation matrix along the last axis, if there is one
    fbm_hurst: float | Tensor | None = None  # of an fBm, with any gradient
    is_conditioned: bool = False  # on some values. That keeps its roughness and any Itô integral, but not its density
    has_matched_areas: bool = False  # whether its lifts hold areas that its increments do not show
    is_correlation_known: bool = True  # if not, `mixing` only shows which channels were found to be correlated
    remedy: str = ""  # a sentence that says how it could have an Itô integral
    doubt: str | None = None  # a clause, if values that were declared Brownian do not have its variance

    @classmethod
    def of_hursts(cls, hursts: Sequence[float], **others: Any) -> "Law":
        """Of noise that is Brownian wherever its index is 1/2."""
        if (other := next((hurst for hurst in hursts if hurst != 0.5), None)) is None:
            return cls(tuple(hursts), **others)
        return cls(tuple(hursts), False, f"the driver has hurst={other:.8g}", **others)

    def channel_hursts(self, channels: int) -> tuple[float, ...]:
        """One for each channel, or none for data."""
        return () if self.hursts is None else self.hursts * (channels // len(self.hursts))

    @property
    def key(self) -> Hashable:
        """All of it that a plan depends on."""
        mixing = None if self.mixing is None else (self.mixing.requires_grad, *values_of_law(self.mixing.flatten()))
        return self.hursts, self.is_brownian, self.has_matched_areas, mixing, self.is_correlation_known, self.doubt
